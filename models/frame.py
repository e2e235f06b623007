"""What all sites' rows are known to be, before any model is fitted to them."""

from dataclasses import dataclass, field

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.scaling import Scaling
from anylag.shards import ColumnStatistics, EventTimes, FeatureSpace

_WIDE = 1 << 18


@dataclass(frozen=True)
class Totals:
    weight: float
    weighted: bool = False
    has_offsets: bool = False
    class_weights: tuple[float, ...] = ()
    """The weight of each class's rows. Only if the classes are to be balanced."""
    fold_rows: tuple[int, ...] = ()
    events: int = 0
    has_fractions: bool = False
    """Whether a weight that should count events or trials is no whole number."""
    groups: tuple[int, ...] = ()
    """How many each grouping has."""


@dataclass(frozen=True)
class Frame:
    space: FeatureSpace
    intercept: bool
    sites: int
    """The agents that have rows."""
    totals: Totals
    event_times: EventTimes | None = None
    """Only for a baseline hazard that the sites share."""
    divisor: Vector = field(default_factory=lambda: np.ones(1))
    centre: Vector = field(default_factory=lambda: np.zeros(1))
    """feature = (column − centre)/divisor. A single entry stands for every column."""

    @property
    def is_weighted(self) -> bool:
        return bool(self.totals.class_weights or self.totals.weighted)

    def scaling(self, unit: float = 1.0) -> Scaling:
        """For stored values that are the columns divided by `unit`."""
        gain, shift, width = unit / self.divisor, self.centre / unit, self.space.width
        if width < _WIDE:
            return Scaling(gain * np.ones(width), shift * np.ones(width), self.intercept)
        # An entry that stands for every column then takes no memory.
        return Scaling(np.broadcast_to(gain, width), np.broadcast_to(shift, width), self.intercept)

    def reach(self, columns: ColumnStatistics) -> Vector:
        """The largest size of each feature."""
        largest = np.maximum(columns.maximum - self.centre, self.centre - columns.minimum)
        return np.asarray(largest / self.divisor)
