"""A user's cost with a `prox`, as an agent's problem in admm."""

from typing import Any

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import RunError
from anylag.optim.admm.local import Coupling, LocalSolver, Solution, whole_vector
from anylag.optim.cost import checked_answer

_FAR = 1e3
_SHORT_STEP = 1e-12


class ProxSolver(LocalSolver):
    """The cost plus (ridge/2)‖x‖². The user's code gets copies, since it may write to them."""

    def __init__(self, cost: Any, ridge: float = 0.0) -> None:
        self._cost, self._ridge = cost, ridge
        self.couplings: tuple[Coupling, ...] = (whole_vector(int(cost.dimension)),)

    def solve(self, targets: Vector, weights: Vector) -> Solution:
        weight = float(weights[0]) + self._ridge
        x = self._prox(targets * (weights[0] / weight), 1 / weight)
        value = np.asarray(self._cost.value(x.copy()), np.float64)
        if value.size != 1 or not np.isfinite(value).all():
            raise RunError("its cost's value is not one finite number at the point that prox gave")
        return Solution(x, value.item() + self._ridge / 2 * float(x @ x), x)

    def support(self, direction: Vector, radius: Vector) -> float:
        """From far away and with a short step, prox projects onto the cost's constraints.

        What it takes off the point is then a normal of them, which bounds all that they allow.
        """
        if not direction.any():
            return 0.0
        distance = _FAR * radius.max() / abs(direction).max()
        nearest = self._prox(distance * direction, _SHORT_STEP)
        normal = direction - nearest / distance
        return float(normal @ nearest + abs(nearest / distance) @ radius)

    def _prox(self, point: Vector, step: float) -> Vector:
        return checked_answer("prox", self._cost.prox(point.copy(), step), point.shape, point)
