"""How far the average iterate is from the optimum: proven where possible, estimated elsewhere."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import EPSILON, Vector
from anylag.common.errors import Diverged
from anylag.coordinator.method import Evaluated
from anylag.coordinator.planner import Planner
from anylag.optim.duality import attainable, gap_above, has_tangent_gap, tangent_gap
from anylag.optim.findings import NOISY, perfect_separation
from anylag.optim.metric import Dense, Diagonal, Metric
from anylag.optim.newton.solver import Newton
from anylag.optim.objective import Point
from anylag.optim.rules.rule import Network
from anylag.optim.sums import Query, Sums
from anylag.runs.problem import Problem
from anylag.shards import ColumnStatistics

_CAUTION = 100.0
_UNSEEN_CURVATURE = 1e-8
_SHORTEST_SECANT = 1e-10
_CONFIRMATION = 1.5
_FIXED_POINT_TOLERANCES = 10
_ROUNDING_IN_X = 16 * EPSILON
_NEAR = 1e3  # in tolerances


@dataclass(frozen=True)
class Geometry:
    """A metric, and the objective's curvature in it."""

    metric: Metric
    smoothness: float
    convexity: float = 0.0


@dataclass(frozen=True, kw_only=True)
class RuleGeometry(Geometry):
    """With the steps that follow from it."""

    network: Network
    steps: Vector
    rate: float


@dataclass(frozen=True)
class Look(Evaluated):
    """The average iterate, evaluated."""

    converged: bool
    settled: bool
    """Whether the iterates are at the rule's own fixed point."""
    shortfall: float
    """The factor by which the error has yet to shrink before the run ends."""
    spread: float
    """The disagreement, in the objective's units."""


