"""An agent's logic. It knows no socket and no clock: ZeroMQ, MPI and the simulator drive it."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from anylag.agent.impairment import Impairment
from anylag.agent.iteration import Diverged, Iteration, Tally, checked
from anylag.agent.neighbourhood import Neighbourhood
from anylag.agent.source import Source
from anylag.agent.workbench import Assignment, Orders, Workbench
from anylag.common.arrays import Vector
from anylag.common.errors import InputError, RunError
from anylag.optim.rule import Rule, State
from anylag.protocol import messages as wire
from anylag.protocol.node import COORDINATOR, Job, Outcome
from anylag.runs.result import Status

_Then = Callable[[Outcome, float], None]


@dataclass(frozen=True)
class Ending:
    status: Status
    message: str
    bad_input: bool = False
    finish: wire.Finish | None = None
    """Set if the coordinator ended the run."""


class Agent:
    def __init__(
        self,
        hello: wire.Hello,
        source: Source,
        rules: Mapping[str, type[Rule]],
        now: float,
        *,
        run: int = 0,
        incarnation: int = 0,
        wait: float = math.inf,
        discreet: bool = False,
    ) -> None:
        """With no plan, the agent gives up after `wait` seconds without a coordinator.

        A `discreet` agent has a user of its own, and tells only them what is wrong with its input.
        """
        self._discreet = discreet
        self.hello, self._run, self._incarnation, self._wait = hello, run, incarnation, wait
        self.outbox: list[tuple[str, object]] = []
        self.tally = Tally()
        self.neighbourhood = Neighbourhood(run)
        self.iteration: Iteration | None = None
        self.first_x: Vector | None = None
        """Where to start if the first plan does not say."""
        self.ending: Ending | None = None
        self.coordinator_heard_at = now
        self.on_cores: Callable[[float], None] = lambda _: None
        """Told this agent's share of its host's cores, before the heavy work."""
        self._workbench = Workbench(hello.name, source, rules)
        self._impairment: Impairment | None = None
        self._admitted = False
        self._clock_offset = 0.0
        self.deadline = math.inf
        self._beat_at, self._beat_interval = now, 0.5
        self._request: wire.Request | None = None
        self._asked = 0
        self._answer: wire.Reply | None = None
        self._poll_until = (0, 0.0)
        self._snapshot: State | None = None
        self._urgent: tuple[Job, _Then] | None = None
        self._then: _Then | None = None
        self._paused: tuple[float, Outcome] | None = None

    @property
    def finished(self) -> bool:
        return self.ending is not None

    @property
    def relays(self) -> bool:
        """Whether others wait for what it passes on, so that sending comes before its own job."""
        return self.iteration is not None and self.iteration.rule.relays

    def clock(self, now: float) -> float:
        """The coordinator's time, less the quickest that a message from it has been."""
        return now + self._clock_offset

    def resume(self, orders: Orders, x: Vector, seconds_left: float, now: float) -> None:
        """Take a saved plan up again, without waiting for a coordinator."""
        self.deadline = now + seconds_left
        fell_back = orders.plan.safe_step is not None
        self._urgent = self._activation(lambda: self._workbench.restore(orders), x, fell_back)

    def stop(self, message: str) -> None:
        self.ending = self.ending or Ending("stopped", message)

    def receive(self, sender: str, message: object, now: float) -> None:
        if sender == COORDINATOR:
            self._from_coordinator(message, now)
        elif not self.neighbourhood.receive(sender, message, self.iteration, now):
            self.tally.rejected += 1

    def advance(self, now: float) -> float:
        if self._paused and now >= self._paused[0]:
            self.complete(self._paused[1], now)
        self._mind_the_coordinator(now)
        wake = min(self._beat_at, self._paused[0] if self._paused else math.inf)
        if self._then is None and self._has_errand():
            wake = now
        if self.ending or not (iteration := self.iteration):
            return wake
        assert self._impairment is not None
        try:
            sent = iteration.outgoing(now)
        except Exception as error:  # a user's rule may raise anything
            self._fail(error)
            return wake
        sent += self.neighbourhood.pings(iteration, now, self._beat_interval)
        self.outbox += self._impairment.carry(sent, now, self.clock(now))
        if isinstance(self._request, wire.Poll):
            wake = min(wake, self._answer_poll(self._request, iteration, now))
        if self._then is None:
            wake = min(wake, self._update_at(iteration, now))
        return min(wake, iteration.wake_at, self._impairment.wake_at, self.neighbourhood.ping_at)

    def take_job(self, now: float) -> Job | None:
        """The next computation, if none is running. Its outcome goes to `complete`."""
        if self._then is not None or self.ending:
            return None
        iteration, request = self.iteration, self._request
        if self._urgent:
            (job, self._then), self._urgent = self._urgent, None
        elif request is not None and not isinstance(request, wire.Poll):
            self._request = None
            job, self._then = self._job_for(request)
        elif iteration and now >= self._update_at(iteration, now):
            job, self._then = Job(iteration.begin_update(now), iteration.work), self._updated
        else:
            return None
        return job

    def complete(self, outcome: Outcome, now: float) -> None:
        then, paused, self._paused = self._then, self._paused, None
        assert then is not None
        is_update = then == self._updated and not paused
        if is_update and self._impairment and (pause := self._impairment.pause()):
            self._paused = now + pause, outcome
            return
        self._then = None
        if outcome.error is None:
            then(outcome, now)
        elif not (isinstance(outcome.error, Diverged) and self._fall_back()):
            self._fail(outcome.error)

    def _has_errand(self) -> bool:
        return bool(self._urgent or (self._request and not isinstance(self._request, wire.Poll)))

    def _from_coordinator(self, message: object, now: float) -> None:
        self.coordinator_heard_at = now
        match message:
            case wire.Beat():
                self._beat_interval = message.interval
                self._clock_offset = max(self._clock_offset, message.clock - now)
            case wire.Request() if message.serial > self._asked:
                self._admitted = True
                self._asked, self._request = message.serial, message
                if isinstance(message, wire.Describe):
                    self._clock_offset = message.clock - now
                elif isinstance(message, wire.Plan):
                    self.deadline = now + message.seconds_left
                elif isinstance(message, wire.Poll) and self.iteration:
                    self._poll_until = self.tally.updates + message.updates, now + message.within
            case wire.Request() if self._answer and message.serial == self._answer.serial:
                self.outbox.append((COORDINATOR, self._answer))
            case wire.Rejoin():
                self._admitted, self._beat_at = False, now
            case wire.Refusal():
                self.ending = Ending("failed", message.reason, bad_input=True)
            case wire.Finish():
                self.outbox.append((COORDINATOR, wire.Goodbye(self.tally.vitals())))
                self.ending = Ending(message.status, message.message, finish=message)

    def _mind_the_coordinator(self, now: float) -> None:
        iteration, silence = self.iteration, now - self.coordinator_heard_at
        if self.ending:
            return
        if now >= self._beat_at:
            self._beat_at = now + self._beat_interval
            self.outbox.append(
                (COORDINATOR, self._heartbeat(now) if self._admitted else self.hello)
            )
        if iteration is None:
            if silence > self._wait:
                self.ending = Ending("failed", f"No coordinator answered for {self._wait:g} s.")
            return
        alone = silence > iteration.plan.lost_after
        if alone or self.neighbourhood.has_fallen_back(iteration):
            self._fall_back()
        if alone and now >= self.deadline:
            message = "Out of time, and no coordinator was there to check this agent's model."
            self.ending = Ending("budget", message)

    def _heartbeat(self, now: float) -> wire.Heartbeat:
        it = self.iteration
        fell_back = it.plan.serial if it and it.epoch != it.plan.epoch else 0
        silent = self.neighbourhood.silent(now, it.plan.lost_after) if it else ()
        answered = self._answer.serial if self._answer else 0
        return wire.Heartbeat(self._asked, answered, fell_back, silent, self.tally.vitals())

    def _reply(self, reply: wire.Reply) -> None:
        self._answer = reply
        self.outbox.append((COORDINATOR, reply))

    def _answer_poll(self, poll: wire.Poll, iteration: Iteration, now: float) -> float:
        updates, deadline = self._poll_until
        if self.tally.updates < updates and now < deadline:
            return deadline
        self._request, self._snapshot = None, iteration.state
        messages = iteration.messages() if poll.with_messages else {}
        x, vitals = iteration.state.x, self.tally.vitals()
        self._reply(wire.Snapshot(x, iteration.updates, vitals, messages, serial=poll.serial))
        return math.inf

    def _job_for(self, request: wire.Request) -> tuple[Job, _Then]:
        bench, iteration, snapshot = self._workbench, self.iteration, self._snapshot
        if isinstance(request, wire.Define):
            self.on_cores(request.cores)
        if isinstance(request, wire.Plan):
            x = request.start
            if x is None:
                x = iteration.state.x if iteration else self.first_x
            job, then = self._activation(lambda: bench.assign(request), x, fell_back=False)
            return dataclasses.replace(job, work=bench.work(request)), then
        if isinstance(request, wire.Probe) and iteration and snapshot:
            job = Job(lambda: iteration.evaluate(request, snapshot), iteration.work)
        else:
            job = Job(lambda: bench.answer(request), bench.work(request))
        return job, lambda outcome, _: self._reply(outcome.value)

    def _activation(
        self, assign: Callable[[], Assignment | None], x: Vector | None, fell_back: bool
    ) -> tuple[Job, _Then]:
        def prepare() -> Iteration | None:
            if (assignment := assign()) is None:
                return None
            size = assignment.orders.define.problem.dimension
            start = x if x is not None and len(x) == size else np.zeros(size)
            rule = (fell_back and assignment.safe_rule) or assignment.rule
            state = checked(rule.start(start), start)
            return Iteration(assignment, state, self._run, self._incarnation, fell_back=fell_back)

        return Job(prepare, math.inf), self._activate

    def _activate(self, outcome: Outcome, now: float) -> None:
        iteration: Iteration | None = outcome.value
        if iteration is None:
            return
        self.iteration, plan = iteration, iteration.plan
        self._impairment = self._impairment or Impairment(self.hello.name, plan.seed)
        self._impairment.settings = plan.impairments
        iteration.start(now, self.clock(now), outcome.cpu_seconds)
        self.tally.rejected += self.neighbourhood.follow(iteration, now)
        if plan.serial == self._asked:
            self._reply(wire.Ready(serial=plan.serial))

    def _fall_back(self) -> bool:
        """Leave a stage with no guarantee for the safe metric, from where the stage began."""
        it = self.iteration
        if it is None or not it.unguaranteed:
            return False
        if self._then != self._activate:
            self._urgent = self._activation(lambda: it.assignment, it.first_state.x, True)
        return True

    def _update_at(self, iteration: Iteration, now: float) -> float:
        return math.inf if now >= self.deadline else iteration.update_at()

    def _updated(self, outcome: Outcome, now: float) -> None:
        assert self.iteration is not None
        ages = self.iteration.finish_update(
            outcome.value, now, self.clock(now), outcome.cpu_seconds
        )
        self.tally.count_update(ages)

    def _fail(self, error: Exception) -> None:
        if isinstance(error, InputError):
            # The message may quote a cell, which must not leave this agent.
            vague = "it refused its input; its own output says why"
            failure = wire.Failure("input", vague if self._discreet else str(error))
            self.ending = Ending("failed", str(error), bad_input=True)
        else:
            status: Status = "diverged" if isinstance(error, Diverged) else "failed"
            kind = "" if isinstance(error, RunError) else f"{type(error).__name__}: "
            failure = wire.Failure(
                "diverged" if status == "diverged" else "failed", f"{kind}{error}"
            )
            self.ending = Ending(status, f"{self.hello.name} {status}: {failure.reason}.")
        self.outbox.append((COORDINATOR, failure))
