"""What an agent minimises: the protocol that users implement, and the one that agents use."""

import math
from abc import ABC, abstractmethod
from numbers import Integral, Real
from typing import Protocol, runtime_checkable

import numpy as np

from anylag.common.arrays import MAX_COEFFICIENTS, Vector
from anylag.common.errors import InputError, RunError
from anylag.optim.curvature import Curvature
from anylag.optim.metric import MetricKind


@runtime_checkable
class Cost(Protocol):
    """One agent's convex, smooth cost.

    An optional attribute `strong_convexity` lets a run prove its gap instead of estimating it.
    """

    @property
    def dimension(self) -> int:
        """The length of x."""

    @property
    def smoothness(self) -> float:
        """An upper bound on the Lipschitz constant of the gradient."""

    def value(self, x: Vector) -> float: ...

    def gradient(self, x: Vector) -> Vector: ...


class LocalCost(ABC):
    work: float = math.inf
    """About how many numbers one gradient reads; infinite if that is unknown."""

    @abstractmethod
    def gradient(self, x: Vector) -> Vector: ...

    @abstractmethod
    def evaluate(self, x: Vector) -> tuple[float, Vector]:
        """The value and the gradient."""

    @abstractmethod
    def curvature(
        self, kind: MetricKind, at: Vector | None = None, theta: float = 1.0
    ) -> Curvature:
        """(1 − θ)·∇²f(at) + θ·H, where H bounds the Hessian everywhere."""


def check_cost(cost: object, owner: str) -> Cost:
    if not isinstance(cost, Cost):
        raise InputError(
            f"The cost of {owner} needs the attributes dimension and smoothness, and the methods "
            f"value(x) and gradient(x); a {type(cost).__name__} does not have them all."
        )
    if not (isinstance(cost.dimension, Integral) and 1 <= cost.dimension <= MAX_COEFFICIENTS):
        raise InputError(
            f"The cost of {owner} has dimension {cost.dimension!r}. "
            f"Give a whole number from 1 to {MAX_COEFFICIENTS:,}."
        )
    if not (isinstance(cost.smoothness, Real) and 0 < cost.smoothness < math.inf):
        raise InputError(
            f"The cost of {owner} has smoothness {cost.smoothness!r}. "
            "Give a positive number that bounds the Lipschitz constant of its gradient."
        )
    if not 0 <= getattr(cost, "strong_convexity", 0.0) <= cost.smoothness * (1 + 1e-9):
        raise InputError(f"The strong_convexity of {owner} must lie from 0 to its smoothness.")
    return cost


class UserCost(LocalCost):
    """A user's cost plus (ridge/2)‖x‖², with every answer checked."""

    def __init__(self, cost: Cost, ridge: float = 0.0) -> None:
        self._cost, self._ridge = cost, ridge

    def gradient(self, x: Vector) -> Vector:
        # A copy, since the user's code may write to its argument.
        gradient = np.asarray(self._cost.gradient(x.copy()), dtype=np.float64)
        if gradient.shape != x.shape:
            raise RunError(f"its cost's gradient has shape {gradient.shape}, not {x.shape}")
        if not np.isfinite(gradient).all():
            raise RunError(f"its cost's gradient is not finite, where ‖x‖∞ = {abs(x).max():.3g}")
        return gradient + self._ridge * x

    def evaluate(self, x: Vector) -> tuple[float, Vector]:
        value = np.asarray(self._cost.value(x.copy()), dtype=np.float64)
        if value.size != 1 or not np.isfinite(value).all():
            raise RunError("its cost's value is not one finite number")
        return value.item() + self._ridge / 2 * float(x @ x), self.gradient(x)

    def curvature(
        self, kind: MetricKind, at: Vector | None = None, theta: float = 1.0
    ) -> Curvature:
        # H = L·I is one block of size 1, which serves every coefficient.
        bound = np.array([[float(self._cost.smoothness) + self._ridge]])
        floor = float(getattr(self._cost, "strong_convexity", 0.0)) + self._ridge
        return Curvature(1, bound.__matmul__, bound.diagonal, bound, floor=floor)
