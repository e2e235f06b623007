"""Sums by event time, which add up over agents that share a baseline hazard."""

from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector

MAX_RISK_ENTRIES = 1 << 22
NO_ROW = -1e300
"""The maximum over no rows. The wire takes no infinity."""


@dataclass(frozen=True)
class RiskSums:
    """A row's moments are weight·e^margin times 1, its features, and then their products."""

    events: Vector
    event_weight: Vector
    leaving: Vector
    """For each event time, the moments of the rows that are at risk then and at no later one."""
    dying: Vector
    """Those of the rows whose event it is."""
    extremes: Vector | None = None
    """Along a ray, the largest move and −move of the leaving rows, and −move of the dying."""

    def __add__(self, other: "RiskSums") -> "RiskSums":
        ours, theirs = self.extremes, other.extremes
        return RiskSums(
            self.events + other.events,
            self.event_weight + other.event_weight,
            self.leaving + other.leaving,
            self.dying + other.dying,
            None if ours is None or theirs is None else np.maximum(ours, theirs),
        )

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in vars(self).values() if part is not None)

    def fits(self, times: int, width: int, order: int, has_ray: bool) -> bool:
        sizes = [0 if part is None else len(part) for part in vars(self).values()]
        moments = times * moment_count(width, order)
        return sizes == [times, times, moments, moments, 3 * times * has_ray]


def moment_count(width: int, order: int) -> int:
    return (1, 1 + width, (1 + width) * (2 + width) // 2)[order]
