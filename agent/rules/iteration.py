"""One plan of an update rule at one agent: its state, its links and its pacing."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from anylag.agent.link import Link
from anylag.agent.method import HUGE_SQUARED, AgentContext, Iteration
from anylag.agent.rules.pacing import Lockstep, OnNews, Pacing, Patient, Sweeps
from anylag.agent.rules.steadiness import Steadiness
from anylag.common.arrays import Vector
from anylag.common.errors import Diverged, RunError
from anylag.optim.rules.rule import Rule, State
from anylag.protocol.messages import Ack, Inquiry, LinkCheck, LinkMessage, Reply, Value
from anylag.protocol.node import Job, JobResult, Lane
from anylag.protocol.rule_messages import Evaluation, Poll, Probe, RulePlan, Snapshot


class RuleIteration(Iteration):
    links: dict[str, Link]
    plan: RulePlan

    def __init__(
        self, agent: AgentContext, plan: RulePlan, rule: Rule, x: Vector, epoch: int
    ) -> None:
        self._agent, self.plan, self.rule, self.epoch = agent, plan, rule, epoch
        self.state, self.updates, names = _checked(rule.start(x), x), 0, list(rule.weights)
        self.links = {
            name: Link(agent.run, epoch, agent.incarnation, ordered=plan.sync) for name in names
        }
        self._sizes = {name: rule.message_size(self.state, name) for name in names}
        self.largest_message = 8 * max(self._sizes.values(), default=0)
        self._work, self._pacing = _update_work(rule, x), self._make_pacing(names)
        self._poll: tuple[Poll, int, float] | None = None
        """With the count of updates and the time at which it is due."""
        self._probe: Probe | None = None
        self._snapshot = self.state
        self._evaluation: Evaluation | None = None
        self._steadiness = Steadiness(plan.live.tol, self.links) if plan.live else None

    @property
    def x(self) -> Vector:
        return self.state.x

    def start(self, now: float, cpu_seconds: float) -> None:
        self._born = self._agent.clock(now)
        self._pacing.computed(self.state, now, cpu_seconds)

    @property
    def is_steady(self) -> bool:
        return bool(self._steadiness and self._steadiness.holds(self._pacing.latest))

    def switch_to(self, rule: Rule, smoothness: float) -> None:
        """The same rule on a new cost, from the state as it is."""
        assert self._steadiness is not None
        self.rule, self.smoothness, self._work = rule, smoothness, _update_work(rule, self.x)
        self._steadiness.note_new_cost()
        self._pacing.note_new_cost()

    def receive(self, sender: str, message: LinkMessage, now: float) -> bool:
        if sender not in self.links:
            return isinstance(message, Ack)
        if isinstance(message, Ack | LinkCheck):
            self.links[sender].accept(message, now)
        elif not isinstance(message, Value) or len(message.vector) != self._sizes[sender]:
            return False
        elif not _squared_length(message.vector) < 1e10 * HUGE_SQUARED:
            return False  # finite, but a sum of such values would not be
        else:
            for value in self.links[sender].accept(message, now):
                self._pacing.received(sender, value, now)
        return True

    def outgoing(self, now: float) -> list[tuple[str, object]]:
        if recipients := self._pacing.recipients():
            inputs = self._inputs()
            for name, complete in recipients:
                vector = self.rule.message(self.state, inputs, name)
                self.links[name].offer(vector, self._oldest_term(name), complete=complete)
            if self._steadiness:
                self._steadiness.note_offered()
        sent: list[tuple[str, object]] = [
            (name, message) for name, link in self.links.items() for message in link.due(now)
        ]
        self._pacing.sent(sent, now)
        return sent

    def inquire(self, inquiry: Inquiry, now: float) -> None:
        self._poll, self._probe = None, inquiry if isinstance(inquiry, Probe) else None
        if isinstance(inquiry, Poll):
            updates = self._agent.counters.updates + inquiry.updates
            self._poll = inquiry, updates, now + inquiry.within

    def reply(self, now: float) -> Reply | None:
        if self._poll is None:
            evaluation, self._evaluation = self._evaluation, None
            return evaluation
        (poll, updates, due_at), counters = self._poll, self._agent.counters
        if counters.updates < updates and now < due_at:
            return None
        self._poll, self._snapshot, inputs = None, self.state, self._inputs()
        recipients = self.links if poll.with_messages else ()
        messages = {to: _widened(self.rule.message(self.state, inputs, to)) for to in recipients}
        return Snapshot(self.state.x, self.updates, counters.copy(), messages, serial=poll.serial)

    @property
    def wake_at(self) -> float:
        due_at = self._poll[2] if self._poll else math.inf
        return min([due_at, *[link.wake_at for link in self.links.values()]])

    def job_at(self, lane: Lane, now: float) -> float:
        if lane is not Lane.COST:
            return math.inf
        if self._probe:
            return -math.inf
        most = self.plan.live.most_smoothness if self.plan.live else None
        if most and self.smoothness and self.smoothness >= most:
            return math.inf  # until the coordinator has heard of it, and sends a shorter step
        return math.inf if now >= self.deadline else self._pacing.update_at()

    def take_job(self, lane: Lane, now: float) -> Job:
        if probe := self._probe:
            self._probe, snapshot = None, self._snapshot
            return Job(lambda: self._evaluate(probe, snapshot), self._work, self._evaluated)
        rule, state, inputs = self.rule, self.state, self._inputs()
        self._used = [value.born for value in self._pacing.latest.values()]
        self._pacing.began(now)
        self._used_inputs = inputs
        return Job(
            lambda: _checked(rule.update(state, inputs), state.x), self._work, self._updated, True
        )

    def _make_pacing(self, names: Sequence[str]) -> Pacing:
        if self.plan.sync:
            return Lockstep(names, relays=False)
        return Patient(names) if self.plan.patient else OnNews(names)

    def _oldest_term(self, recipient: str) -> float:
        return self._born

    def _updated(self, result: JobResult, now: float) -> None:
        if self._steadiness:
            pace = self.rule.step * (self.smoothness or 0.0)
            self._steadiness.note_update(self.state, result.value, self._used_inputs, pace)
        self.state = result.value
        self.updates += 1
        self.start(now, result.cpu_seconds)
        self._agent.counters.count_update([max(self._born - born, 0.0) for born in self._used])

    def _evaluate(self, probe: Probe, snapshot: State) -> Evaluation:
        sums, residual = self.rule.cost.answer(probe.query), 0.0
        if probe.messages is not None:
            moved = _checked(self.rule.update(snapshot, probe.messages), snapshot.x).x - snapshot.x
            residual = math.sqrt(self.rule.metric.norm_squared(moved))
        if not math.isfinite(residual):
            raise Diverged("its iterate grew without bound")
        return Evaluation(sums, residual, serial=probe.serial)

    def _evaluated(self, result: JobResult, _: float) -> None:
        self._evaluation = result.value

    def _inputs(self) -> dict[str, Vector]:
        return {name: _widened(value.vector) for name, value in self._pacing.latest.items()}


class RelayIteration(RuleIteration):
    """Passes sums on along the tree."""

    forwards = True

    def __init__(
        self, agent: AgentContext, plan: RulePlan, rule: Rule, x: Vector, epoch: int, cores: float
    ) -> None:
        self._cores, self._first_x = cores, x
        self.unguaranteed = plan.safe_step is not None and epoch == plan.epoch
        super().__init__(agent, plan, rule, x, epoch)

    @property
    def x(self) -> Vector:
        """A stage with no guarantee may have gone astray, so its start is what is kept."""
        return self._first_x if self.unguaranteed else self.state.x

    def _make_pacing(self, names: Sequence[str]) -> Pacing:
        return Lockstep(names, relays=True) if self.plan.sync else Sweeps(names, self._cores)

    def _oldest_term(self, recipient: str) -> float:
        others = (value.born for name, value in self._pacing.latest.items() if name != recipient)
        return min([self._born, *others])


def _checked(state: object, like: Vector) -> State:
    if not isinstance(state, State) or getattr(state.x, "shape", None) != like.shape:
        raise RunError(f"its rule must return a State whose x has shape {like.shape}")
    size = _squared_length(state.x)
    if state.shared is not state.x and size < HUGE_SQUARED:
        size += _squared_length(state.shared)
        if math.isinf(size) and (kind := np.asarray(state.shared).dtype) != np.float64:
            raise Diverged(f"its message grew beyond the range of {kind}")
    if not size < HUGE_SQUARED:
        raise Diverged("its iterate grew without bound")
    return state if state.x.dtype == np.float64 else dataclasses.replace(state, x=_widened(state.x))


def _widened(vector: Vector) -> Vector:
    """A rule may narrow what it sends, but arithmetic in that type would overflow or round."""
    return np.asarray(vector, np.float64)


def _squared_length(vector: Vector) -> float:
    vector = _widened(vector)
    return float(np.vdot(vector, vector))


def _update_work(rule: Rule, x: Vector) -> float:
    """A user's own rule or cost may take any time, so it never runs on the event loop."""
    if not type(rule).__module__.startswith("anylag."):
        return math.inf
    size = rule.metric.size if rule.metric.kind == "dense" else 1
    return rule.cost.work + len(x) * size * (size / 20 if rule.penalty else 1)
