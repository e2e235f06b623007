"""The coordinator's side of an update rule: choose the steps, then look at the average iterate.

As it stands, this serves the rules that gossip over every link: dgd, atc and users' own.
"""

import contextlib
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import InputError
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.layout import Layout, lay_out
from anylag.coordinator.method import CoordinatorSide, Evaluated, MethodReport
from anylag.coordinator.planner import Planner
from anylag.coordinator.rules.assessor import Assessor
from anylag.coordinator.rules.checks import (
    check_snapshot_size,
    check_step,
    choose_metric,
)
from anylag.coordinator.rules.stages import Stage
from anylag.coordinator.rules.stopping import Look, RuleGeometry
from anylag.optim.methods import Method
from anylag.optim.metric import MetricKind, make_metric
from anylag.optim.rules import theory
from anylag.optim.rules.rule import Network
from anylag.protocol import rule_messages as wire
from anylag.protocol.messages import Hello
from anylag.runs.defining import check_smoothness
from anylag.runs.problem import Problem
from anylag.runs.result import Status, Theory, TracePoint
from anylag.topologies.graph import Edge, Graph

_LOOK_SECONDS = 0.25
_LOOK_SPACING = 10  # in durations of a look, so that looking takes a tenth of the time at most
_DIVERGENCE = 1e9
_ROUNDING = 1e-12


def summed_curvature(
    planner: Planner, kind: MetricKind, x: Vector | None = None, theta: float = 1.0
) -> Dialogue[Vector]:
    """The entries of the metric."""
    request = wire.AskCurvature(kind, x, theta, serial=next(planner.serials))
    terms = yield from planner.ask(lambda *_: request, wire.Entries)
    planner.check_sizes([term.entries for term in terms], len(terms[0].entries))
    return sum((term.entries for term in terms[1:]), terms[0].entries)


