"""Which survival times differ only by rounding, and so are tied."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import EPSILON, Vector

_SINGLE_ROUNDING = 2.0**-22  # of a float32's size, after a few operations
_FINEST_UNIT = 2.0**-12  # nobody records times in finer binary fractions than this
_GRID_STEPS = 4
_WIDEST = 1e-3  # of the times' deviation: a wider tolerance would change the fit
_SAMPLE = 1000


@dataclass(frozen=True)
class TimeRounding:
    """A time t is tied with those up to t + absolute + relative·t."""

    absolute: float = 0.0
    relative: float = 0.0

    @classmethod
    def of(cls, times: Vector) -> "TimeRounding":
        """What float32 has left in these times, which for others is nothing."""
        distinct = np.unique(times[times > 0])
        sample = distinct[:: len(distinct) // _SAMPLE + 1]
        if not _were_single(sample):
            return cls()
        # A difference, such as of two ages, has the coarser rounding of its operands.
        grid = float(np.median(_lowest_bits(sample.astype(np.float32))))
        return cls(_GRID_STEPS * grid if grid <= _FINEST_UNIT else 0.0, _SINGLE_ROUNDING)

    @classmethod
    def widest(cls, each: Iterable["TimeRounding"]) -> "TimeRounding":
        return cls(*map(max, zip(*((one.absolute, one.relative) for one in each), strict=True)))

    def among(self, times: Vector) -> "TimeRounding":
        """At least the tolerance of R's coxph, and no more where the times lie close together."""
        distinct = np.unique(times)
        if not distinct.any():
            return TimeRounding()
        shares = distinct / distinct[-1]
        mean, deviation = (float(own * distinct[-1]) for own in (shares.mean(), shares.std()))
        usual = EPSILON**0.5 * mean
        if self.absolute + self.relative * mean > _WIDEST * deviation:
            return TimeRounding(usual)
        return TimeRounding(max(self.absolute, usual), self.relative)

    def reach(self, times: Vector) -> Vector:
        """The latest time that each is tied with."""
        return times + (self.absolute + self.relative * times)

    def distinct(self, times: Vector) -> Vector:
        """In order, each that is not tied with the last one taken. So ties form no long chains."""
        times = np.unique(times)
        beyond, taken = np.searchsorted(times, self.reach(times), "right").tolist(), [0]
        while beyond[taken[-1]] < len(times):
            taken.append(beyond[taken[-1]])
        return np.asarray(times[taken])


@np.errstate(over="ignore")
def _were_single(times: Vector) -> bool:
    """As float32 holds them, or as it prints them. Whole numbers show no rounding."""
    single = times.astype(np.float32)
    if (single == times).all():
        return bool((times != times.round()).any())
    has_many_digits = any(float(f"{time:.7g}") != time for time in times.tolist())
    return has_many_digits and bool((single.astype(str).astype(np.float64) == times).all())


def _lowest_bits(values: np.ndarray) -> Vector:
    """The largest power of two that each is a multiple of."""
    fractions, exponents = np.frexp(values.astype(np.float64))
    digits = np.ldexp(fractions, 53).astype(np.int64)
    return np.asarray(np.ldexp((digits & -digits).astype(np.float64), exponents - 53))
