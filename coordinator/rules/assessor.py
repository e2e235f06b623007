"""Has all agents evaluate a point, and puts it to the stopping test, the prover and the scout."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping, Sequence

from anylag.common.arrays import Vector
from anylag.common.errors import RunError
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.method import Evaluated
from anylag.coordinator.planner import Planner
from anylag.coordinator.rules.scout import Scout
from anylag.coordinator.rules.stopping import Geometry, Look, StoppingTest
from anylag.coordinator.wording import unbounded_in_words
from anylag.optim.objective import Point
from anylag.optim.sums import Query, Sums
from anylag.protocol.rule_messages import Evaluation, Probe
from anylag.runs.problem import Problem
from anylag.runs.result import Status


class Assessor:
    """For each look: `probe` the test's query, let the test `take` the sums, and `assess`."""

    def __init__(
        self,
        planner: Planner,
        problem: Problem,
        safe: Geometry,
        *,
        convex: bool,
        on_model: Callable[[Look], None] = lambda _: None,
    ) -> None:
        """`on_model` is told of each look that the run could report."""
        self._planner, self._outputs, self._on_model = planner, problem.outputs, on_model
        self.test = StoppingTest(planner, problem, safe)
        self.best: Look | None = None
        self.explanation = ""
        self._scout: Scout | None = None
        if problem.space is None:
            objective = problem.objective(planner.convexity)
            self._scout = Scout(objective, planner.workload(), planner.tol, convex=convex)

    def probe(
        self, query: Query, inboxes: Mapping[str, dict[str, Vector]] | None = None
    ) -> Dialogue[tuple[Sums, float]]:
        """All agents' sums, and their largest residual."""
        planner, serial = self._planner, next(self._planner.serials)
        evaluations = yield from planner.ask(
            lambda _, name: Probe(query, inboxes[name] if inboxes else None, serial=serial),
            Evaluation,
        )
        for name, evaluation in zip(planner.names, evaluations, strict=True):
            if not evaluation.sums.has_sizes(query.answer_sizes(self._outputs)):
                raise RunError(f"{name} sent sums of the wrong shape.")
        sums = functools.reduce(operator.add, (evaluation.sums for evaluation in evaluations))
        return sums, max(evaluation.residual for evaluation in evaluations)

    def assess(
        self,
        point: Point,
        iterates: Sequence[Vector],
        updates: int,
        *,
        last: bool,
        residual: float | None = None,
        at_rest: bool = False,
    ) -> Dialogue[Look]:
        if solver := self.test.prover(point):
            while not solver.verdict:
                solver.tell((yield from self._sums(solver.query)))
        look = self.test.judge(point, iterates, residual, updates, at_rest=at_rest)
        if scout := self._scout:
            scout.note(point)
            if scout.due(look, last=last):
                if updates:  # time may be up before the scout is back, so no estimate stands yet
                    self._keep(look if look.proven else dataclasses.replace(look, gap=None))
                yield from scout.explore(self._sums, ends=look.converged or look.settled)
            look = scout.amend(look)
        # Before any update, the average is only the start, and no model.
        if updates or look.converged or look.settled:
            self._keep(look)
        return look

    def ending(self, look: Look) -> Status | None:
        if self._scout and (far := self._scout.runs_off_to) is not None:
            self.explanation = unbounded_in_words(far)
            return "diverged"
        return "converged" if look.converged else None

    def take_way_out(self) -> Vector | None:
        """A point below the saddle at which the agents have come to rest."""
        way_out = self._scout.take_way_out() if self._scout else None
        if way_out is not None:
            self._planner.log.say("The agents had stopped at a saddle, and start again below it.")
        return way_out

    def reported(self, latest: Evaluated, status: Status) -> Evaluated:
        best = latest if status in ("converged", "fixed-point") else self.best or latest
        return self._scout.disclaim(best) if self._scout else best

    def _keep(self, look: Look) -> None:
        self._on_model(look)
        if self.best is None or look.objective <= self.best.objective:
            self.best = look

    def _sums(self, query: Query) -> Dialogue[Sums]:
        return (yield from self.probe(query))[0]