class StoppingTest:
    """For each look: `query`, `take` the sums, run the `prover` if there is one, and `judge`."""

    _current: Geometry

    def __init__(self, planner: Planner, problem: Problem, safe: Geometry) -> None:
        self._planner, self._problem, self._safe = planner, problem, safe
        self._objective = problem.objective(planner.convexity)
        self._tangent = has_tangent_gap(self._objective)
        columns = planner.columns
        self._flattest = _flattest_column(problem, columns, safe.metric) if columns else math.inf
        self._lower = 0.0 if problem.space else -math.inf
        """A proven lower bound on f*."""
        self._bounded = False
        """Whether that bound is more than that no loss is negative."""
        self._solver: Newton | None = None
        self._last: Point | None = None
        self._secants: deque[tuple[Vector, float]] = deque(maxlen=3)
        self._passed_at: int | None = None
        self._level = self._is_noisy = False

    def average(self, points: Sequence[Vector]) -> Vector:
        """Exact wherever all agents agree, so that zeros and bounds are kept."""
        x = points[0] + sum(point - points[0] for point in points) / len(points)
        return self._objective.penalty.clip(x) if self._objective.penalty else x

    def query(self, x: Vector) -> Query:
        return Query(x, coupling=self._tangent and self._problem.intercept)

    def take(self, x: Vector, sums: Sums, current: Geometry) -> Point:
        point, self._current = self._objective.point(x, sums), current
        if not math.isfinite(point.value + float(point.gradient @ point.gradient)):
            raise Diverged("The objective grew without bound at agents' average iterate.")
        self._note_secant(point)
        self._is_noisy |= point.noise > 0
        if self._is_noisy:  # a bound would rest on a gradient that is not the true one
            self._lower, self._bounded = -math.inf, False
            return point
        gap = min(
            tangent_gap(self._objective, point, sums.parts.get("coupling"))
            if self._tangent
            else math.inf,
            self._convexity_gap(self._objective.subgradient(point)),
        )
        self._bounded |= math.isfinite(gap) and (self._tangent or gap < point.value)
        # A user's values may be noisy, so each of their points stands on its own gradient.
        lower = point.value - point.rounding - gap
        self._lower = max(self._lower, lower) if self._problem.space else lower
        return point

    def prover(self, point: Point) -> Newton | None:
        """A few of newton's rounds bound f*, once only the proof seems to be missing.

        They send Hessians, so only a run that shares a dense metric anyway may use them.
        """
        tol, current = attainable(self._planner.tol, point), self._current
        if self._solver or not isinstance(self._safe.metric, Dense):
            return None
        gap, subgradient = gap_above(self._lower, point), self._objective.subgradient(point)
        if gap <= tol:
            return None
        flat = float(subgradient @ current.metric.solve(subgradient)) <= tol
        cautious = self._estimate(subgradient, with_l2=False) <= tol
        if not ((flat and self._level) or (cautious and not (self._tangent and gap < _NEAR * tol))):
            return None
        self._solver = Newton(self._objective, self._planner.workload(), self._planner.tol, point.x)
        return self._solver

    def judge(
        self,
        point: Point,
        iterates: Sequence[Vector],
        residual: float | None,
        updates: int,
        *,
        at_rest: bool,
    ) -> Look:
        """`residual` is the longest move of one synchronous update, for a test of a fixed point.

        Agents that are `at_rest` would show nothing new in further updates.
        """
        metric, solver, x = self._current.metric, self._solver, point.x
        tol = max(attainable(self._planner.tol, point), solver.tol if solver else 0.0)
        gap, proven = self._gap(point, tol)
        # In the objective's units: what an agent would lose at most, were x̄ the optimum.
        spread = self._current.smoothness / 2 * max(metric.norm_squared(p - x) for p in iterates)
        shortfall = max(gap, spread) / tol
        converged = shortfall <= 1
        if not (proven or solver):
            converged = self._confirmed(converged, updates) or (converged and at_rest)
            converged &= not isinstance(metric, Dense)
        settled = False
        if residual is not None:
            current = self._current
            assert isinstance(current, RuleGeometry)
            allowed = _FIXED_POINT_TOLERANCES * tol * self._contraction(current)
            noise = _ROUNDING_IN_X * math.sqrt(max(map(metric.norm_squared, iterates)))
            excess = residual / max(allowed, noise * self._moves_every_column(current), 1e-300)
            settled, shortfall = excess <= 1, min(shortfall, excess * excess)
        if not proven and self._problem.space:
            gap = min(gap, point.value)  # no loss is negative, so neither is f*
        finding = solver.finding if solver else None
        finding = finding or perfect_separation(self._objective, point, np.ones(1))
        return Look(
            self._problem,
            self._planner.names,
            x,
            point.value,
            gap if math.isfinite(gap) else None,
            proven,
            tol,
            tuple(filter(None, (finding, NOISY if self._is_noisy else None))),
            max(float(np.linalg.norm(iterate - x)) for iterate in iterates),
            converged,
            settled,
            shortfall,
            spread,
        )

    def _gap(self, point: Point, tol: float) -> tuple[float, bool]:
        solver = self._solver
        lower = max(self._lower, solver.lower if solver else -math.inf)
        bound = gap_above(lower, point)
        if solver and solver.verdict == "estimated" and bound > tol:
            return max(point.value - solver.descent.best.value, 0.0) + point.rounding, False
        if solver or self._bounded or bound <= tol:
            return bound, True
        subgradient = self._objective.subgradient(point)
        if point.noise:  # along the subgradient, or along any direction if that is 0
            subgradient = subgradient if subgradient.any() else np.full(len(point.x), 1e-150)
            subgradient = subgradient * (1 + point.noise / float(np.linalg.norm(subgradient)))
            return min(self._estimate(subgradient), self._convexity_gap(subgradient)), False
        return self._estimate(subgradient), False

    def _convexity_gap(self, subgradient: Vector) -> float:
        """f − f* ≤ ‖s‖²/(2μ), in any norm in which f is μ-strongly convex."""
        metric, convexity = self._safe.metric, self._safe.convexity
        if self._problem.traits.quadratic and isinstance(metric, Dense) and not metric.ridged:
            convexity = max(convexity, 1 - metric.blur)  # P is the Hessian itself
        if convexity <= 0:
            return math.inf
        return float(subgradient @ metric.solve(subgradient)) / (2 * convexity)

    def _estimate(self, subgradient: Vector, *, with_l2: bool = True) -> float:
        """The same formula, with a small fraction of the least curvature seen on the way."""
        decrement = float(subgradient @ self._current.metric.solve(subgradient))
        estimate = decrement / (2 * self._cautious_curvature())
        if self._problem.l2 and with_l2:
            estimate = max(estimate, float(subgradient @ subgradient) / (2 * self._problem.l2))
        return estimate

    def _confirmed(self, passes: bool, updates: int) -> bool:
        """A flat direction can hide behind steep ones, until those have settled."""
        if not passes:
            self._passed_at = None
        elif self._passed_at is None:
            self._passed_at = updates
        else:
            return updates >= _CONFIRMATION * self._passed_at
        return False

    def _contraction(self, current: RuleGeometry) -> float:
        """1 − ρ: the distance to the fixed point is at most the residual over this."""
        if current.rate < 1:
            return 1 - current.rate
        curvature = max(self._cautious_curvature(), current.convexity)
        return min(1.0, float(current.steps.min()) * curvature / len(current.steps))

    def _moves_every_column(self, current: RuleGeometry) -> bool:
        """If a step along the flattest column is lost in rounding, standing still shows nothing."""
        return float(current.steps.min()) * self._flattest > math.sqrt(EPSILON)

    def _cautious_curvature(self) -> float:
        current = self._current
        seen = (rise / current.metric.norm_squared(move) for move, rise in self._secants)
        least = min(seen, default=_UNSEEN_CURVATURE * current.smoothness)
        return min(least, self._flattest) / _CAUTION

    def _note_secant(self, point: Point) -> None:
        if last := self._last:
            move = point.x - last.x
            rise = float(move @ (point.gradient - last.gradient))
            blur = 2 * (point.noise + last.noise) * float(np.linalg.norm(move))
            if rise > blur and move @ move > _SHORTEST_SECANT**2 * (point.x @ point.x):
                self._secants.append((move, rise))
            self._level = abs(point.value - last.value) <= attainable(self._planner.tol, point)
        self._last = point


def _flattest_column(problem: Problem, columns: ColumnStatistics, metric: Metric) -> float:
    """A curvature that some direction is sure to be below, though no iterate may have tried it.

    A tiny column is such a direction, and so is a nearly constant one against the intercept. A
    dense metric has straightened both out. Without a bound on the rows' curvature, none is sure.
    """
    fitted = problem.fitted
    if isinstance(metric, Dense) or math.isinf(fitted.family.max_curvature):
        return math.inf
    low, high = (
        (end - fitted.centre) / fitted.divisor for end in (columns.minimum, columns.maximum)
    )
    middle = (low + high) / 2 * problem.intercept
    reach = np.maximum(high - middle, middle - low)
    rise = fitted.family.max_curvature * reach**2 + problem.l2
    scale = metric.diagonal if isinstance(metric, Diagonal) else np.ones(problem.width + 1)
    curvatures = rise / (scale[: problem.width] + middle**2 * scale[-1])
    return float(curvatures[curvatures > 0].min(initial=math.inf))
