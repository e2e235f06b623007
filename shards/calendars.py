"""How Stata, SAS and SPSS count time."""

from typing import NamedTuple

import numpy as np

from anylag.common.arrays import Vector

_FIRST_DAY, _LAST_DAY = np.array(["0001-01-01", "9999-12-31"], "datetime64[D]").astype(float)
_WEEKS = 52  # in each of Stata's years, whose last week is longer


class Calendar(NamedTuple):
    origin: str
    unit: str
    """One of NumPy's: ms, s, D, W or M."""
    step: int = 1

    def days(self, counts: Vector) -> Vector:
        """Since 1970-01-01. A period counts as its first day. NaN beyond the years 1 to 9999."""
        origin = np.datetime64(self.origin)
        if self.unit in ("W", "M"):
            whole = np.floor(np.clip(np.nan_to_num(counts), -1e7, 1e7)).astype(np.int64)
            years, weeks = np.divmod(whole, _WEEKS)
            months, rest = (12 * years, 7 * weeks) if self.unit == "W" else (self.step * whole, 0)
            firsts = origin.astype("datetime64[M]") + months.astype("timedelta64[M]")
            days = np.where(np.isnan(counts), np.nan, _since_1970(firsts) + rest)
        else:
            days = _since_1970(origin) + counts / {"D": 1, "s": 86_400, "ms": 86_400_000}[self.unit]
        return np.where((days >= _FIRST_DAY) & (days < _LAST_DAY + 1), days, np.nan)


def _since_1970(dates: np.ndarray | np.datetime64) -> Vector:
    return np.asarray(dates).astype("datetime64[D]").astype(np.float64)
