"""One group's survival curve, from a histogram of all times."""

from statistics import NormalDist

import numpy as np

from anylag.analyses.histogram import Histogram
from anylag.common.arrays import EPSILON, Vector
from anylag.runs.findings import SurvivalGroup, SurvivalRecord
from anylag.runs.inference import LEVEL
from anylag.shards.narrowing import Array

_TOLERANCE = EPSILON**0.5  # as in R's survfit


def last_cell(histogram: Histogram, rows: Array) -> Array:
    """That of the group's last row that is not among its outermost, if it has one."""
    rank = rows.sum() - histogram.protected
    return histogram.holding(rows, [rank] if rank > 0 else [])


class Curve:
    """Within a cell that is no point, it takes the events to come before the censorings."""

    @np.errstate(all="ignore")
    def __init__(self, name: str, histogram: Histogram, censored: Array, events: Array) -> None:
        self._name, self._histogram, self._events = name, histogram, events
        self._rows = rows = censored + events
        self._at_risk = at_risk = np.append(np.cumsum(rows[::-1])[::-1], 0)
        exposed = np.maximum(at_risk[:-1], 1)
        fewest = np.maximum(exposed - censored * histogram.is_unordered, 1)
        # Each begins with its value before the first cell.
        self._survival = np.append(1.0, np.cumprod(1 - events / exposed))
        self._lowest = np.append(1.0, np.cumprod(1 - events / fewest))
        self._deaths = np.append(0, np.cumsum(events))
        greenwood = np.append(0.0, np.cumsum(events / (exposed * (exposed - events))))
        reach = np.exp(NormalDist().inv_cdf((1 + LEVEL) / 2) * np.sqrt(greenwood))
        undefined = np.where(self._survival > 0, 0.0, np.nan)
        self._low = self._survival / reach + undefined
        self._high = np.minimum(self._survival * reach, 1.0)
        # The earliest rows could lie anywhere before the first that is not protected.
        self._least, self._most = histogram.least.copy(), histogram.most.copy()
        self._merged = merged = int(histogram.is_lowest.sum())
        self._least[:merged] = min(self._least[0], np.nextafter(0.0, 1.0))
        self._most[:merged] = np.nextafter(self._least[min(merged, len(rows) - 1)], -np.inf)
        enough = at_risk[:-1] >= max(histogram.min_count, 1)
        # A curve of one or two events would show a cell that a table withholds, and their times.
        self.is_withheld = 0 < self._deaths[-1] < histogram.min_count
        self._is_shown = enough & ~(histogram.is_lowest | histogram.is_highest | self.is_withheld)

    def steps(self) -> list[SurvivalRecord]:
        falls = self._events > 0
        falls[self._merged : self._merged + 1] |= self._deaths[self._merged] > 0
        cells = np.flatnonzero(falls & self._is_shown)
        return [self._record(self._most[at], at, at, at + 1, at + 1) for at in cells.tolist()]

    def at(self, time: float) -> SurvivalRecord:
        gone, begun = np.searchsorted(self._most, time), np.searchsorted(self._least, time)
        passed, reached = (np.searchsorted(e, time, "right") for e in (self._most, self._least))
        is_over = gone == len(self._rows) or self._histogram.is_highest[gone]
        is_over |= self.is_withheld
        if time > 0 and (is_over or self._at_risk[begun] < max(self._histogram.min_count, 1)):
            return SurvivalRecord(self._name, time, None, None, None, None, None)
        return self._record(time, *map(int, (gone, begun, passed, reached)))

    def summary(self) -> SurvivalGroup:
        cells = last_cell(self._histogram, self._rows)
        ends = [
            *self._least[cells[self._is_shown[cells]]],
            *(step.time for step in self.steps()[-1:]),
        ]
        each = self._survival, self._low, self._high
        median, low, high = (self._halfway(curve, self._most, shown=True) for curve in each)
        earliest = self._halfway(self._lowest, self._least, shown=False)
        bound = 0.0 if median is None or earliest is None else median - earliest
        rows, events = int(self._at_risk[0]), int(self._deaths[-1])
        is_rare = self.is_withheld or 0 < rows - events < self._histogram.min_count
        sizes = rows, None if is_rare else events
        end = float(max(ends)) if ends else None
        return SurvivalGroup(self._name, *sizes, end, median, low, high, bound)

    def _record(
        self, time: float, gone: int, begun: int, passed: int, reached: int
    ) -> SurvivalRecord:
        """Counts of cells: those wholly and partly before the time, and then those up to it."""
        at_risk, deaths = (
            self._at_risk[[gone, begun]].tolist(),
            self._deaths[[passed, reached]].tolist(),
        )
        survival, low, high = (
            float(each[passed]) for each in (self._survival, self._low, self._high)
        )
        return SurvivalRecord(
            self._name,
            float(time),
            at_risk[0] if at_risk[0] == at_risk[1] else None,
            deaths[0] if deaths[0] == deaths[1] else None,
            survival,
            low if survival else None,
            high if survival else None,
            bound=survival - float(self._lowest[reached]),
        )

    def _halfway(self, curve: Vector, times: Vector, *, shown: bool) -> float | None:
        """As in R: where the curve stays at one half for a while, the middle of that."""
        if not len(below := np.flatnonzero(curve[1:] < 0.5 + _TOLERANCE)):
            return None
        cells = below[:1]
        if abs(curve[1 + below[0]] - 0.5) < _TOLERANCE:
            cells = np.append(cells, below[curve[1 + below] < curve[1 + below[0]]][:1])
        cells = np.minimum(np.maximum(cells, self._merged if shown else 0), len(times) - 1)
        return None if shown and not self._is_shown[cells].all() else float(times[cells].mean())
