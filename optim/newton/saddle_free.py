"""Newton's method where the objective is not convex, and its Hessian is exact.

A step takes the eigenvalues by their size, so it goes downhill. It ends only at a local minimum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.sums import Rounds

_FLAT = 1e-9  # of the largest eigenvalue
_SETTLED, _NEARLY_SETTLED = 1e-12, 1e-7
_MOST_ROUNDS, _SHORTEST = 200, 1e-6
_LEAST_REACH = 0.5
_NEAR_SADDLE = 1e-3


@dataclass(frozen=True)
class Quadratic:
    """The objective around a point, in units of a log-likelihood.

    The first coordinates are `free`: it is nearly convex in them, and they follow the others.
    """

    at: Vector
    value: float
    rounding: float
    gradient: Vector
    hessian: Vector
    free: int

    @cached_property
    def _free_inverse(self) -> Vector:
        sizes, axes = np.linalg.eigh(self.hessian[: self.free, : self.free])
        sizes = np.maximum(np.abs(sizes), 1e-14 * np.abs(sizes).max(initial=1e-100))
        return np.asarray(axes / sizes @ axes.T)

    @cached_property
    def _axes(self) -> tuple[Vector, Vector]:
        """The curvature along each, and the directions. The free coordinates follow in them."""
        free, hessian = self.free, self.hessian
        follow = -self._free_inverse @ hessian[:free, free:]
        curvatures, axes = np.linalg.eigh(hessian[free:, free:] + hessian[free:, :free] @ follow)
        return curvatures, np.vstack([follow @ axes, axes])

    @property
    def _least(self) -> float:
        """A curvature below this counts as none."""
        size = max(float(np.abs(self.at[self.free :]).max()), 1.0)
        return _FLAT * max(float(np.abs(self._axes[0]).max()), 1 / size**2)

    @property
    def is_flat(self) -> bool:
        return bool(self._axes[0][0] < 100 * self._least)

    def step(self) -> tuple[Vector, float]:
        """With the fall that it promises."""
        (curvatures, axes), free = self._axes, self.free
        reach = max(_LEAST_REACH, float(np.abs(self.at[free:]).max()))
        slopes = self.gradient @ axes
        lengths = np.clip(-slopes / np.maximum(np.abs(curvatures), self._least), -reach, reach)
        step = axes @ lengths
        step[:free] -= self._free_inverse @ self.gradient[:free]
        promise = -float(self.gradient @ step) / 2
        if curvatures[0] < -100 * self._least and promise < _NEAR_SADDLE:
            length = min(reach, (-curvatures[0]) ** -0.5)
            step += axes[:, 0] * np.copysign(length, -slopes[0])
            promise -= curvatures[0] * length**2 / 2
        return step, promise

    def free_covariance(self) -> Vector:
        """Their block of the inverse Hessian, without the directions in which that is flat."""
        curvatures, axes = self._axes
        curved = axes[: self.free, (kept := curvatures >= 100 * self._least)]
        return np.asarray(self._free_inverse + curved / curvatures[kept] @ curved.T)


Q = TypeVar("Q", bound=Quadratic)


def descend(best: Q, evaluate: Callable[[Q, Vector], Rounds[Q | None]]) -> Rounds[tuple[Q, bool]]:
    """`evaluate` takes a point and a step, and gives None on overflow. Says whether it settled."""
    (step, promise), length = best.step(), 1.0
    for _ in range(_MOST_ROUNDS):
        if promise <= _SETTLED or length < _SHORTEST:
            break
        trial = yield from evaluate(best, length * step)
        is_near = promise <= max(_NEARLY_SETTLED, best.rounding)
        if trial and is_near:  # the values differ by little more than rounding
            if (
                trial.step()[1] > 0.9 * promise
                or trial.value > best.value + _NEARLY_SETTLED + best.rounding
            ):
                break
        elif not (trial and trial.value < best.value):
            rise = trial.value - best.value + 2 * promise * length if trial else np.inf
            length *= max(promise * length / rise, 0.1)
            continue
        best, length = trial, 1.0
        step, promise = best.step()
    return best, promise <= max(_NEARLY_SETTLED, best.rounding)
