"""The whole objective, as seen by whoever receives all agents' sums."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anylag.common.arrays import EPSILON, Vector
from anylag.optim.penalty import Penalty
from anylag.optim.sums import Sums


class Traits:
    """All that a solver may assume of the agents' summed loss. These hold for users' own costs."""

    is_trusted = False
    """Whether it is known to be convex in x, never negative, and free of noise."""
    quadratic = False
    classifies = False
    can_separate = False
    """Whether it can fall for ever along a direction."""
    can_be_damped = False
    starts_damped = False
    """Damping lends curvature to rows that have next to none, so that steps stay in reach."""
    compares_outputs = False
    """Whether it stays the same when all outputs move alike."""

    @property
    def safe_shift(self) -> float:
        """Slopes stay feasible for the dual when they move by this many times the leeway."""
        return 1.0


@dataclass(frozen=True)
class Point:
    """A point that all agents have evaluated."""

    x: Vector
    value: float
    """With l2 and l1."""
    rounding: float
    loss: float
    gradient: Vector
    """Of the smooth part, with l2."""
    noise: float = 0.0
    """About how far chance has moved the gradient."""


@dataclass(frozen=True)
class Objective:
    width: int
    outputs: int = 1
    intercept: bool = False
    l2: float = 0.0
    penalty: Penalty | None = None
    traits: Traits = field(default_factory=Traits)
    rows: int = 0
    convexity: float = 0.0
    """The strong convexity that users' own costs declare, summed."""
    weighted: bool = False

    @property
    def size(self) -> int:
        return self.width + self.intercept

    @property
    def dimension(self) -> int:
        return self.outputs * self.size

    @property
    def compares_outputs(self) -> bool:
        return self.traits.compares_outputs and self.outputs > 1

    def table(self, x: NDArray[Any]) -> NDArray[Any]:
        """A view with a row for each output."""
        return x.reshape(self.outputs, self.size)

    def ridge(self, x: Vector) -> Vector:
        """The gradient of the l2 term."""
        pull = self.l2 * x
        self.table(pull)[:, self.width :] = 0.0
        return pull

    def point(self, x: Vector, sums: Sums) -> Point:
        gradient = self.ridge(x)
        extra = float(gradient @ x) / 2 + (self.penalty.value(x) if self.penalty else 0.0)
        gradient += sums.gradient
        value = np.inf if sums.undefined else sums.value + extra
        rounding = sums.rounding + 4 * EPSILON * extra
        return Point(x, value, rounding, sums.value, gradient, sums.noise)

    def subgradient(self, point: Point) -> Vector:
        """The shortest one."""
        if self.penalty is None:
            return point.gradient
        return self.penalty.least_subgradient(point.x, point.gradient)
