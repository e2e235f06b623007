"""One plan's optimisation at one agent: its state, its links and its pacing."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from anylag.agent.link import Link
from anylag.agent.pacing import Lockstep, OnNews, Pacing, Sweeps
from anylag.agent.workbench import Assignment, update_work
from anylag.common.arrays import Vector
from anylag.common.errors import RunError
from anylag.optim.rule import State
from anylag.protocol.messages import DELAY_BINS, Ack, Evaluation, Probe, Value, Vitals

_HUGE_SQUARED = 1e250
_LAST_BIN = len(DELAY_BINS) - 1


class Diverged(RunError):
    pass


@dataclass
class Tally:
    """What an agent counts over its whole life."""

    updates: int = 0
    staleness: float = 0.0
    bytes_sent: int = 0
    bytes_received: int = 0
    rejected: int = 0
    delay_counts: list[int] = field(default_factory=lambda: [0] * len(DELAY_BINS))
    delay_sum: float = 0.0
    delay_max: float = 0.0

    def count_update(self, ages: list[float]) -> None:
        self.updates += 1
        for age in ages:
            self.delay_counts[bisect_left(DELAY_BINS, age, hi=_LAST_BIN)] += 1
        self.staleness = max(ages, default=0.0)
        self.delay_sum += sum(ages)
        self.delay_max = max(self.delay_max, self.staleness)

    def vitals(self) -> Vitals:
        counted: dict[str, Any] = vars(self) | {"delay_counts": tuple(self.delay_counts)}
        return Vitals(**counted)


def checked(state: object, like: Vector) -> State:
    if not isinstance(state, State) or getattr(state.x, "shape", None) != like.shape:
        raise RunError(f"its rule must return a State whose x has shape {like.shape}")
    size = np.vdot(state.shared, state.shared)
    if not (size if state.x is state.shared else size + state.x @ state.x) < _HUGE_SQUARED:
        raise Diverged("its iterate grew without bound")
    return state


class Iteration:
    def __init__(
        self,
        assignment: Assignment,
        state: State,
        run: int,
        incarnation: int,
        *,
        fell_back: bool,
    ) -> None:
        self.assignment, self.plan = assignment, assignment.orders.plan
        self.rule = (fell_back and assignment.safe_rule) or assignment.rule
        self.epoch = self.plan.epoch + fell_back
        self.state = self.first_state = state
        self.updates = 0
        self.work = update_work(self.rule, state.x)
        names = list(self.rule.weights)
        self.links = {
            name: Link(run, self.epoch, incarnation, ordered=self.plan.sync) for name in names
        }
        self._sizes = {name: self.rule.message_size(state, name) for name in names}
        self.largest_message = max(self._sizes.values(), default=0)
        self._pacing: Pacing
        if self.plan.sync:
            self._pacing = Lockstep(names, relays=self.rule.relays)
        else:
            cores = assignment.orders.define.cores
            self._pacing = Sweeps(names, cores) if self.rule.relays else OnNews(names)
        self._born = 0.0
        self._used: list[float] = []

    @property
    def unguaranteed(self) -> bool:
        return self.assignment.safe_rule is not None and self.epoch == self.plan.epoch

    def start(self, now: float, clock: float, cpu_seconds: float) -> None:
        self._born = clock
        self._pacing.computed(self.state, now, cpu_seconds)

    def receive(self, sender: str, message: Value | Ack, now: float) -> bool:
        """False if the message has no place in this plan."""
        if sender not in self.links:
            return isinstance(message, Ack)
        if isinstance(message, Ack):
            self.links[sender].accept(message, now)
        elif len(message.vector) != self._sizes[sender]:
            return False
        elif not np.vdot(message.vector, message.vector) < 1e10 * _HUGE_SQUARED:
            return False  # finite, but a sum of such values would not be
        elif self.links[sender].accept(message, now):
            self._pacing.received(sender, message)
        return True

    def outgoing(self, now: float) -> list[tuple[str, object]]:
        if recipients := self._pacing.recipients():
            inputs, latest = self._inputs(), self._pacing.latest
            for name, complete in recipients:
                born = self._born
                if self.rule.relays:
                    born = min([born, *(v.born for j, v in latest.items() if j != name)])
                vector = self.rule.message(self.state, inputs, name)
                self.links[name].offer(vector, born, complete=complete)
        return [(name, message) for name, link in self.links.items() for message in link.due(now)]

    def update_at(self) -> float:
        return self._pacing.update_at()

    @property
    def wake_at(self) -> float:
        return min([link.wake_at for link in self.links.values()], default=math.inf)

    def begin_update(self, now: float) -> Callable[[], State]:
        state, inputs = self.state, self._inputs()
        self._used = [value.born for value in self._pacing.latest.values()]
        self._pacing.began(now)
        return lambda: checked(self.rule.update(state, inputs), state.x)

    def finish_update(
        self, state: State, now: float, clock: float, cpu_seconds: float
    ) -> list[float]:
        """Returns the ages of the values that the update used."""
        self.state = state
        self.updates += 1
        self.start(now, clock, cpu_seconds)
        return [max(clock - born, 0.0) for born in self._used]

    def messages(self) -> dict[str, Vector]:
        inputs = self._inputs()
        return {name: self.rule.message(self.state, inputs, name) for name in self.links}

    def evaluate(self, probe: Probe, snapshot: State) -> Evaluation:
        value, gradient = self.rule.cost.evaluate(probe.x)
        residual = 0.0
        if probe.messages is not None:
            moved = checked(self.rule.update(snapshot, probe.messages), probe.x).x - snapshot.x
            residual = math.sqrt(self.rule.metric.norm_squared(moved))
        if not math.isfinite(value + residual + float(gradient @ gradient)):
            raise Diverged("its cost is not finite at the average iterate")
        return Evaluation(value, gradient, residual, serial=probe.serial)

    def _inputs(self) -> dict[str, Vector]:
        return {name: value.vector for name, value in self._pacing.latest.items()}
