"""Rows, or a user's smooth cost, as an agent's problem in admm: solved by warm Newton steps."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import EPSILON, Vector
from anylag.common.errors import RunError, TooLarge
from anylag.optim.admm.coordinates import Coordinates
from anylag.optim.admm.local import Coupling, LocalSolver, Solution, whole_vector
from anylag.optim.admm.quadratic import QuadraticModel
from anylag.optim.cost import LocalCost
from anylag.optim.objective import Objective, Point
from anylag.optim.shape import NOISE, size_of_terms
from anylag.optim.sums import Query

_ARMIJO = 1e-4
_MOST_CUTS = 60
_SHORTEST_CUT, _LONGEST_CUT = 0.1, 0.5
_LARGEST = 1e140  # so that a gradient's square is finite


@dataclass(frozen=True)
class Accuracy:
    share: float
    """Of the first step's promise, that may be left. So the error vanishes as the run settles."""
    most_steps: int
    is_trusted: bool
    """Whether the run's end rests on the solve, because nobody evaluates the answer."""


ROUGH = Accuracy(1e-2, 20, is_trusted=False)
TIGHT = Accuracy(1e-8, 1000, is_trusted=True)


class SmoothSolver(LocalSolver):
    """`objective` has this agent's share of l2 and l1, and the bounds."""

    def __init__(
        self,
        cost: LocalCost,
        objective: Objective,
        coordinates: Coordinates,
        accuracy: Accuracy,
        start: Vector | None = None,
    ) -> None:
        self._cost, self._objective, self._coordinates = cost, objective, coordinates
        self._accuracy, self._start = accuracy, start
        self._model = QuadraticModel(objective, cost.profile(), coordinates.metric)
        self._point: Point | None = None
        """Where the last solve ended, so that the next one needs no pass to begin."""
        self.couplings: tuple[Coupling, ...] = (whole_vector(objective.dimension),)
        metric = coordinates.metric
        band = metric.size if metric.kind == "dense" else 1
        self.work = 2 * cost.work + objective.dimension * band * (
            band / 20 + 5 if objective.penalty else 5
        )

    @np.errstate(over="ignore", invalid="ignore")
    def solve(self, targets: Vector, weights: Vector) -> Solution:
        self._targets, self._weight, self.gradients = targets, float(weights[0]), 0
        self._point = self._point or self._first_point()
        pulled, enough = self._pulled(self._point), None
        for _ in range(self._accuracy.most_steps):
            step, promise = self._model.step(pulled, self._weight)
            if enough is None:
                enough = max(self._accuracy.share * promise, pulled.rounding)
            elif promise <= enough:
                break
            else:
                self._model.note_extra_step()
            if (lower := self._search(pulled, step, promise)) is None:
                break
            pulled = lower
        x = self._point.x
        return Solution(self._coordinates.terms(x), self._point.value, x)

    def plain_terms(self, solution: Solution) -> Vector:
        return solution.variables

    def terms_of(self, plain: Vector) -> Vector:
        return self._coordinates.terms(plain)

    def _first_point(self) -> Point:
        """A start from an earlier plan may overflow on these rows."""
        penalty, origin = self._objective.penalty, self._coordinates.origin
        for x, is_trial in (self._start, True), (origin, False):
            if x is not None:
                point = self._evaluate(penalty.clip(x) if penalty else x, is_trial=is_trial)
                if point:
                    return point
        raise TooLarge

    def _search(self, pulled: Point, step: Vector, promise: float) -> Point | None:
        """Backtrack until the value has fallen, and move there. None if it does not fall."""
        penalty, length = self._objective.penalty, 1.0
        for _ in range(_MOST_CUTS if promise > 0 else 0):
            x = penalty.moved(pulled.x, length * step) if penalty else pulled.x + length * step
            if np.array_equal(x, pulled.x):
                break
            cut = _SHORTEST_CUT
            if point := self._evaluate(x, is_trial=True):
                trial, promised = self._pulled(point), length * promise
                if self._has_fallen(pulled, trial, _ARMIJO * promised):
                    self._model.learn(pulled, trial)
                    self._point = point
                    return trial
                cut = promised / (2 * (trial.value - pulled.value + promised))  # by a parabola
            length *= min(max(_SHORTEST_CUT, cut), _LONGEST_CUT)
        if abs(promise) > pulled.rounding:
            self._model.forget()
        if self._accuracy.is_trusted and promise > NOISE * size_of_terms(pulled):
            raise RunError(
                "its cost does not fall along its gradient. If it has a kink, give it a prox"
            )
        return None

    def _has_fallen(self, old: Point, new: Point, wanted: float) -> bool:
        """By convexity a slope can prove the fall, where noise in the values hides it."""
        if new.value <= old.value - wanted + old.rounding + new.rounding:
            return True
        move, penalty = new.x - old.x, self._objective.penalty
        slope = float(new.gradient @ move) + (penalty.change(old.x, move) if penalty else 0.0)
        return slope <= -wanted

    def _evaluate(self, x: Vector, *, is_trial: bool) -> Point | None:
        """None if the cost overflows."""
        request = self._model.wanted
        self.gradients += 1
        sums = self._cost.answer(Query(x, request, is_trial=is_trial))
        if sums.undefined or not np.abs(sums.gradient).max() < _LARGEST:
            return None
        if request:
            self._model.take_curvature(sums.curvature)
        return self._objective.point(x, sums)

    def _pulled(self, point: Point) -> Point:
        """With the links' pull towards the targets."""
        terms = self._coordinates.terms(point.x)
        away, weight = terms - self._targets, self._weight
        stretch = weight / 2 * float(away @ away)
        blur = 4 * EPSILON * np.abs(terms)
        return dataclasses.replace(
            point,
            value=point.value + stretch,
            rounding=point.rounding
            + 4 * EPSILON * stretch
            + weight * float(blur @ (abs(away) + blur)),
            loss=point.loss + stretch,
            gradient=point.gradient + weight * self._coordinates.metric.colour(away),
        )
