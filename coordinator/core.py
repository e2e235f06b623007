"""The coordinator's logic. It knows no method, socket or clock, and no update waits for it."""

import dataclasses
import math
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import count

from anylag.common.errors import Diverged, InputError, RunError
from anylag.common.names import list_names
from anylag.coordinator.admm.side import AdmmSide
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.links import LinkMonitor
from anylag.coordinator.log import RunLog
from anylag.coordinator.method import CoordinatorSide
from anylag.coordinator.newton import NewtonSide
from anylag.coordinator.outcome import Outcome, Verdict, conclude, finish_message, verdict_message
from anylag.coordinator.parting import Parting
from anylag.coordinator.planner import Planner
from anylag.coordinator.progress import describe_progress
from anylag.coordinator.requests import PendingRequests
from anylag.coordinator.roster import Member, Roster
from anylag.coordinator.routing import Routing
from anylag.coordinator.rules.pg_extra import PgExtraSide
from anylag.coordinator.rules.relay import RelaySide
from anylag.coordinator.rules.side import RuleSide
from anylag.coordinator.spec import RunSpec
from anylag.optim.methods import Family
from anylag.protocol import messages as wire
from anylag.runs.result import Status, TracePoint
from anylag.topologies.families import FAMILIES
from anylag.topologies.graph import natural_order

_LAST_LOOK_SECONDS = 2.0
_SET_UP_PATIENCE = 3  # times --lost-after, so that a short budget still gets a run
_SIDES: dict[Family, type[CoordinatorSide]] = {
    "newton": NewtonSide,
    "admm": AdmmSide,
    "gossip": RuleSide,
    "relay": RelaySide,
    "pg-extra": PgExtraSide,
}


@dataclass(frozen=True)
class _Closing:
    """The run is over, but for a last look at the model."""

    status: Status
    until: float


