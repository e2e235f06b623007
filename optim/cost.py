"""What an agent minimises: the protocol that users implement, and the one that agents use."""

import inspect
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np

from anylag.common.arrays import EPSILON, MAX_COEFFICIENTS, Vector
from anylag.common.errors import InputError, RunError
from anylag.optim.blocks import CurvatureSums, pack_upper
from anylag.optim.curvature import Curvature
from anylag.optim.metric import MetricKind
from anylag.optim.sums import Query, Sums, undefined_sums

_LARGEST = 1e300  # so that the sum over the agents is finite too
_TINY = 1e-300
_REORDERED_SUMS = 1e-11  # threads add in any order, which is no noise


@runtime_checkable
class Cost(Protocol):
    """One agent's convex cost. Four more members are optional.

    `smoothness` bounds the Lipschitz constant of the gradient; the methods with a step need it.
    `strong_convexity` lets a run prove its gap instead of estimating it. `hessian(x)` spares
    newton rounds. `prox(v, t)` is the x within the agent's own constraints that minimises
    f(x) + ‖x − v‖²/(2t). A cost that has it needs no gradient, and is for admm alone.
    """

    @property
    def dimension(self) -> int:
        """The length of x."""

    def value(self, x: Vector) -> float: ...

    def gradient(self, x: Vector) -> Vector: ...


@dataclass(frozen=True)
class CostProfile:
    """What is known of a cost before it is evaluated."""

    rows: int = 0
    entries: int = 0
    squared_lengths: float = 0.0
    """For sparse rows, Σ (stored entries)²: the work of a Gram matrix."""
    has_hessian: bool = False
    smoothness: float | None = None
    convexity: float = 0.0


class LocalCost(ABC):
    work: float = math.inf
    """About how many numbers one gradient reads; infinite if that is unknown."""
    users_object: object = None

    @abstractmethod
    def profile(self) -> CostProfile: ...

    @abstractmethod
    def answer(self, query: Query) -> Sums:
        """This agent's terms, without its share of l2."""


class SmoothCost(LocalCost):
    """What an update rule needs beside the sums. These include the agent's share of l2."""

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


class CountedCost:
    """A cost as a rule sees it, so that the rule's gradients are counted and no others."""

    def __init__(self, cost: SmoothCost) -> None:
        self.uncounted, self.work, self.gradients = cost, cost.work, 0

    def gradient(self, x: Vector) -> Vector:
        self.gradients += 1
        return self.uncounted.gradient(x)

    def evaluate(self, x: Vector) -> tuple[float, Vector]:
        """The value and the gradient."""
        self.gradients += 1
        return self.uncounted.evaluate(x)

    def count(self, gradients: int = 1) -> None:
        """For those that a rule takes from the user's own object."""
        self.gradients += int(gradients)

    def profile(self) -> CostProfile:
        return self.uncounted.profile()

    def answer(self, query: Query) -> Sums:
        self.gradients += 1
        return self.uncounted.answer(query)

    def curvature(
        self, kind: MetricKind, at: Vector | None = None, theta: float = 1.0
    ) -> Curvature:
        return self.uncounted.curvature(kind, at, theta)


def has_prox(cost: object) -> bool:
    return takes(getattr(cost, "prox", None), 2)


def check_cost(given: object, owner: str) -> Cost:
    cost = cast(Cost, given)
    is_nonsmooth = has_prox(cost) and hasattr(cost, "dimension") and hasattr(cost, "value")
    if not (is_nonsmooth or isinstance(given, Cost)):
        raise InputError(
            f"The cost of {owner} needs the attribute dimension, and the methods value(x) and "
            f"gradient(x) or prox(v, t); a {type(cost).__name__} does not have them all."
        )
    if not (isinstance(cost.dimension, Integral) and 1 <= cost.dimension <= MAX_COEFFICIENTS):
        raise InputError(
            f"The cost of {owner} has dimension {cost.dimension!r}. "
            f"Give a whole number from 1 to {MAX_COEFFICIENTS:,}."
        )
    smoothness = getattr(cost, "smoothness", None)
    if smoothness is not None and not (isinstance(smoothness, Real) and 0 < smoothness < math.inf):
        raise InputError(
            f"The cost of {owner} has smoothness {smoothness!r}. Give a positive number that "
            "bounds the Lipschitz constant of its gradient, or leave it out."
        )
    largest = np.finfo(float).max if smoothness is None else float(smoothness) * (1 + 1e-9)
    if not 0 <= (getattr(cost, "strong_convexity", None) or 0.0) <= largest:
        raise InputError(f"The strong_convexity of {owner} must lie from 0 to its smoothness.")
    return cost


