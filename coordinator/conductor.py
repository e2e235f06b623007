"""The coordinator's conversation with all agents, from the problem to the verdict.

Each `yield` hands one request for each agent to the caller, and gets back all their replies.
The caller starts the conversation afresh whenever the agents or their links change.
"""

import math
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import RunError
from anylag.coordinator.gauge import Gauge, Geometry, Reading
from anylag.coordinator.layout import Layout, check_snapshot_size, check_step, choose_metric
from anylag.coordinator.stages import MAX_REFRESHES, Stage
from anylag.optim import theory
from anylag.optim.metric import MetricKind, make_metric
from anylag.optim.pg_extra import PgExtra
from anylag.optim.rule import Network, Rule
from anylag.protocol import messages as wire
from anylag.protocol.codec import encode
from anylag.runs.problem import Holding, Problem, define_problem
from anylag.runs.result import Status, TracePoint
from anylag.runs.settings import Settings

T = TypeVar("T")
R = TypeVar("R", bound=wire.Reply)
Talk = Generator[dict[str, wire.Request], dict[str, wire.Reply], T]

_LOOK_SECONDS = 0.25
_LOOK_SPACING = 10  # in durations of a look, so that looking takes a tenth of the time at most
_MANY_CLASSES = 20
_DIVERGENCE = 1e9
_PILOT = wire.Poll(updates=200, within=2.0)
_PILOT_DELAY = 100  # updates for each agent
_INSIDE_RANGE = 0.99


@dataclass(frozen=True)
class Iterate:
    seconds: float
    updates: int
    x: Vector