class Coordinator:
    """It solves until it is `_closing`, then is `_parting`, and at last has an `outcome`."""

    def __init__(
        self, spec: RunSpec, now: float, on_point: Callable[[TracePoint], None] = lambda _: None
    ) -> None:
        self.spec, self._born, self._now = spec, now, now
        self.outbox: list[tuple[str, object]] = []
        self.log = RunLog(on_point)
        self.outcome: Outcome | None = None
        settings, say = spec.settings, self.log.say
        self.roster = Roster(settings, spec.graph, spec.members, say, now)
        self._routing = Routing(self.roster, say, may_add_links=settings.topology in FAMILIES)
        self._links = LinkMonitor(spec.graph, self.roster, self._routing)
        self._serials = count(spec.launch << 32)
        self._planner = Planner(settings, self._serials, self.log, self._seconds, self._clock)
        self._side = _SIDES[spec.method.family](self._planner, spec.method, record=spec.record)
        self._dialogue: Dialogue[Status] | None = None
        self._requests = PendingRequests(self.outbox)
        self._all_joined_at: float | None = None
        self._beat_at = now
        self._closing: _Closing | None = None
        self._parting: Parting | None = None
        self._watchers: deque[str] = deque(maxlen=32)

    @property
    def finished(self) -> bool:
        return self.outcome is not None

    @property
    def sessions(self) -> Collection[str]:
        return self.roster.sessions

    @property
    def verdict(self) -> Verdict | None:
        """Known a little before the outcome, while the agents are being told."""
        return self._parting.verdict if self._parting else None

    def receive(self, sender: str, message: object, now: float) -> None:
        self._keep_time(now)
        member = self.roster.sessions.get(sender)
        if isinstance(message, wire.Goodbye | wire.Failure | wire.Leaving):
            self.outbox.append((sender, wire.Noted()))
        if isinstance(message, wire.Watch | wire.Stop):
            if isinstance(message, wire.Stop):
                self.stop()
            if sender not in self._watchers:
                self._watchers.append(sender)
            self.outbox.append((sender, self.progress()))
        elif member:
            self.roster.heard(member, now)
            self._from_member(member, message)
        elif self.roster.was_replaced(sender):
            self.outbox.append((sender, wire.Refusal("Another agent has taken this name over.")))
        elif isinstance(message, wire.Hello) and not self._parting:
            self._admit(sender, message)
        elif isinstance(message, wire.Hello) and self._parting:
            if sender not in self._parting.told and message.name in self.roster.members:
                self._parting.told[sender] = message.name
                self.outbox.append((sender, self._parting.finish))
        elif isinstance(message, wire.Goodbye) and self._parting and message.has_model:
            self._parting.confirm(self._parting.told.get(sender, ""))
        elif isinstance(message, wire.Heartbeat):
            self.outbox.append((sender, wire.Rejoin()))

    def advance(self, now: float) -> float:
        self._keep_time(now)
        if now >= self._beat_at:
            self._beat()
        if self._closing and now >= self._closing.until:
            self._end(self._closing.status)
        elif not (self._closing or self._parting):
            if self._seconds() >= self._planner.deadline or self._has_waited_too_long():
                self._close("budget")
            elif self.roster.needs_plan:
                self._start_dialogue()
        parting = self._parting
        if parting and not self.outcome and parting.is_over(now):
            self.outcome = self.outcome_so_far()
            if parting.note:
                self.log.say(parting.note)
            self.outbox += [(watcher, self.progress()) for watcher in self._watchers]
        if parting or self._closing:
            return min(self._beat_at, self._closing.until if self._closing else math.inf)
        return min(self._beat_at, now + max(self._planner.deadline - self._seconds(), 1e-6))

    def outcome_so_far(self) -> Outcome | None:
        """From the verdict on. Later, only its counters and its note on the model change."""
        if not (parting := self._parting):
            return None
        return conclude(
            self._side, self.roster, parting.verdict, parting.note, self.spec.row_arrays
        )

    def stop(self) -> None:
        if self._parting:
            self._parting.hurry(self._now)
        self._close("stopped")

    def abandon(self, name: str, reason: str) -> None:
        """The launcher knows that this agent is gone for good."""
        member = self.roster.members.get(name)
        if self._parting:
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
        if notice not in self.log.notices:
            self.log.say(notice)

    def cannot_read(self, session: str, reason: str) -> None:
        """Asking a member again would bring the same frame, so the run cannot go on."""
        if (member := self.roster.sessions.get(session)) and not self._parting:
            self._end("failed", f"{member.name} sent a message that cannot be read ({reason}).")

    def progress(self) -> wire.Progress:
        awaited, seconds = self.roster.awaited(), self._seconds()
        if self._parting:
            verdict = self._parting.verdict
            status, detail, seconds = str(verdict.status), verdict.message, verdict.seconds
        elif awaited or self._routing.cut:
            status, detail = "waiting", self._routing.cut or f"Waiting for {awaited}."
        else:
            status, detail = "running", "" if self._planner.plan_serial else self._set_up()
        links = self._links.report(self._planner.layout)
        return describe_progress(status, detail, seconds, self._side, self.roster, links, self._now)

    def _set_up(self) -> str:
        names = list_names(natural_order(self._requests.awaited))
        return f"Setting up, and waiting for {names}." if names else "Setting up."

    def _stuck(self) -> str | None:
        names = list_names(natural_order(self._requests.awaited))
        return f"The run was still setting up, and waiting for {names}." if names else None

    def _clock(self) -> float:
        return self._now - self._born

    def _seconds(self) -> float:
        joined_at = self._now if self._all_joined_at is None else self._all_joined_at
        return self.spec.earlier_seconds + self._now - joined_at

    def _has_waited_too_long(self) -> bool:
        """The budget counts from the first update, so the set-up has a deadline of its own.

        The wait for all agents to join has none, since people start them by hand.
        """
        if self._planner.deadline < math.inf or not self.roster.full:
            return False
        waited = self._now - (self._born if self._all_joined_at is None else self._all_joined_at)
        settings, absent = self.spec.settings, any(member.lost for member in self.roster.active)
        least = 0.0 if absent else _SET_UP_PATIENCE * settings.lost_after
        return waited > max(settings.max_seconds, least)

    def _keep_time(self, now: float) -> None:
        if now - self._now > 3 * self.roster.beat_interval:
            self.roster.excuse(now - self._now)
        self._now = now

    def _admit(self, session: str, hello: wire.Hello) -> None:
        try:
            member = self.roster.admit(session, hello, self._now)
        except InputError as error:
            self.log.say(f"Refused an agent. {error}")
            self.outbox.append((session, wire.Refusal(str(error))))
            return
        if member is None:
            return
        self._drop_dialogue()
        if self.roster.full and not self._planner.problem:
            self._all_joined_at = self._now
        settings, clock, serial = self.spec.settings, self._clock(), next(self._serials)
        moments = settings.scale == "standard"
        describe = wire.Describe(
            settings.selection,
            moments,
            settings.method,
            clock,
            self.spec.restartable,
            len(self.spec.graph.names),
            settings.scale == "maxabs",
            settings.secure_sums,
            serial=serial,
        )
        self._requests.send(member, describe, self._now)
        self.outbox.append((session, wire.Beat(clock, self.roster.beat_interval)))

    def _from_member(self, member: Member, message: object) -> None:
        match message:
            case wire.Heartbeat():
                member.beat(message, self._now)
                self._requests.check(member, message.working_on, self._now)
                if not self.spec.expects_forwarding:
                    self._routing.note_forwarded(member, message.forwarded)
                if message.abandoned and message.abandoned == self._planner.plan_serial:
                    self.roster.needs_plan = True
            case wire.Hello():
                self._requests.check(member, 0, self._now)
            case wire.RequestState():
                self._requests.resend_if_lost(member, message, self._now)
            case wire.Goodbye() if self._parting:
                member.counters, member.variables = message.counters, message.variables
                if message.has_model:
                    self._parting.confirm(member.name)
                else:
                    self._parting.give_up(member.name)
            case wire.Leaving() | wire.Failure() if self._parting:
                self._parting.give_up(member.name)
            case _ if self._parting:
                pass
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
                if warning not in self.log.notices:
                    self.log.say(warning)
        if isinstance(reply, wire.Ready) and not member.planned:
            member.planned, member.live_since = True, self._now
        if replies := self._requests.all_replies():
            self._continue_dialogue(replies)

    def _beat(self) -> None:
        self._beat_at = self._now + self.roster.beat_interval
        beat = wire.Beat(self._clock(), self.roster.beat_interval)
        self.outbox += [(session, beat) for session in self.roster.sessions]
        if not self._parting:
            self.roster.check_pulses(self._now)
            self.roster.compare_paces(self._now)
            if self.roster.closed and self._routing.needs_new_plan(self._now):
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
        roster.closed, roster.needs_plan = True, False
        members = [roster.members[name] for name in graph.names]
        hellos = {m.name: m.hello for m in members if m.hello}
        layout = self._side.lay_out(graph, hellos, self._routing.adopt())
        self._open_dialogue(
            self._side.conduct(layout, {m.name: m.summary for m in members if m.summary})
        )

    def _make_open_choices(self) -> None:
        spec = self.spec.fitted_to([m.summary for m in self.roster.active if m.summary])
        self._planner.settings = self.roster.settings = spec.settings
        if spec.method != self.spec.method:
            self._side = _SIDES[spec.method.family](self._planner, spec.method, record=spec.record)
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
        self._drop_dialogue()
        self._dialogue = dialogue
        self._continue_dialogue(None)

    def _continue_dialogue(self, replies: dict[str, wire.Reply] | None) -> None:
        assert self._dialogue is not None
        try:
            requests = next(self._dialogue) if replies is None else self._dialogue.send(replies)
        except StopIteration as done:
            self._end(done.value)
        except (InputError, RunError) as error:
            status: Status = "diverged" if isinstance(error, Diverged) else "failed"
            self._end(status, str(error), bad_input=isinstance(error, InputError))
        else:
            self._requests.send_round(self.roster.members, requests, self._now)

    def _drop_dialogue(self) -> None:
        self._dialogue = None
        self._requests.drop_round()

    def _close(self, status: Status) -> None:
        """End the run, after a last look at the model if the method can take one."""
        if self._closing or self._parting:
            return
        absent = [member.name for member in self.roster.active if member.lost or not member.summary]
        look = self._side.last_look(absent) if self._dialogue and self._planner.running else None
        if look is None:
            self._end(status)
            return

        def last_look() -> Dialogue[Status]:
            ending = yield from look
            return ending if ending and (status == "budget" or ending == "diverged") else status

        until = self._now + _LAST_LOOK_SECONDS + 3 * self._side.look_seconds
        self._closing = _Closing(status, until)
        self._open_dialogue(last_look())

    def _end(self, status: Status, message: str = "", *, bad_input: bool = False) -> None:
        if not message:
            held_up = self._routing.cut or (None if self._planner.plan_serial else self._stuck())
            message = verdict_message(status, self._side, self.roster, held_up)
        verdict = Verdict(status, message, bad_input, self._seconds())
        self._drop_dialogue()
        finish = finish_message(self._side, verdict)
        finish = dataclasses.replace(finish, serial=next(self._serials))
        for member in self.roster.sessions.values():
            self._requests.send(member, finish, self._now)
        lost_after, self._closing = self.spec.settings.lost_after, None
        self._parting = Parting(verdict, finish, self.roster.active, lost_after, self._now)
