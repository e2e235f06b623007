"""What is known of where all sites' values of one column lie."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.float_keys import Keys, values_of
from anylag.shards.narrowing import Array


@dataclass(frozen=True, eq=False)
class Cells:
    """A cell holds the keys from its low one to below its high one."""

    lows: Keys
    highs: Keys
    counts: Array
    """For each cell, its rows of each class."""
    is_suspect: Array
    """Whether its rows have stayed together as only ties usually do."""
    means: Keys
    """Where a probe has found several values: a key that parts them. Elsewhere the low one."""

    def __getitem__(self, chosen: Array) -> "Cells":
        return Cells(*(getattr(self, field.name)[chosen] for field in fields(Cells)))

    @classmethod
    def joined(cls, *parts: "Cells") -> "Cells":
        """In order."""
        cells = cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))
        return cells[np.argsort(cells.lows)]


@dataclass(frozen=True, eq=False)
class Histogram:
    """Only the cells that hold rows, in order."""

    cells: Cells
    min_count: int

    @property
    def counts(self) -> Array:
        return self.cells.counts

    @cached_property
    def rows(self) -> Array:
        return np.asarray(self.counts.sum(axis=1))

    @cached_property
    def least(self) -> Vector:
        return values_of(self.cells.lows) + 0.0

    @cached_property
    def most(self) -> Vector:
        return values_of(self.cells.highs - 1) + 0.0

    @cached_property
    def is_point(self) -> Array:
        return np.asarray(self.cells.highs - self.cells.lows == 1)

    @cached_property
    def is_unordered(self) -> Array:
        """Whether it has rows of which it is not known how they lie to each other."""
        return np.asarray(~self.is_point & (self.rows > 1))

    @property
    def protected(self) -> int:
        """How many rows at each end stay merged."""
        return self.min_count if self.min_count > 1 else 0

    @cached_property
    def is_lowest(self) -> Array:
        """Whether all its rows are among the protected ones of the low end."""
        return np.asarray(np.cumsum(self.rows) <= self.protected)

    @cached_property
    def is_highest(self) -> Array:
        return np.asarray(np.cumsum(self.rows[::-1])[::-1] <= self.protected)

    @cached_property
    def has_outermost(self) -> Array:
        below = np.cumsum(self.rows) - self.rows
        return np.asarray(np.minimum(below, self.rows.sum() - below - self.rows) < self.protected)

    def holding(self, counts: Array, ranks: Array | list[int]) -> Array:
        """The cells of the rows that have these ranks, from 1, among those that `counts` counts."""
        return np.asarray(np.searchsorted(np.cumsum(counts), ranks))