@dataclass
class Conductor:
    settings: Settings
    rule: type[Rule]
    serials: Iterator[int]
    seconds: Callable[[], float]
    """The time since all agents held their rows."""
    say: Callable[[str], None]
    on_point: Callable[[TracePoint], None]
    recording: list[Iterate] | None = None
    """If given, averages are collected here instead of evaluated, until time is up."""

    problem: Problem | None = field(default=None, init=False)
    layout: Layout | None = field(default=None, init=False)
    safe: Geometry | None = field(default=None, init=False)
    latest: Reading | None = field(default=None, init=False)
    best: Reading | None = field(default=None, init=False)
    definition: int = field(default=0, init=False)
    plan_serial: int = field(default=0, init=False)
    """0 until the agents have a plan for `problem`."""
    running: bool = field(default=False, init=False)
    """Whether all agents have taken such a plan up."""
    deadline: float = field(default=math.inf, init=False)
    look_seconds: float = field(default=0.0, init=False)
    refreshes: int = field(default=0, init=False)
    max_delay: float | None = field(default=None, init=False)

    def conduct(self, layout: Layout, holdings: Mapping[str, Holding]) -> Talk[Status]:
        problem, columns = define_problem(self.settings, holdings, centre=self.rule.relays)
        classes = problem.space.classes if problem.space else ()
        guessed = problem.loss == "softmax" and self.settings.loss is None and not self.problem
        if (
            guessed
            and len(classes) > _MANY_CLASSES
            and all(c.lstrip("-").isdigit() for c in classes)
        ):
            self.say(
                f"The label has {len(classes)} classes. If it is a quantity, use --loss squared."
            )
        if self._audited:
            check_snapshot_size(layout, problem)
        # An agent may be back with other rows, so an earlier point is only a place to start.
        self.latest, self.best = self.best or self.latest, None
        same = self.latest and encode(self.latest.problem) == encode(problem)
        start = self.latest.x if self.latest and same and self.rule.exact else None
        self.problem, self.layout, self.plan_serial, self.running = problem, layout, 0, False
        self._names = layout.names
        self._kind: MetricKind = choose_metric(self.settings, self.rule, problem)
        began, self.definition = self.seconds(), next(self.serials)
        self.safe = safe = yield from self._measure(
            lambda _, name: wire.Define(
                problem, self._kind, layout.cores[name], serial=self.definition
            )
        )
        self._gauge = Gauge(problem, columns, layout.names, safe, self.settings.tol)
        stage = Stage(
            self.settings.tol,
            refresh_seconds=self.seconds() - began if self._may_refresh() else None,
        )
        yield from self._plan(safe, start)
        if self._needs_delay_bound and self.settings.max_delay is None:
            yield from self._plan(safe, None, (yield from self._measure_delays()))
        if self.recording is not None:
            yield from self._record(self.recording)
        first_objective = None
        while True:
            within = max(_LOOK_SECONDS, _LOOK_SPACING * self.look_seconds)
            reading, passes = yield from self.look(stage.passes_to_next_look(), within)
            if reading.converged or reading.settled:
                return "converged" if reading.converged else "fixed-point"
            first_objective = reading.objective if first_objective is None else first_objective
            rise = (reading.objective - first_objective) / (1 + abs(first_objective))
            if stage.theta == 1 and rise > _DIVERGENCE:
                return "diverged"
            stage.observe(reading, passes, self.seconds() - self._planned_at)
            if (theta := stage.next_theta(reading)) is not None:
                stage = yield from self._refresh(theta, safe, stage)

    def look(self, updates: int, within: float) -> Talk[tuple[Reading, int]]:
        """Evaluate the average iterate. Also returns the passes made under this plan."""
        audited = self._audited
        snapshots = yield from self._poll(wire.Poll(updates, within, audited))
        points = [snapshot.x for snapshot in snapshots]
        x, serial, began = self._gauge.average(points), next(self.serials), self.seconds()
        inboxes: dict[str, dict[str, Vector]] = {name: {} for name in self._names}
        for sender, snapshot in zip(self._names, snapshots, strict=True):
            for recipient, vector in snapshot.messages.items():
                inboxes[recipient][sender] = vector
        evaluations = yield from self._ask(
            lambda _, name: wire.Probe(x, inboxes[name] if audited else None, serial=serial),
            wire.Evaluation,
        )
        self._check_sizes([evaluation.gradient for evaluation in evaluations], len(x))
        # Capped, or one frozen agent would slow every later look.
        self.look_seconds = min(self.seconds() - began, self.settings.lost_after)
        total = sum(snapshot.vitals.updates for snapshot in snapshots)
        reading = self._gauge.read(x, points, evaluations, self._current, total, audited=audited)
        self.latest = reading
        if self.best is None or reading.objective <= self.best.objective:
            self.best = reading
        self.on_point(
            TracePoint(began, total, reading.objective, reading.gap, reading.disagreement)
        )
        return reading, min(snapshot.plan_updates for snapshot in snapshots)

    def reported(self, status: Status) -> Reading | None:
        """The point that a run with this ending gives as its model."""
        verified = status in ("converged", "fixed-point")
        return self.latest if verified else self.best or self.latest

    @property
    def first_update_at(self) -> float:
        return self.deadline - self.settings.max_seconds

    @property
    def _audited(self) -> bool:
        """Whether a look also tests for a fixed point that is not the optimum."""
        return not (self.rule.exact or self.rule.relays)

    @property
    def _needs_delay_bound(self) -> bool:
        return issubclass(self.rule, PgExtra) and not self.settings.sync

    def _may_refresh(self) -> bool:
        assert self.problem is not None
        curved = self._kind != "identity" and self.problem.loss != "squared"
        wanted = self.settings.refresh and self.rule.relays
        return wanted and curved and self.refreshes < MAX_REFRESHES

    def _refresh(self, theta: float, safe: Geometry, earlier: Stage) -> Talk[Stage]:
        assert self.best is not None
        best, began = self.best, self.seconds()
        if not self._may_refresh():
            yield from self._plan(safe, best.x)
            return Stage(self.settings.tol)
        self.refreshes += 1
        refresh = wire.Refresh(best.x, theta, serial=next(self.serials))
        geometry = yield from self._measure(lambda *_: refresh)
        stage = Stage(self.settings.tol, theta, best.objective, self.seconds() - began, earlier)
        yield from self._plan(geometry, best.x)
        return stage

    def _measure(self, request: Callable[[int, str], wire.Request]) -> Talk[Geometry]:
        assert self.layout is not None
        terms = yield from self._ask(request, wire.Entries)
        self._check_sizes([term.entries for term in terms], len(terms[0].entries))
        entries = sum((term.entries for term in terms[1:]), terms[0].entries)
        del terms
        measure = wire.Measure(entries, serial=next(self.serials))
        bounds = yield from self._ask(lambda *_: measure, wire.Bounds)
        network = Network(
            self.layout.weights,
            np.array([bound.smoothness for bound in bounds]),
            np.array([bound.convexity for bound in bounds]),
            1.0 if self._kind == "dense" else None,
        )
        step = self.settings.step
        safe_step = not step or step < self.rule.step_limit(network)
        if self.deadline == math.inf:
            check_step(self.settings, self.rule, network)
        elif not (safe_step or self.settings.force_step):
            self.say(f"The step {step:g} is unsafe on the new graph. Using the default step.")
            step, safe_step = None, True
        steps = self.rule.local_steps(network, step)
        rate = self.rule.rate(network, steps) if safe_step else 1.0
        return Geometry(make_metric(self._kind, entries), network, steps, rate)

    def _plan(
        self, geometry: Geometry, start: Vector | None, shares: Vector | None = None
    ) -> Talk[None]:
        layout, safe, settings = self.layout, self.safe, self.settings
        assert layout is not None and safe is not None
        self.deadline = min(self.deadline, self.seconds() + settings.max_seconds)
        self._current, self._planned_at = geometry, self.seconds()
        serial, impairments = next(self.serials), settings.impairments
        relaxations = self._relaxations(layout.weights, shares)
        self.plan_serial = serial
        yield from self._ask(
            lambda at, name: wire.Plan(
                neighbours=layout.neighbours[name],
                rule=settings.method,
                sync=settings.sync,
                step=float(geometry.steps[at]),
                relaxation=float(relaxations[at]),
                safe_step=None if geometry is safe else float(safe.steps[at]),
                start=start,
                seconds_left=self.deadline - self.seconds(),
                lost_after=settings.lost_after,
                impairments=impairments,
                seed=settings.seed,
                serial=serial,
            ),
            wire.Ready,
        )
        self.running = True

    def _relaxations(self, weights: Vector, shares: Vector | None) -> Vector:
        agents, given = len(weights), self.settings.update_shares
        if not self._needs_delay_bound:
            return np.ones(agents)
        if shares is None:
            shares = np.array(given) if len(given) == agents else np.ones(agents)
            stated = self.settings.max_delay
            self.max_delay = _PILOT_DELAY * agents if stated is None else stated
        assert self.max_delay is not None
        limits = theory.pg_extra_relaxation_limits(weights, shares / shares.sum(), self.max_delay)
        return _INSIDE_RANGE * limits

    def _measure_delays(self) -> Talk[Vector]:
        """Sets τ from a first stage, and returns the agents' shares of its updates."""
        snapshots = yield from self._poll(_PILOT)
        counts = np.array([max(1, snapshot.plan_updates) for snapshot in snapshots], dtype=float)
        longest = max(snapshot.vitals.delay_max for snapshot in snapshots)
        self.max_delay = longest * float(counts.sum()) / (self.seconds() - self._planned_at)
        self.say(f"pg-extra is set for the largest delay measured: {self.max_delay:.0f} updates.")
        return counts

    def _record(self, recording: list[Iterate]) -> Talk[None]:
        while True:
            spacing = min(max(0.01, (self.seconds() - self._planned_at) / 8), _LOOK_SECONDS)
            snapshots = yield from self._poll(wire.Poll(2**62, spacing))
            x = self._gauge.average([snapshot.x for snapshot in snapshots])
            updates = sum(snapshot.vitals.updates for snapshot in snapshots)
            recording.append(Iterate(self.seconds() - self._planned_at, updates, x))

    def _poll(self, like: wire.Poll) -> Talk[list[wire.Snapshot]]:
        assert self.problem is not None
        poll = wire.Poll(like.updates, like.within, like.with_messages, serial=next(self.serials))
        snapshots = yield from self._ask(lambda *_: poll, wire.Snapshot)
        self._check_sizes([snapshot.x for snapshot in snapshots], self.problem.dimension)
        return snapshots

    def _ask(self, request: Callable[[int, str], wire.Request], kind: type[R]) -> Talk[list[R]]:
        replies = yield {name: request(at, name) for at, name in enumerate(self._names)}
        answers = []
        for name in self._names:
            if not isinstance(reply := replies.pop(name), kind):
                raise RunError(f"{name} sent {type(reply).__name__} instead of {kind.__name__}.")
            answers.append(reply)
        return answers

    def _check_sizes(self, vectors: list[Vector], size: int) -> None:
        for name, vector in zip(self._names, vectors, strict=True):
            if len(vector) != size:
                raise RunError(f"{name} sent a vector of length {len(vector)}, not {size}.")
