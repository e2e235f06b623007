"""The coordinator's logic. It knows no socket and no clock, and no update waits for it."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import count

from anylag.common.errors import InputError, RunError
from anylag.coordinator.conductor import Conductor, Iterate, Talk
from anylag.coordinator.layout import lay_out
from anylag.coordinator.outcome import Outcome, conclude, verdict_message
from anylag.coordinator.progress import Journal, describe_progress
from anylag.coordinator.roster import Member, Roster
from anylag.coordinator.routing import Routing
from anylag.optim.rule import Rule
from anylag.protocol import messages as wire
from anylag.runs.result import Status, TracePoint
from anylag.runs.settings import Settings
from anylag.topologies.families import FAMILIES
from anylag.topologies.graph import Graph

_RESEND_SECONDS = 2.0
_LAST_LOOK_SECONDS = 2.0
_GOODBYE_SECONDS = 1.0


@dataclass(frozen=True)
class Brief:
    """What a coordinator is started with."""

    settings: Settings
    rule: type[Rule]
    graph: Graph
    restartable: bool = False
    """Whether someone can start an agent again after it has ended."""
    record: bool = False
    launch: int = 1
    members: Mapping[str, int] = field(default_factory=dict)
    earlier_seconds: float = 0.0
    """With `launch` and `members`: what is known of the run from before a restart."""


class Coordinator:
    def __init__(
        self, brief: Brief, now: float, on_point: Callable[[TracePoint], None] = lambda _: None
    ) -> None:
        self.brief, self._born, self._now = brief, now, now
        self.outbox: list[tuple[str, object]] = []
        self.journal = Journal(on_point)
        self.outcome: Outcome | None = None
        self.finished = False
        settings, say = brief.settings, self.journal.say
        self.roster = Roster(settings, brief.graph, brief.members, say, now)
        self._routing = Routing(self.roster, say, may_add_links=settings.topology in FAMILIES)
        self._serials = count(brief.launch << 32)
        recording: list[Iterate] | None = [] if brief.record else None
        self._conductor = Conductor(
            settings, brief.rule, self._serials, self._seconds, say, self.journal.note, recording
        )
        self._talk: Talk[Status] | None = None
        self._talk_changes = -1
        self._pending: dict[str, tuple[wire.Request, float, float]] = {}
        self._replies: dict[str, wire.Reply] = {}
        self._unanswered = 0
        self._all_joined_at: float | None = None
        self._beat_at = now
        self._closing: tuple[Status, float] | None = None
        self._verdict: tuple[Status, str, bool, float] | None = None
        self._leaving: set[str] = set()
        self._leave_at = math.inf
        self._watchers: deque[str] = deque(maxlen=32)

    def receive(self, sender: str, message: object, now: float) -> None:
        self._keep_time(now)
        member = self.roster.sessions.get(sender)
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
        elif isinstance(message, wire.Hello) and not self._verdict:
            self._admit(sender, message)
        elif isinstance(message, wire.Heartbeat):
            self.outbox.append((sender, wire.Rejoin()))

    def advance(self, now: float) -> float:
        self._keep_time(now)
        if now >= self._beat_at:
            self._beat()
        if not self._verdict:
            if self._closing and now >= self._closing[1]:
                self._end(self._closing[0])
            elif self._seconds() >= self._conductor.deadline or self._has_waited_too_long():
                self._close("budget")
            elif self._talk_changes != self.roster.changes and not self._closing:
                self._start_talking()
        if self._verdict and not self.finished and (not self._leaving or now >= self._leave_at):
            self.outcome = conclude(self._conductor, self.roster, self.journal, *self._verdict)
            self.outbox += [(watcher, self.progress()) for watcher in self._watchers]
            self.finished = True
        if self._verdict or self._closing:
            return min(self._beat_at, self._closing[1] if self._closing else self._leave_at)
        return min(self._beat_at, now + max(self._conductor.deadline - self._seconds(), 1e-6))

    def stop(self) -> None:
        self._close("stopped")

    def abandon(self, name: str, reason: str) -> None:
        """The launcher knows that this agent is gone for good."""
        member = self.roster.members.get(name)
        if self._verdict:
            self._leaving.discard(name)
        elif not (member and self.roster.closed and self.brief.settings.on_loss == "drop"):
            self._end("failed", f"{name} failed: {reason}.")
        elif not member.dropped:
            self.roster.release(member)
            self.roster.lose(member, reason)
            if all(other.session is None for other in self.roster.active):
                self._end("failed", f"No agent is left. {name} failed: {reason}.")

    def cannot_read(self, session: str, reason: str) -> None:
        """Asking a member again would bring the same frame, so the run cannot go on."""
        if (member := self.roster.sessions.get(session)) and not self._verdict:
            self._end("failed", f"{member.name} sent a message that cannot be read ({reason}).")

    def progress(self) -> wire.Progress:
        awaited = self.roster.awaited()
        if self._verdict:
            status, detail = str(self._verdict[0]), self._verdict[1]
        elif awaited or self._routing.cut:
            status, detail = "waiting", self._routing.cut or f"Waiting for {awaited}."
        else:
            status, detail = "running", "" if self._conductor.plan_serial else "Setting up."
        seconds = self._verdict[3] if self._verdict else self._seconds()
        return describe_progress(
            status, detail, seconds, self._conductor, self.roster, self.journal, self._now
        )

    def _seconds(self) -> float:
        joined_at = self._now if self._all_joined_at is None else self._all_joined_at
        return self.brief.earlier_seconds + self._now - joined_at

    def _has_waited_too_long(self) -> bool:
        """The budget counts from the first update, which an absent agent can put off for ever."""
        waited = self._now - (self._born if self._all_joined_at is None else self._all_joined_at)
        unstarted = self.roster.closed and self._conductor.deadline == math.inf
        overdue = unstarted and waited > self.brief.settings.max_seconds
        return overdue and any(member.lost for member in self.roster.active)

    def _keep_time(self, now: float) -> None:
        if now - self._now > 3 * self.roster.beat_interval:
            self.roster.excuse(now - self._now)
        self._now = now

    def _admit(self, session: str, hello: wire.Hello) -> None:
        try:
            member = self.roster.admit(session, hello, self._now)
        except InputError as error:
            self.journal.say(f"Refused an agent. {error}")
            self.outbox.append((session, wire.Refusal(str(error))))
            return
        if member is None:
            return
        self._hang_up()
        if self.roster.full and not self._conductor.plan_serial and not self._conductor.problem:
            self._all_joined_at = self._now
        settings, clock = self.brief.settings, self._now - self._born
        moments, serial = settings.scale == "standard", next(self._serials)
        self._send(
            member,
            wire.Describe(settings.selection, moments, settings.method, clock, serial=serial),
        )
        self.outbox.append((session, wire.Beat(clock, self.roster.beat_interval)))

    def _from_member(self, member: Member, message: object) -> None:
        request = self._pending.get(member.name, (None,))[0]
        match message:
            case wire.Goodbye():
                member.vitals = message.vitals
                self._leaving.discard(member.name)
            case _ if self._verdict:
                pass
            case wire.Heartbeat():
                member.beat(message, self._now)
                self._resend_if_lost(member, message)
                if message.fell_back and message.fell_back == self._conductor.plan_serial:
                    self._talk_changes = -1
            case wire.Hello():
                self._resend_if_lost(member, None)
            case wire.Failure(kind="input") if self.brief.restartable:
                self.roster.lose(member, message.reason)
                if self.roster.closed:
                    self.roster.release(member)
            case wire.Failure():
                status: Status = "diverged" if message.kind == "diverged" else "failed"
                text = f"{member.name} {status}: {message.reason.rstrip('.')}."
                self._end(status, text, bad_input=message.kind == "input")
            case wire.Reply() if request and message.serial == request.serial:
                del self._pending[member.name]
                self._take_reply(member, message, request)

    def _take_reply(self, member: Member, reply: wire.Reply, request: wire.Request) -> None:
        if isinstance(request, wire.Describe):
            if isinstance(reply, wire.Description):
                member.holding, member.rows = reply.holding, reply.holding.rows
            return
        if isinstance(reply, wire.Ready) and not member.planned:
            member.planned, member.live_since = True, self._now
        if isinstance(reply, wire.Snapshot):
            member.vitals = reply.vitals
        self._replies[member.name] = reply
        self._unanswered -= 1
        if not self._unanswered:
            self._continue_talking(self._replies)

    def _send(
        self, member: Member, request: wire.Request, patience: float = _RESEND_SECONDS
    ) -> None:
        self._pending[member.name] = request, self._now, patience
        if member.session is not None:
            self.outbox.append((member.session, request))

    def _resend_if_lost(self, member: Member, heartbeat: wire.Heartbeat | None) -> None:
        """A broken connection loses what was on its way, in either direction."""
        if member.name in self._pending:
            request, sent_at, patience = self._pending[member.name]
            working = heartbeat and heartbeat.answered < request.serial <= heartbeat.asked
            if not working and self._now - sent_at > patience:
                self._send(member, request, 2 * patience)

    def _beat(self) -> None:
        self._beat_at = self._now + self.roster.beat_interval
        beat = wire.Beat(self._now - self._born, self.roster.beat_interval)
        self.outbox += [(session, beat) for session in self.roster.sessions]
        if not self._verdict:
            self.roster.check_pulses(self._now)
            if self.roster.closed and self._routing.needs_new_plan(self._now):
                self._talk_changes = -1

    def _start_talking(self) -> None:
        roster = self.roster
        if not roster.full or not all(m.holding and not m.lost for m in roster.active):
            return
        if (graph := self._routing.usable_graph()) is None:
            return
        self._hang_up()
        roster.closed, self._talk_changes = True, roster.changes
        members = [roster.members[name] for name in graph.names]
        hellos = {m.name: m.hello for m in members if m.hello}
        layout = lay_out(graph, self.brief.rule, hellos, self._routing.adopt())
        self._talk = self._conductor.conduct(
            layout, {m.name: m.holding for m in members if m.holding}
        )
        self._continue_talking(None)

    def _continue_talking(self, replies: dict[str, wire.Reply] | None) -> None:
        assert self._talk is not None
        try:
            requests = next(self._talk) if replies is None else self._talk.send(replies)
        except StopIteration as done:
            self._end(done.value)
        except (InputError, RunError) as error:
            self._end("failed", str(error), bad_input=isinstance(error, InputError))
        else:
            self._replies, self._unanswered = {}, len(requests)
            for name, request in requests.items():
                self._send(self.roster.members[name], request)

    def _hang_up(self) -> None:
        self._talk = None
        self._pending = {k: v for k, v in self._pending.items() if isinstance(v[0], wire.Describe)}

    def _close(self, status: Status) -> None:
        """End the run, after a last look at the iterates if all agents can give one."""
        if self._closing or self._verdict:
            return
        conductor = self._conductor
        if not (self._talk and conductor.running) or self.roster.awaited():
            self._end(status)
            return

        def last_look() -> Talk[Status]:
            reading, _ = yield from conductor.look(0, 0.0)
            return "converged" if reading.converged and status == "budget" else status

        self._closing = status, self._now + _LAST_LOOK_SECONDS + 3 * conductor.look_seconds
        self._hang_up()
        self._talk = last_look()
        self._continue_talking(None)

    def _end(self, status: Status, message: str = "", *, bad_input: bool = False) -> None:
        conductor = self._conductor
        message = message or verdict_message(status, conductor, self.roster, self._routing.cut)
        self._verdict, self._closing = (status, message, bad_input, self._seconds()), None
        self._hang_up()
        reading = conductor.reported(status)
        current = reading is not None and reading.problem is conductor.problem
        x, objective = (reading.x, reading.objective) if reading and current else (None, None)
        finish = wire.Finish(status, message, x, conductor.definition, objective)
        self.outbox += [(session, finish) for session in self.roster.sessions]
        present = (m.name for m in self.roster.active if m.session is not None and not m.lost)
        self._leaving = set() if status in ("failed", "diverged") else set(present)
        self._leave_at = self._now + _GOODBYE_SECONDS
