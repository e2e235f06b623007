"""The rounds that test a verdict on users' own costs, of which only gradients tell the truth.

The solver's model can be wrong by any factor where a cost is linear, flat or not convex. So the
curvature is measured afresh, and the cost is tried along the lines where it might still fall.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import EPSILON, Vector
from anylag.optim.newton.differences import DIRECTIONS_IN_A_ROUND, Differences, Stencil
from anylag.optim.newton.solver import Newton
from anylag.optim.objective import Point
from anylag.optim.shape import FAR, NOISE, size_of_terms
from anylag.optim.sums import Query, Rounds

MOST_QUERIES = DIRECTIONS_IN_A_ROUND + 1
_FAR_ROUNDS = 10
_DROWNED = 1e-3  # of the slope or the fall: the rounding at which it cannot be followed further
_FRUITLESS = 3
_SECOND_LOOKS = ((100.0, 1.0), (0.0, 100.0))  # clear of a kink, and long enough for noise
_SLOPE_RUNG, _CURVE_RUNG, _CURVE_RUNGS = 1e4, 30.0, 4
_DRIFT, _LEVEL = 0.05, 10.0  # of x, and in tolerances


@dataclass(frozen=True)
class _Lower:
    point: Point
    from_saddle: bool = False


_Search = Generator[Vector, Point, _Lower | None]


class Probe:
    """After each of the solver's rounds, run `review`. It may change or withdraw the verdict."""

    def __init__(self, solver: Newton) -> None:
        self._solver = solver
        self.left_saddle = False
        self._level, self._fruitless = math.inf, 0
        self._behind: Point | None = None

    def solve(self) -> Rounds[None]:
        """All the solver's rounds, each with its review."""
        while self._solver.verdict is None:
            (sums,) = yield (self._solver.query,)
            self._solver.tell(sums)
            yield from self.review()

    def review(self) -> Rounds[None]:
        solver = self._solver
        if solver.objective.traits.is_trusted or solver.verdict == "unbounded":
            return
        behind, self._behind = self._behind, solver.descent.shape.behind
        due = solver.verdict or behind is not self._behind or solver.rounds % _FAR_ROUNDS == 0
        if due and (yield from self._runs_off()):
            solver.verdict = "unbounded"
        elif solver.verdict:
            yield from self._test_the_verdict()

    def _runs_off(self) -> Rounds[bool]:
        """Whether the cost still falls, so far out that rounding is about to hide its slope."""
        solver = self._solver
        best, behind = solver.descent.best, solver.descent.shape.behind
        way, fall = best.x - behind.x, behind.value - best.value
        distance = float(np.linalg.norm(way))
        rounding = solver.descent.shape.rounding_along(best, way)
        if distance < FAR or fall <= max(solver.tol / _DROWNED, rounding):
            return False
        shaken = best.x * (1 + 4 * EPSILON * np.random.default_rng(0).uniform(-1, 1, len(way)))
        near, ahead = yield from self._evaluate([shaken, best.x + way])
        if not math.isfinite(near.value):
            return False
        blur = float(np.linalg.norm(near.gradient - best.gradient)) * distance
        falls_on = ahead.value <= best.value - fall / 2
        return abs(near.value - best.value) > _DROWNED * fall or (
            falls_on and (blur > _DROWNED * fall or solver.verdict == "stuck")
        )

    def _test_the_verdict(self) -> Rounds[None]:
        solver, descent = self._solver, self._solver.descent
        best, slope = descent.best, solver.objective.subgradient(descent.best)
        self._fruitless = self._fruitless + 1 if best.value >= self._level - solver.tol else 0
        self._level = best.value
        stencil = self._stencil(slope)
        curvature = latest = yield from stencil.measure()
        searches = list(self._searches(curvature, slope)) if curvature else []
        lower = yield from self._run_together(searches)
        for aside, stretch in _SECOND_LOOKS:
            if not lower and latest and latest.is_lopsided:
                latest = yield from stencil.measure(aside, stretch)
                lower = yield from self._run_together(self._both_ways(latest) if latest else [])
        if lower and (self._fruitless < _FRUITLESS or lower.from_saddle):
            self.left_saddle |= lower.from_saddle
            solver.resume(lower.point.x)
        elif solver.verdict == "proven" and descent.shape.convex:
            return
        elif curvature and curvature.is_steep(slope, solver.tol):
            solver.verdict = "stuck"
        elif solver.verdict == "proven":
            solver.verdict = "estimated"

    def _stencil(self, slope: Vector) -> Stencil:
        """A cost that took many rounds is ill-conditioned, and gets as many directions."""
        solver, descent = self._solver, self._solver.descent
        standin = descent.model.standin
        seeds = [v for v in (slope, descent.step, standin.most_concave) if v is not None]
        directions = max(DIRECTIONS_IN_A_ROUND, solver.rounds)
        if standin.blocks and len(slope) > directions:
            directions = len(seeds) + 1  # the user's Hessian has shown where to look
        return Stencil(solver.objective, descent.best, solver.tol, directions, seeds)

    def _searches(self, curvature: Differences, slope: Vector) -> Iterator[_Search]:
        yield from self._both_ways(curvature)
        if self._solver.verdict != "proven":
            yield from map(self._along_slope, curvature.descents(slope))
            yield self._along_drift()

    def _both_ways(self, curvature: Differences) -> list[_Search]:
        weakest, bend = curvature.weakest()
        return [self._along_curve(side * weakest, bend) for side in (1, -1)]

    def _along_slope(self, step: Vector) -> _Search:
        """Go as far as the slope needs to gain a tolerance. If it turns before, none is there."""
        solver, best = self._solver, self._solver.descent.best
        promise = -float(solver.objective.subgradient(best) @ step)
        rounding = solver.descent.shape.rounding_along(best, step)
        if not promise > max(rounding, EPSILON**2 * solver.tol):
            return None
        length, enough = 1.0, solver.tol / promise
        while True:
            point = yield best.x + min(length, enough) * step
            before, after = (solver.descent.slope(at, best.x, point.x) for at in (best, point))
            # Far out, a slope that has grown is rounding. Near by, it is for `_along_curve`.
            persists = 2 * before < after <= before / 2
            if not (persists and point.value <= best.value + NOISE * size_of_terms(best)):
                return None
            if length >= enough:
                return _Lower(point)
            length *= _SLOPE_RUNG

    def _along_curve(self, step: Vector, bend: float) -> _Search:
        """`bend` is the curvature along the step if that is clearly negative, and otherwise 0."""
        solver, descent = self._solver, self._solver.descent
        best, lower, length = descent.best, None, 1.0
        for rung in range(_CURVE_RUNGS):
            length *= _CURVE_RUNG
            point = yield best.x + length * step
            descent.shape.compare(best, point)
            before, after = (descent.slope(at, best.x, point.x) for at in (best, point))
            fall, sag = best.value - point.value, before - after
            if not (sag > 0 and fall > -point.rounding):
                break
            if bend < 0 and not rung and 0.5 < sag / (-bend * length**2) < 2:
                descent.shape.convex = False  # noise would not give one curvature at two lengths
            if fall > solver.tol + point.rounding:
                lower = _Lower(point, from_saddle=True)
                if not descent.shape.convex:
                    break
        return None if descent.shape.convex else lower

    def _along_drift(self) -> _Search:
        """If x kept moving after the objective had settled, look for a rise beyond it."""
        solver, best = self._solver, self._solver.descent.best
        drift = best.x - (best.x if solver.settled_x is None else solver.settled_x)
        if (np.abs(drift) > _DRIFT * np.maximum(np.abs(best.x), 1.0)).any():
            point = yield (x := best.x + 3 * drift)
            unhindered = np.array_equal(point.x, x)
            solver.levels_off = unhindered and point.value <= best.value + _LEVEL * solver.tol
        return None

    def _run_together(self, searches: Sequence[_Search]) -> Rounds[_Lower | None]:
        """The searches share their rounds. Returns the lowest point that any has found."""
        found: list[_Lower] = []
        asked = {search: x for search in searches if (x := next(search, None)) is not None}
        while asked:
            answers = yield from self._evaluate(list(asked.values()))
            for search, answer in zip(list(asked), answers, strict=True):
                try:
                    asked[search] = search.send(answer)
                except StopIteration as done:
                    del asked[search]
                    found += [done.value] if done.value else []
        return min(found, key=lambda lower: lower.point.value, default=None)

    def _evaluate(self, points: Sequence[Vector]) -> Rounds[list[Point]]:
        objective = self._solver.objective
        if objective.penalty:
            points = [objective.penalty.clip(x) for x in points]
        answers = yield tuple(Query(x, is_trial=True) for x in points)
        return list(map(objective.point, points, answers))
