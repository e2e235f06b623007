"""The rounds that test a verdict on users' own costs, of which only gradients tell the truth.

The solver's model can be wrong by any factor where a cost is linear, flat or not convex. So the
curvature is measured afresh, and the cost is tried along the lines where it might still fall.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from anylag.common.arrays import EPSILON, Vector
from anylag.optim.newton.differences import MOST_DIRECTIONS, Differences, measure
from anylag.optim.newton.solver import Newton
from anylag.optim.objective import Point
from anylag.optim.shape import NOISE, size_of_terms
from anylag.optim.sums import Query, Sums

T = TypeVar("T")
_Rounds = Generator[tuple[Query, ...], Sequence[Sums], T]

MOST_QUERIES = MOST_DIRECTIONS + 1
_FAR, _FAR_ROUNDS = 1e6, 10
_DROWNED = 1e-3  # of the slope or the fall: the rounding at which it cannot be followed further
_FRUITLESS = 3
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

    def solve(self) -> _Rounds[None]:
        """All the solver's rounds, each with its review."""
        while self._solver.verdict is None:
            (sums,) = yield (self._solver.query,)
            self._solver.tell(sums)
            yield from self.review()

    def review(self) -> _Rounds[None]:
        solver = self._solver
        if solver.objective.loss or solver.verdict == "unbounded":
            return
        if (solver.verdict or solver.rounds % _FAR_ROUNDS == 0) and (yield from self._runs_off()):
            solver.verdict = "unbounded"
        elif solver.verdict:
            yield from self._test_the_verdict()

    def _runs_off(self) -> _Rounds[bool]:
        """Whether the cost still falls, so far out that rounding is about to hide its slope."""
        solver = self._solver
        best, behind = solver.descent.best, solver.descent.shape.behind
        way, fall = best.x - behind.x, behind.value - best.value
        if np.abs(way).max() < _FAR or fall <= solver.tol / _DROWNED:
            return False
        shaken = best.x * (1 + 4 * EPSILON * np.random.default_rng(0).uniform(-1, 1, len(way)))
        near, ahead = yield from self._evaluate([shaken, best.x + way])
        if not math.isfinite(near.value):
            return False
        blur = float(np.linalg.norm(near.gradient - best.gradient) * np.linalg.norm(way))
        falls_on = ahead.value <= best.value - fall / 2
        return abs(near.value - best.value) > _DROWNED * fall or (
            falls_on and (blur > _DROWNED * fall or solver.verdict == "stuck")
        )

    def _test_the_verdict(self) -> _Rounds[None]:
        solver, descent = self._solver, self._solver.descent
        best, slope = descent.best, solver.objective.subgradient(descent.best)
        self._fruitless = self._fruitless + 1 if best.value >= self._level - solver.tol else 0
        self._level = best.value
        seeds = [slope, descent.step, descent.model.standin.most_concave]
        curvature = yield from measure(
            solver.objective, best, solver.tol, seeds, thorough=not descent.model.standin.blocks
        )
        searches = list(self._searches(curvature, slope)) if curvature else []
        lower = yield from self._run_together(searches)
        if lower and (self._fruitless < _FRUITLESS or lower.from_saddle):
            self.left_saddle |= lower.from_saddle
            solver.resume(lower.point.x)
        elif solver.verdict == "proven" and descent.shape.convex:
            return
        elif curvature and curvature.is_steep(slope, solver.tol):
            solver.verdict = "stuck"
        elif solver.verdict == "proven":
            solver.verdict = "estimated"

    def _searches(self, curvature: Differences, slope: Vector) -> Iterator[_Search]:
        solver = self._solver
        weakest, bend = curvature.weakest()
        yield from (self._along_curve(side * weakest, bend) for side in (1, -1))
        if solver.verdict != "proven":
            yield from map(self._along_slope, curvature.descents(slope))
            yield self._along_drift()

    def _along_slope(self, step: Vector) -> _Search:
        """Go as far as the slope needs to gain a tolerance. If it turns before, none is there."""
        solver, best = self._solver, self._solver.descent.best
        promise = -float(solver.objective.subgradient(best) @ step)
        if not promise > EPSILON**2 * solver.tol:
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

    def _run_together(self, searches: Sequence[_Search]) -> _Rounds[_Lower | None]:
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

    def _evaluate(self, points: Sequence[Vector]) -> _Rounds[list[Point]]:
        objective = self._solver.objective
        if objective.penalty:
            points = [objective.penalty.clip(x) for x in points]
        answers = yield tuple(Query(x, is_trial=True) for x in points)
        return list(map(objective.point, points, answers))
