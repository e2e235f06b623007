"""The descent method: a step from the best point, and Armijo's rule for the points along it."""

import dataclasses

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.blocks import CurvatureRequest
from anylag.optim.newton.lbfgs import Lbfgs
from anylag.optim.newton.standin import StandIn
from anylag.optim.objective import Objective, Point
from anylag.optim.penalty import Penalty
from anylag.optim.shape import NOISE, Shape, size_of_terms
from anylag.optim.sums import Sums

_ARMIJO = 1e-4
_RIVAL = 0.9
_WOLFE = 0.9
_FIRST_GROWTH = 4.0
_MOST_MISLED = 5
_FIRST_CUT, _SHORTEST_CUT, _LONGEST_CUT = 0.25, 0.01, 0.5
_LONGEST_PROMISE = 4.0  # of the objective, which cannot fall below zero
# The curvature that is lent to directions that have none, as a share of the diagonal.
_MOST_ALIASED, _LEAST_ALIASED, _ALIASED_FACTOR = 1e-8, 1e-20, 100.0
_SLOPE_NOISE = 1e-11
_INEXACT_ATTEMPTS = 30


class Descent:
    best: Point
    model: Lbfgs
    shape: Shape
    """Only users' own costs have one."""
    step: Vector
    decrement: float
    """−(∇fᵀ·step + the change in r): twice the fall that a smooth model predicts."""
    promise: float
    """The decrement, and about what the coefficients outside a working set would add to it."""

    def __init__(self, objective: Objective, smoothness: float | None = None) -> None:
        """`smoothness` sizes the first step, if no curvature is given."""
        self.objective, self._smoothness = objective, smoothness
        self.started = False
        self.length = 1.0
        """How far along the step the next trial lies."""
        self._shortest_cut = _FIRST_CUT
        self._aliased_curvature = _MOST_ALIASED
        self._largest_value = 0.0
        self.exact = False
        """Whether the step is Newton's own, from the Hessian at the best point."""
        self._base: Point | None = None
        """Where the line began, while the step goes on along one whose slope has not eased."""
        self._beyond: Point | None = None
        """The last point on this line that was too far."""
        self._growth, self._misled = _FIRST_GROWTH, 0

    @property
    def convex(self) -> bool:
        return self.objective.traits.is_trusted or self.shape.convex

    @property
    def extends(self) -> bool:
        """Whether the step only goes on along a line, so that its promise estimates nothing."""
        return self._base is not None

    @property
    def drifts(self) -> bool:
        """Whether the cost still has a slope along a direction in which it has no curvature.

        The step is finite there only because that direction was lent some.
        """
        noise = _SLOPE_NOISE * np.sqrt(abs(self.best.loss) + self.best.rounding)
        blocks = self.model.standin.blocks
        return any((abs(b.added * self.step[at]) > noise * b.scale).any() for at, b in blocks)

    def trial(self) -> Vector:
        step = self.step if self.length == 1 else self.length * self.step
        objective, penalty = self.objective, self.objective.penalty
        if penalty is None:
            return self.best.x + step
        x = penalty.moved(self.best.x, step)
        if objective.compares_outputs and not (objective.l2 or penalty.has_bounds):
            # Moving all classes alike changes only l1's term, which is least at their median.
            weights = objective.table(x)[:, : objective.width]
            weights -= np.sort(weights, axis=0)[objective.outputs // 2]
        return x

    def accepts(self, point: Point) -> bool:
        """Any point may be offered. It must gain a fraction of what the trial promises."""
        if not self.started:
            return True
        best, wanted = self.best, _ARMIJO * self.length * self.decrement
        if point.value <= best.value - wanted + best.rounding + point.rounding:
            return True
        # By convexity a slope can prove the fall, where noise in a user's values hides it.
        size = self._largest_value if self.convex else size_of_terms(best)
        level = not self.objective.traits.is_trusted and point.value <= best.value + NOISE * size
        return level and self.slope(point, best.x, point.x) <= -wanted

    def rivals(self, point: Point) -> bool:
        """Whether the point gains about as much as the model predicts of its own trial."""
        if self.length < 1:
            return self.accepts(point)
        return point.value <= self.best.value - _RIVAL * self.decrement / 2 + point.rounding

    def backtrack(self, rejected: Point) -> None:
        """To the least of a parabola, or to where the two tangents meet if that is nearer."""
        promised, cut = self.length * self.decrement, 0.1
        if np.isfinite(rise := rejected.value - self.best.value):
            cut = promised / (2 * (rise + promised))
            cut = min(cut, self._where_tangents_meet(rejected) or cut)
        # A steep wall near the end of the step looks like a far overshoot, so cut gently at first.
        self.length *= min(max(cut, self._shortest_cut), _LONGEST_CUT)
        self._shortest_cut = max(self._shortest_cut * _FIRST_CUT, _SHORTEST_CUT)
        self._beyond = None if self.objective.traits.is_trusted else rejected

    def _where_tangents_meet(self, rejected: Point) -> float:
        """As a share of the way to the rejected point, or 0 if they do not meet on it."""
        rise, slope = (
            rejected.value - self.best.value,
            self.slope(rejected, self.best.x, rejected.x),
        )
        promised = self.length * self.decrement
        return (slope - rise) / (slope + promised) if slope > max(rise, -promised) else 0.0

    def move_to(self, point: Point, request: CurvatureRequest | None, sums: Sums) -> None:
        """Make an accepted point the best, and choose the step from it."""
        objective = self.objective
        if not self.started:
            self.model = self._plain_model(point)
            if not objective.traits.is_trusted:
                self.shape = Shape(objective, point)
        else:
            if not objective.traits.is_trusted:
                self.shape.follow(self.best, point)
            if request and request.form == "factor" and self.drifts:
                self._lend(1 / _ALIASED_FACTOR if self.length == 1 else _ALIASED_FACTOR)
            del self.step
            point = dataclasses.replace(point, value=min(point.value, self.best.value))
            self.exact &= objective.traits.quadratic
        if request:
            self.model.renew(
                StandIn.of(objective, request, sums.curvature, point, self._aliased_curvature)
            )
            self.exact = request.exact and self.model.standin.covers_the_free
            if self.model.standin.concave:
                self.shape.convex = False
        base = (self._base or self.best) if self.started else None
        self.best, self.started = point, True
        self._largest_value = max(self._largest_value, abs(point.value))
        if base and not objective.traits.is_trusted and self._go_on(base):
            return
        if request and not objective.traits.is_trusted and self._hessian_misleads():
            self.model, self.exact, request = self._plain_model(point), False, None
        if base and not self.exact and not (request and self.model.standin.covers_the_free):
            self.model.learn(point.x - base.x, point.gradient - base.gradient)
        self._plan()

    def _plain_model(self, point: Point) -> Lbfgs:
        steepness = self._smoothness or float(np.linalg.norm(point.gradient)) or 1.0
        return Lbfgs(StandIn(np.broadcast_to(steepness + self.objective.l2, point.x.shape)))

    def _hessian_misleads(self) -> bool:
        """Between linear stretches, Hessians show none of the bends, and their steps zigzag."""
        standin = self.model.standin
        self._misled += (standin.singular or standin.floored) and bool(self._beyond or self._base)
        return self._misled > _MOST_MISLED

    def _go_on(self, base: Point) -> bool:
        """Wolfe's rule: while the slope has not eased, stay on the line, with longer steps."""
        best, beyond, penalty = self.best, self._beyond, self.objective.penalty
        before, after = (self.slope(at, base.x, best.x) for at in (base, best))
        if not after <= _WOLFE * before < 0:
            return False
        step = beyond.x - best.x if beyond else self._growth * (best.x - base.x)
        if penalty:
            step = _until_kink(penalty, best.x, step)
        decrement = -self.slope(best, best.x, best.x + step)
        rounding = best.rounding + self.shape.rounding_along(best, step)
        if not rounding < decrement < np.inf:
            return False
        self.step, self.decrement, self.promise = step, decrement, decrement
        self._base, self._growth, self.exact = base, 2 * self._growth, False
        self.length, self._shortest_cut = 1.0, _FIRST_CUT
        if beyond:  # the cost is linear up to a bend, which lies about where the tangents meet
            meeting = self._where_tangents_meet(beyond)
            self.length = min(max(meeting, _SHORTEST_CUT), 1 - _SHORTEST_CUT) if meeting else 0.5
        return True

    def _plan(self) -> None:
        self._base, self._beyond, self._growth = None, None, _FIRST_GROWTH
        best, objective, penalty = self.best, self.objective, self.objective.penalty
        if penalty is None:
            step = self.model.solve(best.gradient)
            np.negative(step, out=step)
            if (
                objective.compares_outputs
            ):  # with l2 alone, the optimum sums to zero over the classes
                table = objective.table(step)
                table -= table.mean(axis=0)
            change = 0.0
        else:
            if (held := self.model.standin.held) is not None:
                pinned = (np.where(held, best.x, end) for end in (penalty.lower, penalty.upper))
                penalty = type(penalty)(penalty.l1, *pinned)
            attempts = None if self.exact else _INEXACT_ATTEMPTS
            step, reached = penalty.best_step(best.x, best.gradient, self.model.matrix(), attempts)
            self.exact &= reached
            change = penalty.change(best.x, step)
        self.step, self.decrement = step, -(float(best.gradient @ step) + change)
        self.promise = abs(self.decrement) if np.isfinite(self.decrement) else np.inf
        if not 0 <= self.decrement < np.inf:
            if self.model.pairs or self.model.stretch != 1:
                self.forget()
                return
            self.exact &= self.promise <= best.rounding
            self.step, self.decrement = np.zeros(len(step)), 0.0
        if (held := self.model.standin.held) is not None:
            pulls = objective.subgradient(best)[held]
            self.promise += float(pulls @ (pulls / self.model.standin.diagonal[held]))
        self._shortest_cut = _FIRST_CUT
        most = (
            _LONGEST_PROMISE * (best.value + best.rounding)
            if objective.traits.is_trusted
            else np.inf
        )
        self.length = most / self.decrement if self.decrement > most else 1.0

    def forget(self) -> None:
        """Start again from the stand-in alone."""
        self.model.forget()
        self._plan()

    def _lend(self, factor: float) -> None:
        """Less lent curvature makes longer steps along a slope that has none of its own."""
        lent = self._aliased_curvature * factor
        self._aliased_curvature = min(max(lent, _LEAST_ALIASED), _MOST_ALIASED)

    def slope(self, at: Point, start: Vector, end: Vector) -> float:
        """Along the move from start to end. At the end, it bounds the change in a convex f."""
        move, penalty = end - start, self.objective.penalty
        return float(at.gradient @ move) + (penalty.change(start, move) if penalty else 0)


def _until_kink(penalty: Penalty, x: Vector, step: Vector) -> Vector:
    """The step, cut short exactly where it first meets a bound or a kink of l1."""
    low = np.where((penalty.l1 > 0) & (x >= 0), np.maximum(penalty.lower, 0.0), penalty.lower) - x
    high = np.where((penalty.l1 > 0) & (x <= 0), np.minimum(penalty.upper, 0.0), penalty.upper) - x
    kept = np.clip(step, low, high)
    room = np.divide(kept, step, out=np.ones(len(x)), where=kept != step)
    return np.where(room == room.min(), kept, room.min() * step)
