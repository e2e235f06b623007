"""The coordinator's logic. It knows no method, socket or clock, and no update waits for it."""

import dataclasses
import math
import pkgutil
from collections.abc import Callable, Collection
from itertools import count

from anylag.common.errors import Diverged, InputError, RunError
from anylag.common.names import list_names
from anylag.common.phases import Lifecycle
from anylag.coordinator.clock import RunClock
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.log import RunLog
from anylag.coordinator.method import CoordinatorSide
from anylag.coordinator.outcome import Outcome, Verdict, conclude, finish_message, verdict_message
from anylag.coordinator.parting import Parting
from anylag.coordinator.phases import TRANSITIONS, CoordinatorEvent, CoordinatorPhase
from anylag.coordinator.planner import Planner
from anylag.coordinator.requests import PendingRequests
from anylag.coordinator.roster import Member, Roster
from anylag.coordinator.routing import Routing
from anylag.coordinator.spec import RunSpec
from anylag.coordinator.watchers import Watchers
from anylag.optim.methods import Family
from anylag.protocol import messages as wire
from anylag.protocol.watch_messages import Progress, Stop, Watch
from anylag.runs.delays import unknown_agent_in
from anylag.runs.history import History
from anylag.runs.result import Status, TracePoint
from anylag.topologies.families import FAMILIES
from anylag.topologies.graph import natural_order

_LAST_LOOK_SECONDS = 2.0
_SET_UP_PATIENCE = 3  # times --lost-after, so that a short budget still gets a run
_SIDES: dict[Family, str] = {
    "newton": "anylag.coordinator.newton:NewtonSide",
    "admm": "anylag.coordinator.admm.side:AdmmSide",
    "gossip": "anylag.coordinator.rules.side:RuleSide",
    "relay": "anylag.coordinator.rules.relay:RelaySide",
    "pg-extra": "anylag.coordinator.rules.pg_extra:PgExtraSide",
    "tracking": "anylag.coordinator.rules.tracking:TrackingSide",
}


def _side_for(spec: RunSpec, planner: Planner) -> CoordinatorSide:
    side: type[CoordinatorSide] = pkgutil.resolve_name(_SIDES[spec.method.family])
    return side(planner, spec.method, looks=spec.looks)


