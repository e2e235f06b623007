"""The coordinator's side of admm: say which names go on which link, and then only look."""

from collections.abc import Collection, Mapping
from typing import Any

from anylag.common.arrays import Vector
from anylag.coordinator.admm.average import AverageJudge
from anylag.coordinator.admm.coordinates import measure_coordinates
from anylag.coordinator.admm.coupled import CoupledJudge
from anylag.coordinator.admm.judge import Judge
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.layout import Layout, lay_out
from anylag.coordinator.method import CoordinatorSide, Evaluated, MethodReport
from anylag.optim.metric import MetricKind
from anylag.protocol.admm_messages import AdmmPlan, LatestUpdate
from anylag.protocol.messages import Hello
from anylag.protocol.rule_messages import Poll
from anylag.runs.problem import Problem
from anylag.runs.result import Status, Theory, TracePoint
from anylag.topologies.graph import Edge, Graph
from anylag.topologies.routes import route_names

_LOOK_SHARE = 0.04
"""Of the time so far, so that a run ends soon after it could, and looks are few."""
_SHORTEST_WAIT, _LONGEST_WAIT = 0.01, 0.5
_LOOK_SPACING = 5  # in durations of a look


class AdmmSide(CoordinatorSide):
    _judge: Judge | None = None
    _metric: MetricKind | None = None
    _is_guarded = False
    _last_look_seconds = 0.0

    def lay_out(self, graph: Graph, hellos: Mapping[str, Hello], dead: frozenset[Edge]) -> Layout:
        return lay_out(graph, graph, hellos, dead)

    def solve(self, problem: Problem, start: Vector | None) -> Dialogue[Status]:
        """The agents go on from their own state, so `start` is not needed."""
        planner = self.planner
        assert planner.layout is not None
        judge: Judge
        shared: dict[str, Any] = {}
        if problem.couplings:
            judge = CoupledJudge(planner, problem)
        else:
            coordinates, entries = yield from measure_coordinates(planner, problem)
            judge = AverageJudge(planner, problem, coordinates, convex=self.convex)
            self._metric = coordinates.metric.kind
            shared = {"metric": self._metric, "entries": entries, "origin": coordinates.origin}
        self._judge = judge
        held = {name: [c.name for c in couplings] for name, couplings in judge.held.items()}
        routes = route_names(planner.layout.graph, held)

        def send_plan(start: Vector | None) -> Dialogue[None]:
            return planner.send_plan(
                AdmmPlan, lambda _, name: {"start": start, "routes": routes[name], **shared}
            )

        yield from send_plan(None)
        began = planner.seconds()
        while True:
            share = _LOOK_SHARE * (planner.seconds() - began)
            wait = min(max(share, _SHORTEST_WAIT), _LONGEST_WAIT)
            if ending := (yield from self._look(max(wait, _LOOK_SPACING * self.look_seconds))):
                return ending
            if (way_out := judge.take_way_out()) is not None:
                yield from send_plan(way_out)

    def last_look(self, absent: Collection[str]) -> Dialogue[Status | None] | None:
        return None if absent else self._look(0.0, last=True)

    def reported(self, status: Status) -> Evaluated | None:
        return self._judge.reported(self.latest, status) if self._judge and self.latest else None

    def report(self, evaluated: Evaluated | None) -> MethodReport:
        layout = self.planner.layout
        theory = Theory(layout.spectral_gap, None) if layout else None
        return MethodReport(metric=self._metric, theory=theory)

    def _look(self, wait: float, *, last: bool = False) -> Dialogue[Status | None]:
        planner, judge = self.planner, self._judge
        assert judge is not None
        answered = self.latest.look if self.latest else 0
        poll = Poll(2**62, wait, answered=answered, serial=next(planner.serials))
        updates = yield from planner.ask(lambda *_: poll, LatestUpdate)
        began = planner.seconds()
        self._note_safeguard(any(update.is_guarded for update in updates))
        look, ending = yield from judge.look(updates, last=last)
        self.latest, self.explanation = look, judge.explanation
        # The shorter of two, or one proof or one frozen agent would put the next look far off.
        seconds = min(planner.seconds() - began, judge.longest_look)
        self.look_seconds, self._last_look_seconds = min(seconds, self._last_look_seconds), seconds
        total = sum(update.counters.updates for update in updates)
        planner.log.note(TracePoint(began, total, look.objective, look.gap, look.disagreement))
        return ending

    def _note_safeguard(self, is_guarded: bool) -> None:
        if is_guarded != self._is_guarded:
            self._is_guarded = is_guarded
            self.planner.log.say(
                "The safeguard acts: the agents go in lockstep, with ρ settled."
                if is_guarded
                else "The residuals have fallen, and the safeguard lets the agents go."
            )
