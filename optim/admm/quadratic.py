"""The quadratic model that shapes the steps of a smooth local solve, and when it is renewed."""

import dataclasses
import math
from functools import cached_property

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.blocks import (
    MAX_BLOCK_SIZE,
    CurvatureRequest,
    CurvatureSums,
    pack_upper,
    stack_factor,
    unpack_upper,
)
from anylag.optim.cost import CostProfile
from anylag.optim.metric import Dense, Metric, pack
from anylag.optim.newton.lbfgs import Lbfgs
from anylag.optim.newton.schedule import Schedule, Workload
from anylag.optim.newton.standin import StandIn
from anylag.optim.objective import Objective, Point

_COUPLED_SIZE, _COUPLED_CLASSES = 1024, 32  # each pair of classes takes a Gram matrix
_WEIGHT_DRIFT = 1.2
"""A factor serves while the weight is within this factor of the one that it was made for."""
_ATTEMPTS = 30
_BLURRED = 1e-7
_ALIASED_CURVATURE = 1e-14  # of the diagonal
_SHORTEST_SECANT = 1e-10


class QuadraticModel:
    """Of the cost, its l2 term and weight·P: by Hessians, or else by L-BFGS on their diagonal."""

    def __init__(self, objective: Objective, profile: CostProfile, metric: Metric) -> None:
        self._objective, self._metric = objective, metric
        self._request = request = _affordable_request(objective, profile, metric)
        self._has_hessian = request is not None and request.exact
        self._renewal_steps = math.inf
        """What new curvature costs, in steps."""
        if request and not objective.traits.quadratic:
            workload = Workload(profile.rows, profile.entries, profile.squared_lengths)
            self._renewal_steps = Schedule(objective, workload).rounds(request)
        self._smoothness = profile.smoothness
        self._curvature: CurvatureSums | None = None
        self._lbfgs: Lbfgs | None = None
        self._weight, self._is_new, self._extra_steps = 1.0, False, 0

    @property
    def wanted(self) -> CurvatureRequest | None:
        """Curvature is renewed once the steps that it might have saved have cost as much."""
        is_due = self._curvature is None or self._extra_steps > self._renewal_steps
        return self._request if is_due else None

    def note_extra_step(self) -> None:
        self._extra_steps += 1

    def take_curvature(self, sums: CurvatureSums) -> None:
        self._curvature, self._is_new, self._extra_steps = sums, True, 0

    def learn(self, old: Point, new: Point) -> None:
        move = new.x - old.x
        is_telling = move @ move > _SHORTEST_SECANT**2 * (new.x @ new.x)
        if self._lbfgs and is_telling and not self._has_hessian:
            self._lbfgs.learn(move, new.gradient - old.gradient)

    def forget(self) -> None:
        self._lbfgs, self._extra_steps = None, math.ceil(min(self._renewal_steps, 1e9)) + 1

    def step(self, point: Point, weight: float) -> tuple[Vector, float]:
        """To the model's minimum, and the fall that the slope promises on the way."""
        lbfgs, penalty = self._fitted(point, weight), self._objective.penalty
        if penalty is None:
            step = -lbfgs.solve(point.gradient)
            return step, -float(point.gradient @ step)
        step, _ = penalty.best_step(point.x, point.gradient, lbfgs.matrix(), _ATTEMPTS)
        return step, -float(point.gradient @ step) - penalty.change(point.x, step)

    def _fitted(self, point: Point, weight: float) -> Lbfgs:
        has_drifted = not 1 / _WEIGHT_DRIFT < weight / self._weight < _WEIGHT_DRIFT
        if self._lbfgs is None or has_drifted:
            self._lbfgs, self._weight = Lbfgs(self._standin(point, weight)), weight
        elif self._is_new:
            self._lbfgs.renew(self._standin(point, weight))
            self._weight = weight
        self._is_new = False
        return self._lbfgs

    def _standin(self, point: Point, weight: float) -> StandIn:
        objective, request, sums = self._objective, self._request, self._curvature
        if request is None or sums is None:
            steepness = weight + objective.l2 + (self._smoothness or 0.0)
            return StandIn(np.full(objective.dimension, steepness))
        sums = self._with_added_terms(sums, weight)
        # With P no direction is flat, so several outputs' whole Hessian is a block like any other.
        if request.form != "by-class":
            objective = Objective(
                objective.dimension, penalty=objective.penalty, traits=objective.traits
            )
        return StandIn.of(
            dataclasses.replace(objective, l2=0.0), request, sums, point, _ALIASED_CURVATURE
        )

    def _with_added_terms(self, sums: CurvatureSums, weight: float) -> CurvatureSums:
        if sums.factor is not None:
            ones = np.ones(self._objective.dimension)
            root = self._metric.colour(np.diag(ones).ravel()).reshape(len(ones), -1)
            rows = math.sqrt(weight) * root, np.diag(np.sqrt(self._objective.ridge(ones)))
            factor = stack_factor(unpack_upper(sums.factor), np.vstack(rows))
            return dataclasses.replace(sums, factor=pack_upper(factor))
        metric, ridge = self._added_entries
        if sums.diagonal is not None:
            return dataclasses.replace(sums, diagonal=sums.diagonal + weight * metric + ridge)
        assert sums.triangles is not None
        return dataclasses.replace(sums, triangles=sums.triangles + weight * metric + ridge)

    @cached_property
    def _added_entries(self) -> tuple[Vector, Vector]:
        """Those of P and of the l2 term, laid out as the cost's own curvature."""
        objective, request = self._objective, self._request
        assert request is not None
        ones = np.ones(objective.dimension)
        ridge = objective.ridge(ones)
        if request.columns is not None:
            return self._metric.times(ones), ridge
        count, size = request.blocks(objective.size, objective.outputs)
        block = self._metric.times(np.eye(size).ravel()).reshape(size, size)
        return np.tile(pack(block), count), np.tile(pack(np.diag(ridge[:size])), count)


def _affordable_request(
    objective: Objective, profile: CostProfile, metric: Metric
) -> CurvatureRequest | None:
    if not objective.traits.is_trusted:
        is_offered = profile.has_hessian and objective.dimension <= MAX_BLOCK_SIZE
        return CurvatureRequest() if is_offered else None
    if not isinstance(metric, Dense):
        return CurvatureRequest(columns=())
    is_small = objective.outputs <= _COUPLED_CLASSES and objective.dimension <= _COUPLED_SIZE
    if objective.outputs > 1 and not is_small:
        return CurvatureRequest("by-class")
    # A square root keeps twice the digits, which nearly dependent columns need. It costs more.
    return CurvatureRequest("factor" if metric.blur > _BLURRED else "matrix")
