"""One plan of an update rule at one agent: its state, its links and its pacing."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from anylag.agent.link import Link
from anylag.agent.method import HUGE_SQUARED, AgentContext, Iteration
from anylag.agent.rules.calls import RuleCalls
from anylag.agent.rules.moves import RecentMoves
from anylag.agent.rules.pacing import Lockstep, OnNews, Pacing, Patient, Sweeps
from anylag.agent.rules.states import from_memory, to_memory
from anylag.agent.rules.steadiness import Steadiness
from anylag.common.arrays import Vector
from anylag.common.errors import Diverged
from anylag.optim.cost import CountedCost
from anylag.optim.rules.rule import Context, Rule, State, set_time, varies_by_itself
from anylag.protocol.messages import Ack, Inquiry, LinkCheck, LinkMessage, Reply, Value
from anylag.protocol.node import Job, JobResult, Lane
from anylag.protocol.rule_messages import Evaluation, Poll, Probe, RulePlan, Snapshot

_HUGE_MESSAGE = 1e10 * HUGE_SQUARED


class RuleIteration(Iteration):
    links: dict[str, Link]
    plan: RulePlan

    def __init__(
        self,
        agent: AgentContext,
        plan: RulePlan,
        rule: Rule,
        cost: CountedCost,
        x: Vector,
        epoch: int,
        cores: float,
    ) -> None:
        self._agent, self.plan, self.epoch, self.updates = agent, plan, epoch, 0
        self._is_afresh = plan.afresh and x is plan.start  # and not after a restart
        self.forwards = rule.relays
        self.unguaranteed = plan.safe_step is not None and epoch == plan.epoch
        self._kept_start = x if self.unguaranteed else None
        shares = {peer.name: peer.pushed for peer in plan.neighbours if peer.pushed}
        senders, recipients = [peer.name for peer in plan.neighbours if peer.weight], list(shares)
        # With the count of updates, so that a restart does not draw the same numbers again.
        seed = plan.seed, agent.counters.updates, *agent.name.encode()
        self._calls = RuleCalls(rule, cost, Context(seed, agent.counters.updates), shares)
        self.state, messages = self._calls.start(x)
        self._messages: dict[str, Vector] | None = messages
        """Those of `state`. None until they are made."""
        self.links = {
            name: Link(agent.run, epoch, agent.incarnation, ordered=plan.sync)
            for name in (*senders, *recipients)
        }
        self._sizes = {name: self._calls.received_size(name) for name in senders}
        self.largest_message = 8 * max(self._sizes.values(), default=0)
        self._work = self._update_work()
        self._pacing = self._make_pacing(senders, recipients, cores)
        self._used: dict[str, Value] = {}
        """By the last update."""
        self._poll: tuple[Poll, int, float] | None = None
        """With the count of updates and the time at which it is due."""
        self._probe: Probe | None = None
        self._snapshot, self._moves = self.state, RecentMoves()
        self._evaluation: Evaluation | None = None
        self._steadiness = Steadiness(plan.live.tol, self.links) if plan.live else None

    @property
    def rule(self) -> Rule:
        return self._calls.rule

    @property
    def x(self) -> Vector:
        """A stage with no guarantee may have gone astray, so its start is what is kept."""
        return self.state.x if self._kept_start is None else self._kept_start

    @property
    def iterate(self) -> Vector:
        return self.state.x

    @property
    def memory(self) -> dict[str, Vector]:
        return to_memory(self.state)

    def recall(self, memory: Mapping[str, Vector]) -> None:
        if self._is_afresh:
            return
        if (state := from_memory(memory, self.state)) is not self.state:
            self.state, self._messages = state, None

    def start(self, now: float, cpu_seconds: float) -> None:
        self._note_computed(now, cpu_seconds)

    def _note_computed(self, now: float, cpu_seconds: float) -> None:
        self._born, cost = self._agent.clock(now), self._calls.cost
        self._agent.counters.gradients += cost.gradients
        cost.gradients = 0
        self._pacing.computed(self.state, now, cpu_seconds)

    @property
    def is_steady(self) -> bool:
        return bool(self._steadiness and self._steadiness.holds(self._pacing.latest))

    def switch_to(self, rule: Rule, cost: CountedCost, smoothness: float) -> None:
        """The same rule on a new cost, from the state as it is."""
        assert self._steadiness is not None
        self._calls.adopt(rule, cost)
        self._moves.note_new_cost()
        self.smoothness, self._work = smoothness, self._update_work()
        self._steadiness.note_new_cost()
        self._pacing.note_new_cost()

    def receive(self, sender: str, message: LinkMessage, now: float) -> bool:
        if (link := self.links.get(sender)) is None:
            return isinstance(message, Ack)
        if type(message) is not Value:
            if is_signal := isinstance(message, Ack | LinkCheck):
                link.accept(message, now)
            return is_signal
        if len(vector := message.vector) != self._sizes.get(sender):
            return False
        if vector.itemsize == 8 and not np.vdot(vector, vector) < _HUGE_MESSAGE:
            return False  # finite, but a sum of such values would not be
        for value in link.accept(message, now):
            self._pacing.received(sender, value, now)
        return True

    def outgoing(self, now: float) -> list[tuple[str, object]]:
        if recipients := self._pacing.recipients():
            send = self._pass_on if self.forwards else self._offer
            send(recipients)
        sent: list[tuple[str, object]] = []
        for name, link in self.links.items():
            for message in link.due(now):
                sent.append((name, message))
        if sent:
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
        self._poll, self._snapshot = None, self.state
        sent = (self._messages or {}) if poll.with_messages else {}
        messages = {name: vector.astype(float) for name, vector in sent.items()}
        return Snapshot(self.state.x, self.updates, counters.copy(), messages, serial=poll.serial)

    @property
    def wake_at(self) -> float:
        earliest = self._poll[2] if self._poll else math.inf
        for link in self.links.values():
            if (moment := link.wake_at) < earliest:
                earliest = moment
        return earliest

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
            self._probe = None
            evaluate = partial(self._evaluate, probe, self._snapshot, self._recent_move)
            return Job(evaluate, self._work, self._evaluated)
        calls, earlier, self._used = self._calls, self._used, self._pacing.latest.copy()
        if calls.is_users:
            context = calls.context
            set_time(context, self._agent.counters.updates, self._agent.clock(now))
            context.news = {j for j, value in self._used.items() if value is not earlier.get(j)}
        update = partial(calls.update, self.state, self._inputs())
        self._pacing.began(now)
        return Job(update, self._work, self._updated, True)

    def _make_pacing(
        self, senders: Sequence[str], recipients: Sequence[str], cores: float
    ) -> Pacing:
        if self.plan.sync:
            return Lockstep(senders, recipients, self.rule.agents, relays=self.forwards)
        if self.forwards:
            return Sweeps(senders, cores)
        return (Patient if self.plan.patient else OnNews)(senders, recipients)

    def _offer(self, recipients: list[tuple[str, bool]]) -> None:
        if self._messages is None:
            self._messages = self._calls.messages(self.state, {})
        for name, _ in recipients:
            self.links[name].offer(self._messages[name], self._born)
        if self._steadiness:
            self._steadiness.note_offered()

    def _pass_on(self, recipients: list[tuple[str, bool]]) -> None:
        """For a rule that relays sums along the tree. They are as old as their oldest term."""
        messages = self._calls.messages(self.state, self._inputs(), [n for n, _ in recipients])
        for name, complete in recipients:
            others = (value.born for at, value in self._pacing.latest.items() if at != name)
            self.links[name].offer(messages[name], min([self._born, *others]), complete=complete)

    def _updated(self, result: JobResult, now: float) -> None:
        state, messages = result.value
        if self._calls.is_users:
            varies = self._pacing.is_restless = varies_by_itself(self._calls.context)
            self._moves.note_update(self.state, state, self.rule.metric, varies=varies)
        if self._steadiness:
            pace = self.rule.step * (self.smoothness or 0.0)
            self._steadiness.note_update(self.state, state, self._used, pace, self._recent_move)
        self.state, self._messages = state, messages
        self.updates += 1
        self._note_computed(now, result.cpu_seconds)
        born = self._born
        self._agent.counters.count_update(
            [born - value.born if value.born < born else 0.0 for value in self._used.values()]
        )

    def _evaluate(self, probe: Probe, snapshot: State, recent_move: float) -> Evaluation:
        calls, residual = self._calls, 0.0
        sums = calls.cost.uncounted.answer(probe.query)
        if probe.messages is not None:
            x = calls.try_update(snapshot, calls.as_inputs(probe.messages))
            residual = max(math.sqrt(self.rule.metric.norm_squared(x - snapshot.x)), recent_move)
        if not math.isfinite(residual):
            raise Diverged("its iterate grew without bound")
        return Evaluation(sums, residual, serial=probe.serial)

    def _evaluated(self, result: JobResult, _: float) -> None:
        self._evaluation = result.value

    @property
    def _recent_move(self) -> float:
        return self._moves.longest if self._calls.is_users else 0.0

    def _inputs(self) -> dict[str, Vector]:
        return self._calls.as_inputs({j: value.vector for j, value in self._pacing.latest.items()})

    def _update_work(self) -> float:
        """A user's own rule or cost may take any time, so it never runs on the event loop."""
        if self._calls.is_users:
            return math.inf
        rule = self.rule
        size = rule.metric.size if rule.metric.kind == "dense" else 1
        return self._calls.cost.work + len(self.state.x) * size * (size / 20 if rule.penalty else 1)
