"""Counts on a grid, by class. Medians, rank tests, survival curves and the AUC all come from it."""

from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import TooLarge
from anylag.common.float_keys import keys_of
from anylag.common.terms import WHOLE, Sizes, Terms
from anylag.shards.narrowing import Array
from anylag.stats.grouping import GroupedRows, GroupedStatistic
from anylag.stats.statistic import Site

DIGITS, DIGIT_BITS = 6, 10
LARGEST = 2.0**992
COUNTS, DIGIT_SUMS = f"{WHOLE}grid counts", f"{WHOLE}digit sums"


@dataclass(frozen=True)
class Grid:
    """A cell holds its low end, and not its high one."""

    column: str
    edges: Vector
    lows: Vector
    highs: Vector
    """Of the cells to probe. The sums of their rows' digits show whether those hold one value."""

    @property
    def cells(self) -> int:
        return max(len(self.edges) - 1, 0)


@dataclass(frozen=True)
class GridCounts(GroupedStatistic):
    name, words = "grid", "counts of rows on a grid of values, by group"
    grids: tuple[Grid, ...]

    def sizes(self) -> Sizes:
        return {
            COUNTS: self.grouping.classes * sum(grid.cells for grid in self.grids),
            DIGIT_SUMS: (DIGITS + 1) * sum(len(grid.lows) for grid in self.grids),
        }

    def terms_of(self, rows: GroupedRows, site: Site) -> Terms:
        counts: list[Array] = [np.zeros(0)]
        sums, size = [np.zeros(0)], self.grouping.classes
        for grid in self.grids:
            values, classes = rows.in_order(grid.column)
            if (np.abs(values) >= LARGEST).any():
                raise TooLarge
            starts = np.searchsorted(values, grid.edges) if grid.cells else np.zeros(1, np.intp)
            cells = np.repeat(np.arange(grid.cells), np.diff(starts))
            inside = classes[starts[0] : starts[-1]]
            counts.append(np.bincount(cells * size + inside, None, grid.cells * size))
            sums.append(_digit_sums(values, grid).ravel())
        return {COUNTS: np.concatenate(counts), DIGIT_SUMS: np.concatenate(sums)}


def _digit_sums(values: Vector, grid: Grid) -> Vector:
    """Of each value's place among the floats of its cell, and last of all digits' squares."""
    starts, stops = np.searchsorted(values, grid.lows), np.searchsorted(values, grid.highs)
    cells = np.repeat(np.arange(len(starts)), sizes := stops - starts)
    rows = np.arange(len(cells)) + (starts - (np.cumsum(sizes) - sizes))[cells]
    places = keys_of(values[rows]) - keys_of(grid.lows)[cells]
    digits = [(places >> DIGIT_BITS * at) % (1 << DIGIT_BITS) for at in range(DIGITS)]
    terms = *digits, sum(digit**2 for digit in digits)
    return np.column_stack([np.bincount(cells, each, len(starts)) for each in terms])