class RuleSide(CoordinatorSide):
    centres = False
    _divergence_remedy = "Check each cost's smoothness, and a rule of your own for its step."
    _kind: MetricKind
    _assessor: Assessor | None = None
    _current: RuleGeometry
    _planned_at: float

    def __init__(self, planner: Planner, method: Method, *, looks: bool) -> None:
        super().__init__(planner, method, looks=looks)
        assert method.rule is not None
        self.rule, self.settings = method.rule, planner.settings
        self.safe: RuleGeometry | None = None

    def lay_out(self, graph: Graph, hellos: Mapping[str, Hello], dead: frozenset[Edge]) -> Layout:
        lazy = self.rule.needs_definite_weights and bool(graph.spectrum[0] < -_ROUNDING)
        return lay_out(graph, graph, hellos, dead, lazy=lazy)

    def solve(self, problem: Problem, start: Vector | None) -> Dialogue[Status]:
        planner, self._assessor, began = self.planner, None, self.planner.seconds()
        assert planner.layout is not None
        check_smoothness(self.method.name, planner.names, planner.profiles, problem)
        if self._audited:
            check_snapshot_size(planner.layout, problem)
        self._kind = choose_metric(self.settings, problem, self._default_metric(problem))
        self.safe = safe = yield from self._measure(None, 1.0)
        self._assessor = assessor = Assessor(
            planner, problem, safe, convex=self.convex, on_model=self._keep
        )
        stage = self._first_stage(planner.seconds() - began)
        yield from self._begin(safe, start if self.rule.exact else None)
        while not self.looks:
            yield from self._poll(2**62, self.settings.max_seconds)
        first_objective = None
        while True:
            within = max(_LOOK_SECONDS, _LOOK_SPACING * self.look_seconds)
            look, passes = yield from self._look(stage.passes_to_next_look(), within)
            if ending := self._ending(look):
                return ending
            if look.settled:
                return "fixed-point"
            if (way_out := assessor.take_way_out()) is None:
                way_out = self._retreat(look, passes)
            if way_out is not None:
                stage, safe = self._first_stage(0.0), self.safe
                yield from self._begin(safe, way_out, afresh=True)
                continue
            first_objective = look.objective if first_objective is None else first_objective
            rise = (look.objective - first_objective) / (1 + abs(first_objective))
            if stage.theta == 1 and rise > _DIVERGENCE:
                self.explanation = self._explain_divergence(safe)
                return "diverged"
            stage.observe(look, passes, planner.seconds() - self._planned_at)
            stage = yield from self._next_stage(stage, look, safe)

    def last_look(self, absent: Collection[str]) -> Dialogue[Status | None] | None:
        def look() -> Dialogue[Status | None]:
            return self._ending((yield from self._look(0, 0.0, last=True))[0])

        return None if absent else look()

    def reported(self, status: Status) -> Evaluated | None:
        assessor, latest = self._assessor, self.latest
        return assessor.reported(latest, status) if assessor and latest else latest

    def report(self, evaluated: Evaluated | None) -> MethodReport:
        safe, layout, notes = self.safe, self.planner.layout, []
        if safe is None or layout is None:
            return MethodReport()
        if layout.lazy:
            notes.append(
                "W has a negative eigenvalue, so the weights are (I + W)/2, as Lemma 2 needs."
            )
        step, bounds = float(safe.steps[0]), None
        # Losses are not negative, so f at any point bounds f* − Σ inf f_i.
        plain = evaluated and evaluated.problem.space and not evaluated.problem.penalty()
        if evaluated and plain and self.method.name in ("dgd", "atc"):
            with contextlib.suppress(InputError):  # the step is outside the lemma's range
                bounds = theory.gap_bounds(
                    "dgd" if self.method.name == "dgd" else "atc",
                    safe.network.weights,
                    safe.network.smoothness,
                    step,
                    evaluated.objective,
                )
        limit = self.rule.step_limit(safe.network)
        known = Theory(
            spectral_gap=layout.spectral_gap,
            step_limit=float(limit) if math.isfinite(limit) else None,
            rate=safe.rate if safe.rate < 1 else None,
            fixed_point_gap=bounds.gap if bounds else None,
            fixed_point_disagreement=bounds.disagreement if bounds else None,
        )
        return MethodReport(step, safe.metric.kind, 0, known, tuple(notes))

    # What the other families change

    @property
    def _audited(self) -> bool:
        """Whether a look also tests for a fixed point that is not the optimum."""
        return not self.rule.exact

    def _default_metric(self, problem: Problem) -> MetricKind:
        return "identity"

    def _begin(
        self, safe: RuleGeometry, start: Vector | None, *, afresh: bool = False
    ) -> Dialogue[None]:
        yield from self._plan(safe, start, afresh=afresh)

    def _retreat(self, look: Look, passes: int) -> Vector | None:
        """Where to start again, if it has had to make `safe` safer."""
        return None

    def _first_stage(self, metric_seconds: float) -> Stage:
        return Stage(self.planner.tol)

    def _next_stage(self, stage: Stage, look: Look, safe: RuleGeometry) -> Dialogue[Stage]:
        yield from ()
        return stage

    # The steps of the dialogue

    def _measure(self, x: Vector | None, theta: float) -> Dialogue[RuleGeometry]:
        planner, settings = self.planner, self.settings
        assert planner.layout is not None
        entries = yield from summed_curvature(planner, self._kind, x, theta)
        measure = wire.Measure(self._kind, entries, serial=next(planner.serials))
        bounds = yield from planner.ask(lambda *_: measure, wire.Bounds)
        network = Network(
            planner.layout.weights,
            np.array([bound.smoothness for bound in bounds]),
            np.array([bound.convexity for bound in bounds]),
            1.0 if self._kind == "dense" else None,
            planner.layout.graph.shares if planner.layout.graph.is_directed else None,
        )
        step = settings.step
        safe_step = not step or step < self.rule.step_limit(network)
        if planner.deadline == math.inf:
            check_step(settings, self.rule, network)
        elif not (safe_step or settings.force_step):
            planner.log.say(
                f"The step {step:g} is unsafe on the new graph. Using the default step."
            )
            step, safe_step = None, True
        steps = self.rule.local_steps(network, step)
        rate = self.rule.rate(network, steps) if safe_step else 1.0
        smoothness = network.joint_smoothness or float(network.smoothness.sum())
        curvatures = smoothness, float(network.convexity.sum())
        metric = make_metric(self._kind, entries)
        return RuleGeometry(metric, *curvatures, network=network, steps=steps, rate=rate)

    def _plan(
        self,
        geometry: RuleGeometry,
        start: Vector | None,
        relaxations: Vector | None = None,
        *,
        afresh: bool = False,
    ) -> Dialogue[None]:
        safe, self._current, self._planned_at = self.safe, geometry, self.planner.seconds()
        assert safe is not None

        def own_fields(at: int, _: str) -> dict[str, Any]:
            return {
                "start": start,
                "afresh": afresh,
                "patient": self.settings.patient,
                "step": float(geometry.steps[at]),
                "relaxation": 1.0 if relaxations is None else float(relaxations[at]),
                "safe_step": None if geometry is safe else float(safe.steps[at]),
            }

        yield from self.planner.send_plan(wire.RulePlan, own_fields)

    def _ending(self, look: Look) -> Status | None:
        assert self._assessor is not None
        ending, self.explanation = self._assessor.ending(look), self._assessor.explanation
        return ending

    def _look(
        self, updates: int, within: float, *, last: bool = False
    ) -> Dialogue[tuple[Look, int]]:
        """Evaluate the average iterate. Also returns the passes made under this plan."""
        assert self._assessor is not None
        planner, assessor, test = self.planner, self._assessor, self._assessor.test
        snapshots = yield from self._poll(updates, within, self._audited)
        points, began = [snapshot.x for snapshot in snapshots], planner.seconds()
        inboxes: dict[str, dict[str, Vector]] = {name: {} for name in planner.names}
        for sender, snapshot in zip(planner.names, snapshots, strict=True):
            for recipient, vector in snapshot.messages.items():
                inboxes[recipient][sender] = vector
        query = test.query(test.average(points))
        sums, residual = yield from assessor.probe(query, inboxes if self._audited else None)
        # Capped, or one frozen agent would slow every later look.
        self.look_seconds = min(planner.seconds() - began, self.settings.lost_after)
        total = sum(snapshot.counters.updates for snapshot in snapshots)
        point = test.take(query.x, sums, self._current)
        look = yield from assessor.assess(
            point, points, total, last=last, residual=residual if self._audited else None
        )
        planner.log.note(TracePoint(began, total, look.objective, look.gap, look.disagreement))
        return look, min(snapshot.plan_updates for snapshot in snapshots)

    def _keep(self, look: Look) -> None:
        self.latest = look

    def _poll(
        self, updates: int, within: float, with_messages: bool = False
    ) -> Dialogue[list[wire.Snapshot]]:
        planner = self.planner
        assert planner.problem is not None
        poll = wire.Poll(updates, within, with_messages, serial=next(planner.serials))
        snapshots = yield from planner.ask(lambda *_: poll, wire.Snapshot)
        planner.check_sizes([snapshot.x for snapshot in snapshots], planner.problem.dimension)
        return snapshots

    def _explain_divergence(self, safe: RuleGeometry) -> str:
        """Names the agent for which the step is longest, compared with its curvature."""
        name = self.planner.names[int((safe.steps * safe.network.smoothness).argmax())]
        forced = self.settings.force_step
        remedy = "Leave out --force-step." if forced else self._divergence_remedy
        return f"The objective grew without bound at {name} and its neighbours. {remedy}"
