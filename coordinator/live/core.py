"""A coordinator that admits agents at any time, mends the graph, and otherwise only watches.

Its first agents define the problem together. After that it talks to each agent alone, so that one
that is slow or dead holds up no other.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from anylag.common.errors import InputError
from anylag.coordinator.core import Coordinator
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.layout import Layout, lay_out
from anylag.coordinator.live.admm import LiveAdmm
from anylag.coordinator.live.definition import Definition
from anylag.coordinator.live.method import LiveMethod, Welcome
from anylag.coordinator.live.roster import LiveRoster
from anylag.coordinator.live.rules import LiveRule
from anylag.coordinator.live.watching import EstimateWatch
from anylag.coordinator.phases import CoordinatorEvent
from anylag.coordinator.roster import Member
from anylag.coordinator.spec import RunSpec
from anylag.optim.methods import Family, Method
from anylag.protocol import messages as wire
from anylag.protocol.codec import digest
from anylag.protocol.watch_messages import LiveProgress, Progress
from anylag.runs.coupling import lone_name_warnings
from anylag.runs.defining import misfits_among
from anylag.runs.result import Status
from anylag.runs.setting_groups import RELATIVE_TOL

_RETURN_PATIENCE = 3  # times --lost-after
_METHODS: dict[Family, type[LiveMethod]] = {"admm": LiveAdmm, "gossip": LiveRule}
_WHY_NOT: dict[Family, str] = {
    "newton": "waits at its root for the sums of all agents",
    "relay": "passes its sums along one tree, which any departure cuts",
    "pg-extra": "keeps a sum over all its past updates, which any change would spoil",
    "tracking": "needs a coordinator to shorten its step when the delays grow",
}


def check_live_method(method: Method) -> None:
    if method.family not in _METHODS:
        raise InputError(
            f"{method.name} {_WHY_NOT[method.family]}, so it cannot run with --live. Use admm, "
            "dgd, atc, or a rule of your own that does not relay."
        )


@dataclass
class _Seat:
    """Of an agent that has described its problem."""

    welcome: Welcome | None
    """None once it is ready for a plan."""
    plan_digest: bytes = b""
    """Of the last that it was sent."""


class LiveCoordinator(Coordinator):
    roster: LiveRoster
    _roster_kind = LiveRoster

    def __init__(
        self,
        spec: RunSpec,
        now: float,
        definition: Definition | None = None,
        keep: Callable[[Definition], None] = lambda _: None,
    ) -> None:
        """`definition` is what an earlier self was told to `keep`."""
        check_live_method(spec.method)
        super().__init__(spec if definition else replace(spec, members={}), now)
        self._method = _METHODS[spec.method.family](self._planner, spec.method, keep)
        self._seats: dict[str, _Seat] = {}
        self._linked = set(self.roster.members)
        """Those in the last graph."""
        self._watch = EstimateWatch()
        self.roster.on_departure = self._forget
        if definition:
            self._method.definition, self._planner.problem = definition, definition.problem
            self.roster.closed = True
            self._clock.note_all_joined()

    @property
    def definition(self) -> Definition | None:
        return self._method.definition if self.roster.closed else None

    def progress(self) -> Progress:
        watch, step = self._watch, self.definition.step if self.definition else None
        progress = super().progress()
        if self.definition and not self._planner.layout:  # resumed, and the first graph is outdated
            progress = replace(progress, nodes=(), links=(), link_counts={})
        return replace(
            progress,
            tol=self.spec.settings.tol or RELATIVE_TOL,
            disagreement=watch.disagreement,
            live=LiveProgress(watch.estimates, tuple(watch.recent), step),
        )

    def stop(self) -> None:
        if self._has_verdict:
            super().stop()
        else:
            self._end("stopped", "Stopped by the user. Each agent keeps its last estimate.")

    def cannot_read(self, session: str, reason: str) -> None:
        if (member := self.roster.sessions.get(session)) and not self._has_verdict:
            self._refuse(member, f"{member.name} sent a message that cannot be read ({reason}).")

    def _has_waited_too_long(self) -> bool:
        return False

    def _beat(self) -> None:
        super()._beat()
        self._watch.look(self.roster.members.values(), self._clock.run_seconds())

    def _from_member(self, member: Member, message: object) -> None:
        if isinstance(message, wire.Failure) and not self._has_verdict:
            refusal = f"it refused, by its rule {message.rule}. " if message.rule else ""
            self.roster.dismiss(member, refusal + message.reason)
            return
        super()._from_member(member, message)
        if isinstance(message, wire.Heartbeat) and member.name in self._linked:
            self.roster.needs_plan |= self._method.needs_new_plans(member)

    def _admit(self, session: str, hello: wire.Hello) -> None:
        super()._admit(session, hello)
        if session in self.roster.sessions:
            self._seats.pop(hello.name, None)

    def _take_reply(self, member: Member, reply: wire.Reply) -> None:
        super()._take_reply(member, reply)
        if seat := self._seats.get(member.name):
            self._welcome(member, seat, reply)
        elif isinstance(reply, wire.Description):
            self.roster.needs_plan = True

    def _forget(self, name: str) -> None:
        self._requests.drop_round()
        self._requests.forget(name)
        self._routing.forget(name)
        self._seats.pop(name, None)
        self._linked.discard(name)

    def _refuse(self, member: Member, reason: str) -> None:
        self.outbox.append((str(member.session), wire.Refusal(reason)))
        self.roster.release(member)
        self.log.say(f"Refused an agent. {reason}")

    def _start_dialogue(self) -> None:
        roster = self.roster
        if roster.closed:
            if not all(member.summary for member in self._returning()):
                return
            for member in sorted(roster.members.values(), key=lambda m: m.name not in self._linked):
                if member.summary and member.name not in self._seats:
                    self._seat(member)
            self._hand_out_plans()
        elif roster.full and all(member.summary for member in roster.members.values()):
            if self._turns_misfits_away():
                return
            if self.spec.open_choices:
                self._make_open_choices()
            roster.needs_plan = False
            self._life.fire(CoordinatorEvent.PLAN)
            self._open_dialogue(self._define())

    def _define(self) -> Dialogue[Status]:
        members = self.roster.members
        layout = self._lay_out(members)
        summaries = {name: held for name in layout.names if (held := members[name].summary)}
        yield from self._method.define(layout, summaries)
        self.roster.closed = self.roster.needs_plan = True
        self._linked = set(layout.names)
        while True:
            yield {}

    def _returning(self) -> list[Member]:
        """Those of the last graph that are setting up again, and are still worth a wait."""
        since = self._clock.now - _RETURN_PATIENCE * self.spec.settings.lost_after
        members = (self.roster.members[name] for name in self._linked)
        unready = (m for m in members if not (seat := self._seats.get(m.name)) or seat.welcome)
        return [member for member in unready if not member.lost and member.live_since > since]

    def _seat(self, member: Member) -> None:
        """It must fit those who are seated, or after a restart most of the last graph."""
        members, hello = self.roster.members, member.hello
        assert hello is not None
        present = (members[name] for name in (*(self._seats or sorted(self._linked)), member.name))
        held = {m.name: m.summary for m in present if m.summary and not m.summary.summary}
        if member.name in held and (reason := misfits_among(held).get(member.name)):
            self._refuse(member, reason)
            return
        crowd = sum(m.hello.host == hello.host for m in members.values() if m.hello)
        self._seats[member.name] = seat = _Seat(self._method.welcome(member, hello.cores / crowd))
        self._welcome(member, seat, None)

    def _welcome(self, member: Member, seat: _Seat, reply: wire.Reply | None) -> None:
        if seat.welcome is None:
            return
        try:
            request = next(seat.welcome) if reply is None else seat.welcome.send(reply)
        except StopIteration:
            seat.welcome, self.roster.needs_plan = None, True
        except InputError as error:
            self._refuse(member, str(error))
        else:
            self._send(member, request)

    def _hand_out_plans(self) -> None:
        if self._returning():
            return
        members = self.roster.members
        ready = {name: members[name] for name, seat in self._seats.items() if not seat.welcome}
        self.roster.needs_plan = False
        if not ready:
            return
        planner = self._planner
        planner.layout = self._lay_out(ready)
        try:
            plans = self._method.plans(planner.layout, ready)
        except InputError as error:
            self._end("failed", str(error), bad_input=True)
            return
        self._life.fire(CoordinatorEvent.PLAN)
        for name, plan in plans.items():
            if name not in self._linked:
                self.log.say(f"{name} has joined.")
            if (plan_digest := digest(plan)) != self._seats[name].plan_digest:
                self._seats[name].plan_digest = plan_digest
                planner.plan_serial = self._send(members[name], plan)
        self._linked = set(ready)
        for warning in lone_name_warnings({n: m.summary for n, m in ready.items() if m.summary}):
            self.log.say_once(warning)

    def _lay_out(self, members: dict[str, Member]) -> Layout:
        graph = self.roster.link(members)
        hellos = {name: member.hello for name, member in members.items() if member.hello}
        return lay_out(graph, graph, hellos, frozenset(), lazy=self._method.is_lazy)

    def _send(self, member: Member, request: wire.Request) -> int:
        serial = next(self._serials)
        self._requests.send(member, replace(request, serial=serial), self._clock.now)
        return serial
