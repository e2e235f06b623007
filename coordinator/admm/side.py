"""The coordinator's side of admm: say which names go on which link, and then only look."""

from collections.abc import Collection, Mapping

from anylag.common.arrays import Vector
from anylag.coordinator.admm.coupled import CoupledJudge
from anylag.coordinator.admm.judge import Judge
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.layout import Layout, lay_out
from anylag.coordinator.method import CoordinatorSide, Evaluated, MethodReport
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
    _is_guarded = False

    def lay_out(self, graph: Graph, hellos: Mapping[str, Hello], dead: frozenset[Edge]) -> Layout:
        return lay_out(graph, graph, hellos, dead)

    def solve(self, problem: Problem, start: Vector | None) -> Dialogue[Status]:
        """The agents go on from their own state, so `start` is not needed."""
        planner = self.planner
        assert planner.layout is not None
        self._judge = judge = CoupledJudge(planner, problem)
        held = {name: [c.name for c in couplings] for name, couplings in judge.held.items()}
        routes = route_names(planner.layout.graph, held)
        yield from planner.send_plan(
            AdmmPlan, lambda _, name: {"start": None, "routes": routes[name]}
        )
        began = planner.seconds()
        while True:
            wait = min(
                max(_LOOK_SHARE * (planner.seconds() - began), _SHORTEST_WAIT), _LONGEST_WAIT
            )
            if ending := (yield from self._look(max(wait, _LOOK_SPACING * self.look_seconds))):
                return ending

    def last_look(self, absent: Collection[str]) -> Dialogue[Status | None] | None:
        return None if absent else self._look(0.0)

    def reported(self, status: Status) -> Evaluated | None:
        return self._judge.reported(self.latest, status) if self._judge and self.latest else None

    def report(self, evaluated: Evaluated | None) -> MethodReport:
        layout = self.planner.layout
        return MethodReport(theory=Theory(layout.spectral_gap, None) if layout else None)

    def _look(self, wait: float) -> Dialogue[Status | None]:
        planner, judge = self.planner, self._judge
        assert judge is not None
        poll = Poll(2**62, wait, serial=next(planner.serials))
        updates = yield from planner.ask(lambda *_: poll, LatestUpdate)
        began = planner.seconds()
        self._note_safeguard(any(update.is_guarded for update in updates))
        look, ending = yield from judge.look(updates)
        self.latest, self.explanation = look, judge.explanation
        # Capped, or one frozen agent would slow every later look.
        self.look_seconds = min(planner.seconds() - began, judge.longest_look)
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
