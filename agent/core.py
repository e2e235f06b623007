"""An agent's logic. It knows no method, socket or clock: ZeroMQ, MPI and the simulator drive it."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from anylag.agent.audit import AuditLog
from anylag.agent.contact import Contact, LastWord
from anylag.agent.ending import Ending, failed, finished
from anylag.agent.estimates import Estimates
from anylag.agent.gate import Gate
from anylag.agent.impairment import Impairment
from anylag.agent.method import AgentContext, Iteration
from anylag.agent.neighbourhood import Neighbourhood
from anylag.agent.phases import TRANSITIONS, AgentEvent, AgentPhase
from anylag.agent.recorder import Recorder
from anylag.agent.setup import Change, RunningPlan, SavedPlan, Setup
from anylag.agent.source import Source
from anylag.common.arrays import Vector
from anylag.common.errors import Diverged, InputError, RunError, as_failure
from anylag.common.names import list_names
from anylag.common.phases import Lifecycle
from anylag.optim.methods import Method
from anylag.protocol import messages as wire
from anylag.protocol.node import COORDINATOR, Job, JobResult, Lane
from anylag.runs.delays import DelayFunction
from anylag.runs.estimate import Estimate
from anylag.runs.history import Track

_LAST_WORD_SILENCE = 2.0


class Agent:
    """It has an `iteration` from its first plan on, and an `ending` once it is leaving."""

    _last_word: LastWord
    """While it is leaving."""
    _next_epoch: int
    """While it is regrouping."""

    def __init__(
        self,
        hello: wire.Hello,
        source: Source,
        methods: Mapping[str, Method],
        now: float,
        *,
        run: int = 0,
        incarnation: int = 0,
        wait: float = math.inf,
        discreet: bool = False,
        delay_function: DelayFunction | None = None,
        audit: AuditLog | None = None,
    ) -> None:
        """With no plan, the agent gives up after `wait` seconds without a coordinator.

        A `discreet` agent has a user of its own, and tells only them what is wrong with its input.
        """
        self.hello, self._wait, self._discreet = hello, wait, discreet
        self._life = Lifecycle(TRANSITIONS, AgentPhase.JOINING)
        self.gate = Gate(source, hello.name, audit)
        self.outbox = self.gate.outbox
        self.counters = wire.Counters()
        self.contact = Contact(now)
        self.neighbourhood = Neighbourhood(run)
        self.iteration: Iteration | None = None
        self._begun: RunningPlan | None = None
        self._early_finish: wire.Finish | None = None
        """One that came before the saved plan was taken up, which it needs to read the model."""
        self.ending: Ending | None = None
        self._first_x: Vector | None = None
        self._first_memory: Mapping[str, Vector] = {}
        """Where to start if the first plan does not say."""
        self.on_cores: Callable[[float], None] = lambda _: None
        """Told this agent's share of its host's cores, before the heavy work."""
        context = AgentContext(hello.name, run, incarnation, self.counters, self.contact.clock)
        self._setup = Setup(context, self.gate, methods)
        self._impairment = Impairment(hello.name, delay_function)
        self._estimates = Estimates(hello.name)
        self.recorder: Recorder | None = None
        """The plan asks for one, or the simulator puts its own here."""
        self._setup_jobs: dict[str, Job] = {}
        """A saved plan's comes first. A request's replaces that of any earlier request."""
        self._running: dict[Lane, Job] = {}
        self._delayed: tuple[float, JobResult] | None = None
        """An update that an impairment holds back, and until when."""

    @property
    def source(self) -> Source:
        return self.gate.source

    @property
    def phase(self) -> AgentPhase:
        return self._life.phase

    @property
    def finished(self) -> bool:
        return self._life.phase is AgentPhase.ENDED

    @property
    def saved_plan(self) -> SavedPlan | None:
        return self._begun.saved if self._begun else None

    @property
    def rows(self) -> int:
        return self._begun.side.local.rows if self._begun else 0

    @property
    def estimate(self) -> Estimate | None:
        """The object changes whenever the estimate does."""
        return self._estimates.latest(self._begun, self.counters.updates, self.ending)

    def change(self, read: Callable[[], Source], done: Callable[[Exception | None], None]) -> None:
        """Go on with another problem. `done` is told why not, if it is refused. One at a time."""

        def attempt() -> Change | Exception:
            try:
                return self._setup.change(read(), self._begun)
            except BaseException as raised:  # a user's cost may raise anything
                return as_failure(raised)

        def then(result: JobResult, _: float) -> None:
            if isinstance(change := result.value, Change):
                self.gate.source, self._begun = change.source, change.begun
                change.commit()
            done(None if isinstance(change, Change) else change)

        self._setup_jobs["change"] = Job(attempt, math.inf, then)

    def restore(self, x: Vector, memory: Mapping[str, Vector], updates: int) -> None:
        """Start from what an earlier self has saved."""
        self._first_x, self._first_memory, self.counters.updates = x, memory, updates

    def resume(self, saved: SavedPlan, x: Vector, seconds_left: float, now: float) -> None:
        """Take a saved plan up again, without waiting for a coordinator."""
        self._life.fire(AgentEvent.SAVED_PLAN_FOUND)
        activate = self._activation(now + seconds_left)

        def then(result: JobResult, now: float) -> None:
            activate(result, now)
            if self.phase is AgentPhase.RESUMING:
                self._life.fire(AgentEvent.SAVED_PLAN_STALE)
            if self._early_finish:
                self._from_coordinator(self._early_finish, now)

        self._setup_jobs["resume"] = Job(lambda: self._setup.resume(saved, x), math.inf, then)

    def stop(self, message: str) -> None:
        self._end(Ending("stopped", message), wire.Leaving(self.counters.copy()))

    def receive(self, sender: str, message: object, now: float) -> None:
        try:
            if sender == COORDINATOR:
                self._from_coordinator(message, now)
                return
            if type(message) is wire.Parcel:
                self.gate.admit_from_neighbour(message.content)
        except (InputError, RunError) as refusal:
            self.fail(refusal)
            return
        if not self.neighbourhood.receive(sender, message, self.iteration, now):
            self.counters.rejected += 1

    def advance(self, now: float) -> float:
        if self._delayed and now >= self._delayed[0]:
            (_, result), self._delayed = self._delayed, None
            self._finish_job(Lane.COST, result, now)
        if not self.ending:
            self._mind_the_coordinator(now)
        wake = min(self.contact.beat_at, self._delayed[0] if self._delayed else math.inf)
        if self._setup_jobs and Lane.COST not in self._running:
            wake = now
        if self.ending:
            return self._take_leave(now)
        if not (iteration := self.iteration):
            return wake
        try:
            sent, reply = iteration.outgoing(now), iteration.reply(now)
            for _, message in sent:
                if type(message) is wire.Value or type(message) is wire.Parcel:
                    self.counters.vector_bytes += message.nbytes
            if now >= self.neighbourhood.ping_at:
                sent += self.neighbourhood.pings(iteration, now, self.contact.beat_interval)
            if self._impairment.acts_on_links:
                sent = self._impairment.carry(sent, now, self.contact.clock(now))
                wake = min(wake, self._impairment.wake_at)
            for recipient, message in sent:
                self.gate.send(recipient, message)
        except BaseException as raised:  # a user's rule or delays may raise anything
            self.fail(as_failure(raised))
            return self._take_leave(now)
        if reply:
            self._reply(reply)
        for lane in iteration.lanes:
            if lane not in self._running and (due_at := iteration.job_at(lane, now)) < wake:
                wake = due_at
        if iteration.plan.live and self._wanted_epoch(iteration, alone=False):
            return now
        return min(wake, iteration.wake_at, self.neighbourhood.ping_at)

    def take_job(self, lane: Lane, now: float) -> Job | None:
        """The next computation, if none is running in this lane. Its result goes to `complete`."""
        if lane in self._running or self.ending:
            return None
        if lane is Lane.COST and self._setup_jobs:
            job = self._setup_jobs.pop(next(iter(self._setup_jobs)))
        elif self.iteration and now >= self.iteration.job_at(lane, now):
            job = self.iteration.take_job(lane, now)
            if self.recorder and self.iteration.learns_iterate_later and job.is_update:
                self.recorder.amend(now, self.iteration.iterate)
        else:
            return None
        self._running[lane] = job
        return job

    def complete(self, lane: Lane, result: JobResult, now: float) -> None:
        if self._running[lane].is_update and (pause := self._impairment.pause()):
            self._delayed = now + pause, result
        else:
            self._finish_job(lane, result, now)

    def _finish_job(self, lane: Lane, result: JobResult, now: float) -> None:
        job, iteration = self._running.pop(lane), self.iteration
        if result.error is None:
            try:
                job.then(result, now)
            except Diverged as error:
                self.fail(error)
            if self._begun and not self.ending:
                self._note_progress(self._begun, now)
        elif self.ending:
            pass
        elif isinstance(result.error, Diverged) and iteration and iteration.unguaranteed:
            self.neighbourhood.regroup(iteration)
            self._regroup(self.neighbourhood.next_epoch(alone=False))
        else:
            self.fail(result.error)

    def _note_progress(self, begun: RunningPlan, now: float) -> None:
        iteration, most = begun.iteration, begun.iteration.plan.max_updates
        if self.recorder:
            self.recorder.note(now, self.counters, iteration.iterate, begun.saved.define.problem)
        if most and self.counters.updates >= most and now < iteration.deadline:
            iteration.deadline = self.contact.beat_at = now  # the heartbeat tells the coordinator

    def _from_coordinator(self, message: object, now: float) -> None:
        contact = self.contact
        contact.heard_at = now
        match message:
            case wire.Noted() if self.phase is AgentPhase.LEAVING:
                self._life.fire(AgentEvent.QUIT)
            case _ if self.ending:
                pass
            case wire.Beat():
                contact.note_beat(message, now)
            case wire.Finish() if self.phase is AgentPhase.RESUMING:
                self._early_finish = message
            case wire.Finish():
                ending, counters = finished(message, self.saved_plan), self.counters.copy()
                variables = self._variables(message) if ending.has_run_model else None
                track = self._track(message.x if ending.has_run_model else None, now)
                last_word = counters, ending.has_run_model, variables, track
                self._end(ending, wire.Goodbye(*last_word, serial=message.serial))
            case wire.Request() if message.serial > contact.asked:
                contact.note_request(message, now)
                self._take_request(message, now)
            case wire.Request() if contact.last_reply and message.serial == contact.asked:
                self._tell(contact.last_reply)
            case wire.RequestCheck():
                self._tell(wire.RequestState(message.number, contact.working_on))
            case wire.Rejoin():
                contact.admitted, contact.beat_at = False, now
            case wire.Refusal():
                self._quit(Ending("failed", message.reason, bad_input=True))

    def _track(self, model: Vector | None, now: float) -> Track | None:
        """For the coordinator, if its plan has asked for one."""
        if not (self.recorder and self.iteration):
            return None
        if self.iteration.learns_iterate_later and model is not None:
            self.recorder.amend(now, model)
        return self.recorder.track(self.contact.clock(0.0)) if self.iteration.plan.record else None

    def _variables(self, finish: wire.Finish) -> dict[str, wire.Variable] | None:
        """They leave only an agent that was launched along with its coordinator."""
        if self._discreet or self.iteration is None:
            return None
        if (local := self.iteration.allocation(finish).local.get(self.hello.name)) is None:
            return None
        return {name: wire.Variable(np.shape(v), np.ravel(v)) for name, v in local.items()}

    def _take_request(self, request: wire.Request, now: float) -> None:
        setup = self._setup
        self.gate.admit(request)
        if isinstance(request, wire.Inquiry):
            if self.iteration:
                self.iteration.inquire(request, now)
            return
        if isinstance(request, wire.Define):
            self.on_cores(min(request.cores, self.source.useful_cores))
        if isinstance(request, wire.Plan):
            then = self._activation(now + request.seconds_left)
            job = Job(lambda: self._begin(request), setup.work(request), then)
        else:
            job = Job(lambda: setup.answer(request), setup.work(request), self._answered)
        self._setup_jobs["request"] = job

    def _begin(self, plan: wire.Plan) -> RunningPlan:
        running, x = self.iteration, plan.start
        if x is None:
            x = running.x if running else self._first_x
        epoch = running.fresh_epoch if running and plan.live else plan.epoch
        return self._setup.begin(plan, x, epoch)

    def _activation(self, deadline: float) -> Callable[[JobResult, float], None]:
        def activate(result: JobResult, now: float) -> None:
            if result.value is None:
                return
            self._begun, iteration = result.value, result.value.iteration
            iteration.recall(self.iteration.memory if self.iteration else self._first_memory)
            self.iteration, self._first_x, iteration.deadline = iteration, None, deadline
            if not self.ending:  # or it only keeps the plan, to save it
                self._life.fire(AgentEvent.PLAN_BEGUN)
            self._impairment.follow(iteration.plan)
            if iteration.plan.record and not (self.recorder or self.source.policy):
                self.recorder = Recorder(iteration.plan.record)
            iteration.start(now, result.cpu_seconds)
            self.counters.rejected += self.neighbourhood.follow(iteration, now)
            self._reply(wire.Ready(serial=iteration.plan.serial))

        return activate

    def _answered(self, result: JobResult, _: float) -> None:
        self._reply(result.value)

    def _reply(self, reply: wire.Reply) -> None:
        if reply.serial == self.contact.working_on and not self.ending:
            self.contact.last_reply = reply
            self._tell(reply)

    def _tell(self, message: object) -> None:
        try:
            self.gate.send(COORDINATOR, message)
        except (InputError, RunError) as refusal:
            self.fail(refusal)

    def _mind_the_coordinator(self, now: float) -> None:
        iteration, silence = self.iteration, now - self.contact.heard_at
        if now >= self.contact.beat_at:
            self.contact.beat_at = now + self.contact.beat_interval
            self._tell(self._heartbeat(now) if self.contact.admitted else self.hello)
        if iteration is None:
            if silence > self._wait:
                words = f"No coordinator answered for {self._wait:g} s{self.contact.cause}."
                self._quit(Ending("failed", words))
            return
        alone = silence > iteration.plan.lost_after
        if alone and iteration.unguaranteed:
            self.neighbourhood.regroup(iteration)
        if alone or iteration.plan.live:
            iteration.leave_out(self.neighbourhood.silent(now, iteration.plan.lost_after))
        may_regroup = iteration.wanted_epoch or self.neighbourhood.has_seen_later_epoch
        if may_regroup and (epoch := self._wanted_epoch(iteration, alone=alone)):
            self._regroup(epoch)
        if alone and now >= iteration.deadline:
            words = "Out of time, and no coordinator was there to check this agent's model."
            if left_out := iteration.left_out:
                words += f" It was found without the silent {list_names(left_out)}."
            self._quit(Ending("budget", words))

    def _wanted_epoch(self, iteration: Iteration, *, alone: bool) -> int:
        """The one to regroup in, or 0."""
        epoch = self.neighbourhood.next_epoch(alone=alone)
        if iteration.is_of_its_plan(iteration.wanted_epoch):
            epoch = max(epoch, iteration.wanted_epoch)
        reached = self._next_epoch if self.phase is AgentPhase.REGROUPING else iteration.epoch
        return epoch if epoch > reached else 0

    def _regroup(self, epoch: int) -> None:
        self._life.fire(AgentEvent.REGROUP)
        begun, self._next_epoch = self._begun, epoch
        assert begun is not None
        then = self._activation(begun.iteration.deadline)

        def regroup() -> RunningPlan | None:
            """Not if the coordinator has sent a new plan meanwhile."""
            current = self._begun
            return current.regrouped(epoch) if current and current.saved is begun.saved else None

        self._setup_jobs["regroup"] = Job(regroup, begun.side.work(begun.saved.plan), then)

    def _heartbeat(self, now: float) -> wire.Heartbeat:
        it, near = self.iteration, self.neighbourhood
        abandoned = it.epoch // wire.REGROUPINGS if it and it.epoch != it.plan.epoch else 0
        if it and it.regroups_by_itself and abandoned == it.plan.serial:
            abandoned = 0
        silent = near.silent(now, it.plan.lost_after) if it else ()
        contact, counters = self.contact, self.counters.copy()
        standing = self._estimates.standing(self._begun, counters.updates)
        return wire.Heartbeat(
            contact.working_on, abandoned, silent, counters, near.forwarded, contact.echo, standing
        )

    def fail(self, error: Exception) -> None:
        guarded = self.source.policy is not None
        self._end(*failed(error, self.hello.name, discreet=self._discreet, guarded=guarded))

    def _end(self, ending: Ending, last_word: object) -> None:
        if self._life.allows(AgentEvent.LEAVE):
            self._life.fire(AgentEvent.LEAVE)
            self.ending, self._last_word = ending, LastWord(last_word)

    def _quit(self, ending: Ending) -> None:
        self._life.fire(AgentEvent.QUIT)
        self.ending = ending

    def _take_leave(self, now: float) -> float:
        if self.finished:
            return math.inf
        contact, word = self.contact, self._last_word
        if word.is_due(now):
            self._tell(word.message)
        unheard = not contact.admitted or now - contact.heard_at > _LAST_WORD_SILENCE
        if unheard or word.is_spent(now):
            self._life.fire(AgentEvent.QUIT)
            return math.inf
        return word.due_at
