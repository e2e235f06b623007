"""Conducts a table, a curve or an evaluation. It needs no method and no links, only totals."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from itertools import count

from anylag.analyses.design import Design, Outlines
from anylag.common.errors import InputError, RunError
from anylag.coordinator.adding import Adding, MaskedAdding
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.requests import PendingRequests
from anylag.coordinator.roster import Member
from anylag.coordinator.study.activities import Activity, not_online
from anylag.protocol import messages as wire
from anylag.protocol.secure.masks import FEWEST_SITES
from anylag.protocol.study_messages import Agenda
from anylag.runs.findings import Findings
from anylag.runs.result import AgentReport, Status
from anylag.runs.setting_groups import Settings

_BEAT_SECONDS, _PARTING_SECONDS = 0.5, 2.0


class Analysing(Activity):
    """Ends with the Findings. It begins again when a site comes back, since that has a new key."""

    def __init__(
        self,
        design: Design,
        sites: Sequence[str],
        number: int,
        now: float,
        wait: float,
        should_stop: Callable[[], bool],
    ) -> None:
        # Sites judge the check of a fit as they judge the fit, but it leaves them no model.
        name = design.selection.analysis
        super().__init__(sites, Agenda(fit=number, analysis="check" if name == "fit" else name))
        self._design, self._wait, self._should_stop = design, wait, should_stop
        self._members = {site: Member(site, now, now) for site in sites}
        self._requests, self._serials = PendingRequests(self.outbox), count(1)
        self._is_secure = len(sites) >= FEWEST_SITES
        self._dialogue: Dialogue[Findings] | None = None
        self._ending: Findings | Exception | None = None
        self._now = self._beat_at = self._part_by = now

    def receive(self, site: str, session: str, message: object, now: float) -> None:
        member, self._now = self._members[site], now
        member.heard_at = now
        if isinstance(message, wire.Goodbye | wire.Failure | wire.Leaving):
            self.outbox.append((session, wire.Noted()))
            member.session = None
        match message:
            case wire.Hello() if member.session != session and self._ending is None:
                self._admit(member, session)
            case wire.Hello() | wire.Heartbeat():
                self._requests.check(member, getattr(message, "working_on", 0), now)
            case wire.RequestState():
                self._requests.resend_if_lost(member, message, now)
            case wire.Goodbye():
                member.counters = message.counters
            case wire.Failure():
                kind = InputError if message.kind == "input" else RunError
                fact = f"refused, by its rule {message.rule}." if message.rule else "failed:"
                self._end(kind(f"{site} {fact} {message.reason.rstrip('.')}."))
            case wire.Reply() if self._ending is None and self._requests.take(member, message):
                self._take(member, message)

    def exclude(self, site: str, reason: str) -> None:
        self._members[site].session = None
        self._end(RunError(f"{site} failed: {reason}."))

    def advance(self, online: Collection[str], now: float) -> float:
        self._now, members = now, self._members.values()
        if now >= self._beat_at:
            self._beat_at, beat = now + _BEAT_SECONDS, wire.Beat(now, _BEAT_SECONDS)
            self.outbox += [(member.session, beat) for member in members if member.session]
        if self._should_stop():
            self._end(RunError("Stopped by the user."))
        if absent := [m.name for m in members if m.name not in online and self._is_overdue(m)]:
            self._end(not_online(absent))
        has_parted = now >= self._part_by or not any(member.session for member in members)
        if isinstance(self._ending, Exception) and has_parted:
            self.done.set_exception(self._ending)
        elif isinstance(self._ending, Findings) and has_parted:
            self.done.set_result(replace(self._ending, agents=tuple(map(_report, members))))
        return self._beat_at

    def _is_overdue(self, member: Member) -> bool:
        patience = max(self._wait, Settings.lost_after) if member.session else self._wait
        return self._now >= member.heard_at + patience

    def _admit(self, member: Member, session: str) -> None:
        self._requests.drop_round()
        self._dialogue, member.session, member.summary = None, session, None
        describe = wire.Describe(
            self._design.selection,
            moments=False,
            method="newton",  # of the methods, only it allows masks
            clock=self._now,
            sites=len(self.sites),
            secure=self._is_secure,
            serial=next(self._serials),
        )
        self._requests.send(member, describe, self._now)

    def _take(self, member: Member, reply: wire.Reply) -> None:
        replies = self._requests.all_replies()
        if isinstance(reply, wire.Description):
            member.summary, member.rows, member.rows_id = reply.data, reply.data.rows, reply.rows_id
            if all(other.summary for other in self._members.values()):
                self._dialogue = self._conduct()
        elif not replies:
            return
        try:
            if self._dialogue:
                requests = self._dialogue.send(replies) if replies else next(self._dialogue)
                self._requests.send_round(self._members, requests, self._now)
        except StopIteration as done:
            self._end(done.value)
        except (InputError, RunError) as error:
            self._end(error)

    def _conduct(self) -> Dialogue[Findings]:
        held_by = {name: member.summary for name, member in self._members.items() if member.summary}
        outlines = Outlines.of(self._design, held_by)
        adding = (MaskedAdding if self._is_secure else Adding)(held_by, self._serials)
        findings = yield from adding.conduct(self._design.analyse(outlines), with_all=True)
        notes = [note for member in self._members.values() for note in member.data_warnings]
        if not self._is_secure:
            notes.append(f"Secure sums need {FEWEST_SITES} sites, so the counts left unmasked.")
        rounds, notes = 1 + adding.rounds, [*findings.notes, *notes]
        return replace(findings, notes=tuple(notes), secure_sums=self._is_secure, rounds=rounds)

    def _end(self, ending: Findings | Exception) -> None:
        if self._ending is not None:
            return
        self._ending, self._part_by = ending, self._now + _PARTING_SECONDS
        self._requests.drop_round()
        status: Status = "failed" if isinstance(ending, Exception) else "converged"
        words = str(ending) if isinstance(ending, Exception) else "The analyst has the result."
        finish = wire.Finish(status, words, None, 0, None, serial=next(self._serials))
        for member in self._members.values():
            self._requests.send(member, finish, self._now)


def _report(member: Member) -> AgentReport:
    sent, received = member.counters.bytes_sent, member.counters.bytes_received
    return AgentReport(member.name, member.rows, 0, sent, received, rows_id=member.rows_id)
