"""Stands between a study's sites and whatever the analyst is doing. It knows no socket or clock."""

import math
from collections.abc import Collection

from anylag.coordinator.study.activities import Activity
from anylag.coordinator.study.attendance import Attendance, Roll
from anylag.coordinator.study.folder import StudyRecord
from anylag.protocol import messages as wire
from anylag.protocol.study_messages import Agenda, Dismissal
from anylag.protocol.watch_messages import Stop, Watch

_UNMATCHED = "A caller's name and key do not match study.json, so it gets no answer."


class Hub:
    finished = False

    def __init__(self, record: StudyRecord, earlier: Roll, now: float) -> None:
        self.outbox: list[tuple[str, object]] = []
        self.attendance = Attendance(record, earlier, now)
        self.activity: Activity | None = None
        self._joined: set[str] = set()
        """The sessions that have answered the activity's agenda."""

    @property
    def sessions(self) -> Collection[str]:
        return self.attendance.sessions.values()

    def begin(self, activity: Activity) -> None:
        self.activity, self._joined = activity, set()
        for name, session in self.attendance.sessions.items():
            self.outbox.append((session, self._agenda_for(name)))

    def follow(self, record: StudyRecord) -> None:
        for name, session in self.attendance.follow(record).items():
            self.outbox.append((session, Dismissal(str(self.attendance.revocation(session)))))
            self._joined.discard(session)
            if self.activity and name in self.activity.sites:
                self.activity.exclude(name, "its invitation was revoked")

    def receive(self, session: str, message: object, now: float) -> None:
        if revocation := self.attendance.revocation(session):
            self.outbox.append((session, Dismissal(revocation)))
            return
        site = self.attendance.name_of(session)
        claimed = message.name if isinstance(message, wire.Hello) else site
        if site and claimed != site and self.attendance.is_invited(claimed):
            words = f"This invitation is that of {site}, and admits no other name."
            self.outbox.append((session, Dismissal(words)))
            return
        if site is None or claimed != site:
            self.note_stranger(_UNMATCHED)
            return
        if isinstance(message, Watch | Stop):
            return
        is_holder = self.attendance.hear(site, session, now)
        self._dismiss_rival(site)
        if not is_holder:
            return
        if isinstance(message, wire.Leaving):
            self.attendance.leave(site)
        agenda, takes_part = self._agenda_for(site), session in self._joined
        if isinstance(message, wire.Hello):
            takes_part = message.run == agenda.run != 0
        if takes_part and self.activity:
            self._joined.add(session)
            self.activity.receive(site, session, message, now)
        elif isinstance(message, wire.Hello | wire.Heartbeat):
            self.outbox.append((session, agenda))
        elif isinstance(message, wire.Goodbye | wire.Failure | wire.Leaving):
            self.outbox.append((session, wire.Noted()))

    def advance(self, now: float) -> float:
        if not (activity := self.activity):
            return math.inf
        wake_at = activity.advance(self.attendance.online(now), now)
        self.outbox += activity.outbox
        activity.outbox.clear()
        if activity.done.done():
            self.activity, self._joined = None, set()
        return wake_at

    def route(self, session: str, name: str) -> tuple[str, str] | None:
        return (
            self.activity.route(session, name)
            if self.activity and session in self._joined
            else None
        )

    def cannot_read(self, session: str, reason: str) -> None:
        site = next((n for n, own in self.attendance.sessions.items() if own == session), None)
        if self.activity and site and session in self._joined:
            self.activity.exclude(site, f"it sent a message that cannot be read ({reason})")

    def note_stranger(self, notice: str) -> None:
        if self.activity:
            self.activity.note(notice)

    def _dismiss_rival(self, site: str) -> None:
        if rival := self.attendance.beaten_rival(site):
            words = (
                f"Another agent is online with the invitation of {site}. Stop that one first; "
                "or if it is not yours, ask the analyst to revoke the invitation."
            )
            self.outbox.append((rival, Dismissal(words)))
            self.note_stranger(f"A second agent with the invitation of {site} was turned away.")

    def _agenda_for(self, site: str) -> Agenda:
        return self.activity.agenda if self.activity and site in self.activity.sites else Agenda()
