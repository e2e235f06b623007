"""The whole objective, as seen by whoever receives all agents' sums."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anylag.common.arrays import EPSILON, Vector
from anylag.optim.losses import Loss
from anylag.optim.penalty import Penalty
from anylag.optim.sums import Sums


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
    loss: Loss | None = None
    """None for users' own costs. Any other loss is never negative."""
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
