"""What a stopping test finds out about a problem beside its answer, and the test for separation."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.objective import Objective, Point
from anylag.optim.sums import RAY_TOLERANCE

FindingKind = Literal[
    "separated",
    "dependent",
    "nearly-dependent",
    "not-convex",
    "levels-off",
    "noisy",
    "unidentified",
]
_COARSE = 1e-2
_LIGHT_ROW = 1e-3  # of the mean weight
_MOST_COLUMNS = 10_000


@dataclass(frozen=True)
class Finding:
    kind: FindingKind
    columns: tuple[int, ...] = ()
    """Positions among the features, the most important first. The intercept is left out."""

    @classmethod
    def of(cls, kind: FindingKind, objective: Objective, sizes: Vector) -> "Finding":
        sizes = objective.table(sizes)[:, : objective.width].max(axis=0)
        order = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), _MOST_COLUMNS)]
        return cls(kind, tuple(order.tolist()))


NOT_CONVEX = Finding("not-convex")
NOISY = Finding("noisy")


def may_separate(objective: Objective) -> bool:
    """Whether nothing but bounds keeps the coefficients finite."""
    has_l1 = objective.penalty and objective.penalty.l1.any()
    return objective.traits.can_separate and not (objective.l2 or has_l1)


def separating_ray(
    objective: Objective, direction: Vector, scales: Vector, *, coarse: bool
) -> Vector | None:
    """The direction without its negligible parts, and without those that a bound stops.

    `scales` says how far each coefficient moves the margins. `coarse` drops more, for a rough
    direction; the agents check whatever is left.
    """
    sizes = np.abs(direction) * scales * _unbounded(objective, direction)
    if not sizes.any():
        return None
    return np.where(
        sizes > (_COARSE if coarse else RAY_TOLERANCE) * sizes.max(), direction / sizes.max(), 0.0
    )


def perfect_separation(objective: Objective, point: Point, scales: Vector) -> Finding | None:
    if not (may_separate(objective) and objective.traits.classifies):
        return None
    # With a summed loss below log 2, each row's own class is its likeliest.
    if point.loss * objective.rows >= math.log(2) * (_LIGHT_ROW if objective.weighted else 1):
        return None
    if not (_unbounded(objective, point.x) | (point.x == 0)).all():
        return None
    return Finding.of("separated", objective, np.abs(point.x) * scales)


def _unbounded(objective: Objective, direction: Vector) -> np.ndarray:
    if (penalty := objective.penalty) is None:
        return np.ones(len(direction), dtype=bool)
    return np.asarray(np.isinf(np.where(direction > 0, penalty.upper, penalty.lower)))
