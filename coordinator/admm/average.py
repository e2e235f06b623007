"""Judges a run of rows, or of smooth costs, by evaluating the agents' average on all of them."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from anylag.common.arrays import Vector
from anylag.coordinator.admm.judge import Judge, Judgement
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.method import Evaluated
from anylag.coordinator.planner import Planner
from anylag.coordinator.rules.assessor import Assessor
from anylag.coordinator.rules.stopping import Geometry
from anylag.optim.admm.coordinates import Coordinates
from anylag.optim.admm.local import whole_vector
from anylag.optim.sums import Sums
from anylag.protocol.admm_messages import LatestUpdate
from anylag.runs.problem import Problem
from anylag.runs.result import Status

_MOST_RETREATS = 30


class AverageJudge(Judge):
    def __init__(
        self, planner: Planner, problem: Problem, coordinates: Coordinates, *, convex: bool
    ) -> None:
        self._planner, self._problem, self._coordinates = planner, problem, coordinates
        self._penalty = problem.penalty()
        self.held = dict.fromkeys(planner.names, (whole_vector(problem.dimension),))
        self.longest_look = planner.settings.lost_after
        # For rows, the metric is about the Hessian itself.
        smoothness = 1.0 if problem.space else planner.workload().smoothness or 0.0
        self._geometry = Geometry(coordinates.metric, smoothness)
        self._assessor = Assessor(planner, problem, self._geometry, convex=convex)

    def look(self, updates: Sequence[LatestUpdate], *, last: bool) -> Dialogue[Judgement]:
        assessor, iterates = self._assessor, [update.terms for update in updates]
        weights = [update.weights for update in updates]
        for vectors in iterates, weights:
            self._planner.check_sizes(vectors, self._problem.dimension)
        x, sums = yield from self._evaluate(self._average(iterates))
        # The weights follow the costs' curvature, so they stand in where no bound is known.
        # Where classes are separated, they alone show that it has vanished.
        smoothness = math.fsum(weight[0] for weight in weights)
        if not (assessor.best and any(f.kind == "separated" for f in assessor.best.findings)):
            smoothness = max(smoothness, self._geometry.smoothness)
        geometry = dataclasses.replace(self._geometry, smoothness=smoothness)
        look = yield from assessor.assess(
            assessor.test.take(x, sums, geometry),
            iterates,
            sum(update.counters.updates for update in updates),
            last=last,
            at_rest=all(update.is_at_rest for update in updates),
        )
        ending, self.explanation = assessor.ending(look), assessor.explanation
        return look, ending

    def take_way_out(self) -> Vector | None:
        return self._assessor.take_way_out()

    def reported(self, latest: Evaluated, status: Status) -> Evaluated:
        return self._assessor.reported(latest, status)

    def _average(self, iterates: Sequence[Vector]) -> Vector:
        """With each zero or bound that any agent has reached.

        Where the penalty holds a coefficient at the optimum, some agent's share of it holds that
        agent exactly there. The others may only come ever closer.
        """
        x = self._assessor.test.average(iterates)
        if penalty := self._penalty:
            for iterate in iterates:
                x = np.where(penalty.is_free(iterate), x, penalty.clip(iterate))
        return x

    def _evaluate(self, x: Vector) -> Dialogue[tuple[Vector, Sums]]:
        """Early on, one agent's rows may overflow at the others' average. It is then drawn in."""
        assessor = self._assessor
        safe = assessor.best.x if assessor.best else self._coordinates.origin
        for _ in range(_MOST_RETREATS):
            query = dataclasses.replace(assessor.test.query(x), is_trial=True)
            sums, _ = yield from assessor.probe(query)
            if not sums.undefined and np.abs(sums.gradient).max() < 1e140:
                return x, sums
            x = safe + (x - safe) / 4
        return safe, (yield from assessor.probe(assessor.test.query(safe)))[0]