class Coordinator:
    _dialogue: Dialogue[Status]
    """While it is solving or closing."""
    _closing_status: Status
    _closing_until: float
    _parting: Parting
    """From the verdict on."""
    _roster_kind = Roster

    def __init__(
        self, spec: RunSpec, now: float, on_point: Callable[[TracePoint], None] = lambda _: None
    ) -> None:
        self.spec, self._clock = spec, RunClock(now, spec.earlier_seconds)
        self._life = Lifecycle(TRANSITIONS, CoordinatorPhase.GATHERING)
        self.outbox: list[tuple[str, object]] = []
        self.log = RunLog(on_point)
        self.outcome: Outcome | None = None
        settings, say = spec.settings, self.log.say
        for note in spec.graph.notes:
            say(note)
        self.roster = self._roster_kind(settings, spec.graph, spec.members, say, now)
        self._routing = Routing(self.roster, say, may_add_links=settings.topology in FAMILIES)
        self._serials = count(spec.launch << 32)
        samples = 0 if spec.is_simulated else spec.samples_per_agent
        self._planner = Planner(settings, self._serials, self.log, self._clock, samples)
        self._side = _side_for(spec, self._planner)
        self._requests = PendingRequests(self.outbox)
        self._beat_at = now
        self.tracks: Callable[[], History | None] = lambda: None
        """The simulator records the agents itself, so that none has to send anything."""
        self._watchers = Watchers(spec.graph, self.roster, self._routing, self._clock)

    @property
    def phase(self) -> CoordinatorPhase:
        return self._life.phase

    @property
    def finished(self) -> bool:
        return self._life.phase is CoordinatorPhase.ENDED

    @property
    def _has_verdict(self) -> bool:
        return self._life.phase in (CoordinatorPhase.PARTING, CoordinatorPhase.ENDED)

    @property
    def sessions(self) -> Collection[str]:
        return self.roster.sessions

    @property
    def verdict(self) -> Verdict | None:
        """Known a little before the outcome, while the agents are being told."""
        return self._parting.verdict if self._has_verdict else None

    def receive(self, sender: str, message: object, now: float) -> None:
        self._keep_time(now)
        member = self.roster.sessions.get(sender)
        if isinstance(message, wire.Goodbye | wire.Failure | wire.Leaving):
            self.outbox.append((sender, wire.Noted()))
        if isinstance(message, Watch | Stop):
            if isinstance(message, Stop):
                self.stop()
            self._watchers.note(sender)
            self.outbox.append((sender, self.progress()))
        elif member:
            self.roster.heard(member, now)
            self._from_member(member, message)
        elif self.roster.was_replaced(sender):
            self.outbox.append((sender, wire.Refusal("Another agent has taken this name over.")))
        elif isinstance(message, wire.Heartbeat):
            self.outbox.append((sender, wire.Rejoin()))
        elif self._has_verdict:
            if finish := self._parting.from_latecomer(sender, message, self.roster.members):
                self.outbox.append((sender, finish))
        elif isinstance(message, wire.Hello):
            self._admit(sender, message)

    def advance(self, now: float) -> float:
        self._keep_time(now)
        if now >= self._beat_at:
            self._beat()
        match self.phase:
            case CoordinatorPhase.GATHERING | CoordinatorPhase.SOLVING:
                is_late = self._seconds_left() <= 0 or self._has_waited_too_long()
                if is_late or self._has_spent_its_updates():
                    self._close("budget")
                elif self.roster.needs_plan:
                    self._start_dialogue()
            case CoordinatorPhase.CLOSING if now >= self._closing_until:
                self._end(self._closing_status)
        if self.phase is CoordinatorPhase.PARTING and self._parting.is_over(now):
            self._life.fire(CoordinatorEvent.PARTED)
            self.outcome = self.outcome_so_far()
            if note := self._parting.note:
                self.log.say(note)
            self.outbox += [(watcher, self.progress()) for watcher in self._watchers.recent]
        if self._has_verdict:
            return self._beat_at
        if self.phase is CoordinatorPhase.CLOSING:
            return min(self._beat_at, self._closing_until)
        return min(self._beat_at, now + max(self._seconds_left(), 1e-6))

    def outcome_so_far(self) -> Outcome | None:
        """From the verdict on. Later, only its counters and its note on the model change."""
        if not (verdict := self.verdict):
            return None
        note = self._parting.note
        return conclude(self._side, self.roster, verdict, note, self.spec.row_arrays, self.tracks())

    def stop(self) -> None:
        if self._has_verdict:
            self._parting.hurry(self._clock.now)
        elif self.phase is not CoordinatorPhase.CLOSING:
            self._close("stopped")

    def abandon(self, name: str, reason: str) -> None:
        """The launcher knows that this agent is gone for good."""
        member = self.roster.members.get(name)
        if self._has_verdict:
            self._parting.give_up(name)
        elif not (member and self.roster.closed and self.spec.settings.on_loss == "drop"):
            self._end("failed", f"{name} failed: {reason}.")
        elif not member.dropped:
            self.roster.release(member)
            self.roster.lose(member, reason)
            if all(other.session is None for other in self.roster.active):
                self._end("failed", f"No agent is left. {name} failed: {reason}.")

    def route(self, session: str, name: str) -> tuple[str, str] | None:
        sender, recipient = self.roster.sessions.get(session), self.roster.members.get(name)
        return (
            (sender.name, recipient.session) if sender and recipient and recipient.session else None
        )

    def note_stranger(self, notice: str) -> None:
        self.log.say_once(notice)

    def cannot_read(self, session: str, reason: str) -> None:
        """Asking a member again would bring the same frame, so the run cannot go on."""
        if (member := self.roster.sessions.get(session)) and not self._has_verdict:
            self._end("failed", f"{member.name} sent a message that cannot be read ({reason}).")

    def progress(self) -> Progress:
        return self._watchers.progress(self._side, self.verdict, self._requests.awaited)

    def _stuck(self) -> str | None:
        names = list_names(natural_order(self._requests.awaited))
        return f"The run was still setting up, and waiting for {names}." if names else None

    def _seconds_left(self) -> float:
        return self._planner.deadline - self._clock.run_seconds()

    def _has_spent_its_updates(self) -> bool:
        if (most := self.spec.settings.max_updates) is None:
            return False
        counts = [member.counters.updates for member in self.roster.active] or [0]
        # In lockstep the others are about to get there too. A restart may have set one back for
        # good, and the run then ends with its time.
        is_awaited = self.spec.settings.sync and min(counts) < most
        return max(counts) >= most and not is_awaited

    def _has_waited_too_long(self) -> bool:
        """The budget counts from the first update, so the set-up has a deadline of its own.

        The wait for all agents to join has none, since people start them by hand.
        """
        if self._planner.deadline < math.inf or not self.roster.full:
            return False
        settings, absent = self.spec.settings, any(member.lost for member in self.roster.active)
        least = 0.0 if absent else _SET_UP_PATIENCE * settings.lost_after
        return self._clock.set_up_seconds() > max(settings.max_seconds, least)

    def _keep_time(self, now: float) -> None:
        if now - self._clock.now > 3 * self.roster.beat_interval:
            self.roster.excuse(now - self._clock.now)
        self._clock.now = now

    def _admit(self, session: str, hello: wire.Hello) -> None:
        try:
            member = self.roster.admit(session, hello, self._clock.now)
        except InputError as error:
            self.log.say(f"Refused an agent. {error}")
            self.outbox.append((session, wire.Refusal(str(error))))
            return
        if member is None:
            return
        self._life.fire(CoordinatorEvent.ADMIT)
        self._requests.drop_round()
        if self.roster.full and not self._planner.problem:
            self._clock.note_all_joined()
        clock = self._clock.reading()
        self._requests.send(
            member, self.spec.first_request(clock, next(self._serials)), self._clock.now
        )
        self.outbox.append((session, wire.Beat(clock, self.roster.beat_interval)))

    def _from_member(self, member: Member, message: object) -> None:
        match message:
            case wire.Heartbeat():
                member.beat(message, self._clock.now)
                self._requests.check(member, message.working_on, self._clock.now)
                if not self.spec.expects_forwarding:
                    self._routing.note_forwarded(member, message.forwarded)
                if message.abandoned and message.abandoned == self._planner.plan_serial:
                    self.roster.needs_plan = True
            case wire.Hello():
                self._requests.check(member, 0, self._clock.now)
            case wire.RequestState():
                self._requests.resend_if_lost(member, message, self._clock.now)
            case _ if self._has_verdict:
                self._parting.from_member(member, message)
            case wire.Leaving():
                member.counters = message.counters
                self.roster.leave(member)
            case wire.Failure() if message.rule:
                text = f"{member.name} refused, by its rule {message.rule}. {message.reason}"
                self._end("failed", text, bad_input=True)
                self.abandon(member.name, text)
            case wire.Failure(kind="input") if self.spec.restartable:
                self.roster.lose(member, message.reason)
                if self.roster.closed:
                    self.roster.release(member)
            case wire.Failure():
                status: Status = "diverged" if message.kind == "diverged" else "failed"
                text = f"{member.name} {status}: {message.reason.rstrip('.')}."
                self._end(status, text, bad_input=message.kind == "input")
                self.abandon(member.name, text)
            case wire.Reply() if self._requests.take(member, message):
                self._take_reply(member, message)

    def _take_reply(self, member: Member, reply: wire.Reply) -> None:
        if isinstance(reply, wire.Description):
            self.roster.described(member, reply)
            for warning in member.data_warnings:
                self.log.say_once(warning)
        if isinstance(reply, wire.Ready) and not member.planned:
            member.planned, member.live_since = True, self._clock.now
        if replies := self._requests.all_replies():
            self._continue_dialogue(replies)

    def _beat(self) -> None:
        self._beat_at = self._clock.now + self.roster.beat_interval
        beat = wire.Beat(self._clock.reading(), self.roster.beat_interval)
        self.outbox += [(session, beat) for session in self.roster.sessions]
        if not self._has_verdict:
            self.roster.check_pulses(self._clock.now)
            self.roster.compare_paces(self._clock.now)
            if self.roster.closed and self._routing.needs_new_plan(self._clock.now):
                self.roster.needs_plan = True

    def _start_dialogue(self) -> None:
        roster = self.roster
        if not roster.full or not all(m.summary and not m.lost for m in roster.active):
            return
        if self._turns_misfits_away():
            return
        if self.spec.open_choices:
            self._make_open_choices()
        if (graph := self._routing.usable_graph()) is None:
            return
        settings, sites = self.spec.settings, self.spec.invited or roster.members
        mistake = unknown_agent_in(settings.recorded_delays, roster.members)
        if mistake := mistake or settings.cohort.unknown_site(sites):
            self._end("failed", mistake, bad_input=True)
            return
        roster.closed, roster.needs_plan = True, False
        members = [roster.members[name] for name in graph.names]
        hellos = {m.name: m.hello for m in members if m.hello}
        layout = self._side.lay_out(graph, hellos, self._routing.adopt())
        self._life.fire(CoordinatorEvent.PLAN)
        self._open_dialogue(
            self._side.conduct(layout, {m.name: m.summary for m in members if m.summary})
        )

    def _make_open_choices(self) -> None:
        spec = self.spec.fitted_to([m.summary for m in self.roster.active if m.summary])
        self._planner.settings = self.roster.settings = spec.settings
        if spec.method != self.spec.method:
            self._side = _side_for(spec, self._planner)
        self.spec = spec

    def _turns_misfits_away(self) -> bool:
        """Only where someone can mend them. Elsewhere a misfit ends the run."""
        misfits = self.roster.misfits() if self.spec.restartable else {}
        for name, reason in misfits.items():
            member = self.roster.members[name]
            if member.session:
                words = f"{reason} Mend this agent's data, and start it again. The others wait."
                self.outbox.append((member.session, wire.Refusal(words)))
            self.roster.turn_away(member, reason)
        return bool(misfits)

    def _open_dialogue(self, dialogue: Dialogue[Status]) -> None:
        self._requests.drop_round()
        self._dialogue = dialogue
        self._continue_dialogue(None)

    def _continue_dialogue(self, replies: dict[str, wire.Reply] | None) -> None:
        try:
            requests = next(self._dialogue) if replies is None else self._dialogue.send(replies)
        except StopIteration as done:
            self._end(done.value)
        except (InputError, RunError) as error:
            status: Status = "diverged" if isinstance(error, Diverged) else "failed"
            self._end(status, str(error), bad_input=isinstance(error, InputError))
        else:
            self._requests.send_round(self.roster.members, requests, self._clock.now)

    def _close(self, status: Status) -> None:
        """End the run, after a last look at the model if the method can take one."""
        absent = [member.name for member in self.roster.active if member.lost or not member.summary]
        can_look = self._life.allows(CoordinatorEvent.CLOSE) and self._planner.running
        look = self._side.last_look(absent) if can_look else None
        if look is None:
            self._end(status)
            return

        def last_look() -> Dialogue[Status]:
            ending = yield from look
            return ending if ending and (status == "budget" or ending == "diverged") else status

        self._life.fire(CoordinatorEvent.CLOSE)
        self._closing_status = status
        self._closing_until = self._clock.now + _LAST_LOOK_SECONDS + 3 * self._side.look_seconds
        self._open_dialogue(last_look())

    def _end(self, status: Status, message: str = "", *, bad_input: bool = False) -> None:
        if not message:
            held_up = self._routing.cut or (None if self._planner.plan_serial else self._stuck())
            spent = self._has_spent_its_updates()
            message = verdict_message(status, self._side, self.roster, held_up, spent)
        verdict = Verdict(status, message, bad_input, self._clock.run_seconds())
        self._requests.drop_round()
        finish = finish_message(self._side, verdict)
        finish = dataclasses.replace(finish, serial=next(self._serials))
        for member in self.roster.sessions.values():
            self._requests.send(member, finish, self._clock.now)
        self._life.fire(CoordinatorEvent.VERDICT)
        lost_after = self.spec.settings.lost_after
        self._parting = Parting(verdict, finish, self.roster.active, lost_after, self._clock.now)