class _NotFinite(RunError):
    """At a trial point, this only shortens the step."""


class UserCost(SmoothCost):
    """A user's cost plus (ridge/2)‖x‖², with every answer checked.

    The user's code gets copies, since it may write to its argument.
    """

    def __init__(self, cost: Cost, ridge: float = 0.0) -> None:
        self._cost: Any = cost
        self._ridge, self.users_object = ridge, cost
        self._answers, self._is_noisy = 0, False
        self._steepest = self._recent_noise = 0.0

    def profile(self) -> CostProfile:
        smoothness = getattr(self._cost, "smoothness", None)
        return CostProfile(
            has_hessian=takes(getattr(self._cost, "hessian", None), 1),
            smoothness=None if smoothness is None else float(smoothness),
            convexity=float(getattr(self._cost, "strong_convexity", None) or 0.0),
        )

    def gradient(self, x: Vector) -> Vector:
        return (
            checked_answer("gradient", self._cost.gradient(x.copy()), x.shape, x) + self._ridge * x
        )

    def evaluate(self, x: Vector) -> tuple[float, Vector]:
        return self._value(x) + self._ridge / 2 * float(x @ x), self.gradient(x)

    def answer(self, query: Query) -> Sums:
        try:
            return self._sums(query)
        except (_NotFinite, OverflowError):
            if not query.is_trial:
                raise
            return undefined_sums(len(query.x))

    def _sums(self, query: Query) -> Sums:
        x, triangles = query.x, None
        value = self._value(x)
        gradient = checked_answer("gradient", self._cost.gradient(x.copy()), x.shape, x)
        if query.is_trial and max(abs(value), np.abs(gradient).max()) > _LARGEST:
            return undefined_sums(len(x))
        if query.curvature:
            hessian = self._cost.hessian(x.copy())
            hessian = hessian.toarray() if hasattr(hessian, "toarray") else hessian
            triangles = pack_upper(checked_answer("hessian", hessian, x.shape * 2, x))
        noise = self._noise(query, gradient)
        return Sums(
            value, 4 * EPSILON * abs(value), gradient, CurvatureSums(triangles), noise=noise
        )

    def _noise(self, query: Query, gradient: Vector) -> float:
        """It takes the gradient again at ever longer intervals, and always once they differ."""
        self._answers += 1
        if not self._is_noisy and self._answers.bit_count() > 1:
            return 0.0
        x = query.x
        again = checked_answer("gradient", self._cost.gradient(x.copy()), x.shape, x)
        noise = float(np.abs(again - gradient).max())
        self._steepest = max(self._steepest, float(np.abs(gradient).max()))
        self._is_noisy |= noise > _REORDERED_SUMS * self._steepest
        # Two samples may agree by chance, so what the last ones showed fades only slowly.
        seen = min(noise, _LARGEST / len(x)) * math.sqrt(len(x))
        self._recent_noise = max(seen, self._recent_noise / 2, _TINY) if self._is_noisy else 0.0
        return self._recent_noise

    def curvature(
        self, kind: MetricKind, at: Vector | None = None, theta: float = 1.0
    ) -> Curvature:
        profile = self.profile()
        assert profile.smoothness is not None
        # H = L·I is one block of size 1, which serves every coefficient.
        bound = np.array([[profile.smoothness + self._ridge]])
        floor = profile.convexity + self._ridge
        return Curvature(1, bound.__matmul__, bound.diagonal, bound, floor=floor)

    def _value(self, x: Vector) -> float:
        try:
            value = np.asarray(self._cost.value(x.copy()), dtype=np.float64)
        except OverflowError:
            value = np.array(math.inf)
        if value.size != 1 or not np.isfinite(value).all():
            error = _NotFinite if value.size == 1 else RunError
            raise error("its cost's value is not one finite number")
        return float(value.item())


def takes(method: Any, arguments: int) -> bool:
    """A user's cost may have a `hessian` or a `prox` for a purpose of its own."""
    try:
        inspect.signature(method).bind(*[None] * arguments)
    except TypeError:
        return False
    except ValueError:  # compiled code may have no signature
        pass
    return True


def checked_answer(what: str, answer: object, shape: tuple[int, ...], x: Vector) -> Vector:
    array = np.array(answer, dtype=np.float64)
    if array.shape != shape:
        raise RunError(f"its cost's {what} has shape {array.shape}, not {shape}")
    if not np.isfinite(array).all():
        raise _NotFinite(f"its cost's {what} is not finite, where ‖x‖∞ = {abs(x).max():.3g}")
    return array
