"""How far the average iterate is from the optimum: proven where possible, estimated elsewhere."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.metric import Dense, Diagonal, Metric
from anylag.optim.rule import Network
from anylag.protocol.messages import Evaluation
from anylag.runs.problem import Problem
from anylag.shards import ColumnStatistics

_CAUTION = 100.0
_UNSEEN_CURVATURE = 1e-8
_SHORTEST_SECANT = 1e-10
_CONFIRMATION = 1.5
_FIXED_POINT_TOLERANCES = 10


@dataclass(frozen=True)
class Geometry:
    """A metric, and what follows from it."""

    metric: Metric
    network: Network
    steps: Vector
    rate: float

    @property
    def smoothness(self) -> float:
        return self.network.joint_smoothness or float(self.network.smoothness.sum())


@dataclass(frozen=True)
class Reading:
    problem: Problem
    agents: tuple[str, ...]
    """Whose rows the objective is on."""
    x: Vector
    objective: float
    gap: float
    proven: bool
    disagreement: float
    """max ‖x_i − x̄‖."""
    converged: bool
    settled: bool
    """Whether the iterates are at the rule's own fixed point."""
    shortfall: float
    """The factor by which the error has yet to shrink before the run ends."""


class Gauge:
    def __init__(
        self,
        problem: Problem,
        columns: ColumnStatistics | None,
        agents: tuple[str, ...],
        safe: Geometry,
        tol: float,
    ) -> None:
        self._problem, self._agents, self._safe, self._tol = problem, agents, safe, tol
        self._flattest = _flattest_column(problem, columns, safe.metric) if columns else math.inf
        self._penalty = problem.penalty()
        self._last: tuple[Vector, Vector] | None = None
        self._secants: deque[tuple[Vector, float]] = deque(maxlen=3)
        self._passed_at: int | None = None

    def average(self, points: Sequence[Vector]) -> Vector:
        """Exact wherever all agents agree, so that zeros and bounds are kept."""
        x = points[0] + sum(point - points[0] for point in points) / len(points)
        return self._penalty.clip(x) if self._penalty else x

    def read(
        self,
        x: Vector,
        points: Sequence[Vector],
        evaluations: Sequence[Evaluation],
        current: Geometry,
        updates: int,
        *,
        audited: bool,
    ) -> Reading:
        """`audited` says that the evaluations hold the residual of a synchronous update."""
        objective = math.fsum(evaluation.value for evaluation in evaluations)
        gradient = sum((e.gradient for e in evaluations), np.zeros(len(x)))
        self._note_secant(x, gradient)
        if self._penalty:
            objective += self._penalty.value(x)
            gradient = self._penalty.least_subgradient(x, gradient)
        bound = self._proven_gap(gradient)
        gap = self._estimated_gap(gradient, current) if bound is None else bound
        # In the objective's units: what an agent would lose at most, were x̄ the optimum.
        spread = current.smoothness / 2 * max(current.metric.norm_squared(p - x) for p in points)
        shortfall = max(gap, spread) / self._tol
        if self._problem.space:
            gap = min(gap, objective)  # no loss is negative, so neither is f*
        converged = max(gap, spread) <= self._tol
        if bound is None and not self._problem.l2:
            converged = self._confirmed(converged, updates)
        settled = False
        if audited:
            residual = max(evaluation.residual for evaluation in evaluations)
            excess = residual / self._contraction(current) / (_FIXED_POINT_TOLERANCES * self._tol)
            settled, shortfall = excess <= 1, min(shortfall, excess * excess)
        disagreement = max(float(np.linalg.norm(point - x)) for point in points)
        proven = bound is not None
        return Reading(
            self._problem,
            self._agents,
            x,
            objective,
            gap,
            proven,
            disagreement,
            converged,
            settled,
            shortfall,
        )

    def _proven_gap(self, subgradient: Vector) -> float | None:
        """f − f* ≤ ‖s‖²/(2μ), in any norm in which f is μ-strongly convex."""
        problem, metric = self._problem, self._safe.metric
        convexity = float(self._safe.network.convexity.sum())
        if problem.loss == "squared" and isinstance(metric, Dense) and not metric.ridged:
            convexity = max(convexity, 1 - metric.blur)  # P is the Hessian itself
        bounds = []
        if convexity > 0:
            bounds.append(float(subgradient @ metric.solve(subgradient)) / (2 * convexity))
        if problem.l2 and not problem.intercept:
            bounds.append(float(subgradient @ subgradient) / (2 * problem.l2))
        return min(bounds, default=None)

    def _estimated_gap(self, subgradient: Vector, current: Geometry) -> float:
        """The same formula, with a small fraction of the least curvature seen on the way."""
        decrement = float(subgradient @ current.metric.solve(subgradient))
        estimate = decrement / (2 * self._cautious_curvature(current))
        if self._problem.l2:
            estimate = max(estimate, float(subgradient @ subgradient) / (2 * self._problem.l2))
        return estimate

    def _confirmed(self, passes: bool, updates: int) -> bool:
        """With no l2, a flat direction can hide behind steep ones, until those have settled."""
        if not passes:
            self._passed_at = None
        elif self._passed_at is None:
            self._passed_at = updates
        else:
            return updates >= _CONFIRMATION * self._passed_at
        return False

    def _contraction(self, current: Geometry) -> float:
        """1 − ρ: the distance to the fixed point is at most the residual over this."""
        if current.rate < 1:
            return 1 - current.rate
        steps = current.steps
        return min(1.0, float(steps.min()) * self._cautious_curvature(current) / len(steps))

    def _cautious_curvature(self, current: Geometry) -> float:
        seen = (rise / current.metric.norm_squared(move) for move, rise in self._secants)
        least = min(seen, default=_UNSEEN_CURVATURE * current.smoothness)
        return min(least, self._flattest) / _CAUTION

    def _note_secant(self, x: Vector, gradient: Vector) -> None:
        if self._last:
            move = x - self._last[0]
            rise = float(move @ (gradient - self._last[1]))
            if rise > 0 and move @ move > _SHORTEST_SECANT**2 * (x @ x):
                self._secants.append((move, rise))
        self._last = x, gradient


def _flattest_column(problem: Problem, columns: ColumnStatistics, metric: Metric) -> float:
    """A curvature that some direction is sure to be below, though no iterate may have tried it.

    A tiny column is such a direction, and so is a nearly constant one against the intercept. A
    dense metric has straightened both out.
    """
    if isinstance(metric, Dense):
        return math.inf
    low, high = (
        (end - problem.centre) / problem.divisor for end in (columns.minimum, columns.maximum)
    )
    middle = (low + high) / 2 * problem.intercept
    reach = np.maximum(high - middle, middle - low)
    rise = problem.loss_function().max_curvature * reach**2 + problem.l2
    scale = metric.diagonal if isinstance(metric, Diagonal) else np.ones(problem.width + 1)
    curvatures = rise / (scale[: problem.width] + middle**2 * scale[-1])
    return float(curvatures[curvatures > 0].min(initial=math.inf))
