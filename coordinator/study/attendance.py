"""Which sites are online. A caller's name comes from its key, and one caller holds each name."""

from dataclasses import dataclass

from anylag.common.errors import InputError
from anylag.coordinator.study.folder import StudyRecord
from anylag.protocol.sockets import key_of

SILENT_SECONDS = 2.0  # four of a site's calls
_IN_FLIGHT_SECONDS = 1.0


@dataclass
class _Holder:
    session: str
    heard_at: float


class Attendance:
    def __init__(self, record: StudyRecord) -> None:
        self._holders: dict[str, _Holder] = {}
        self._challenges: dict[str, tuple[str, float]] = {}
        self.follow(record)

    def follow(self, record: StudyRecord) -> dict[str, str]:
        """Returns the session of each site that the change revokes."""
        self._names, self._revoked = {k: name for name, k in record.sites.items()}, record.revoked
        gone = {n: h.session for n, h in self._holders.items() if not self._is_invited(h.session)}
        self._holders = {name: own for name, own in self._holders.items() if name not in gone}
        return gone

    @property
    def sessions(self) -> dict[str, str]:
        return {name: holder.session for name, holder in self._holders.items()}

    def knows(self, key: str) -> bool:
        return key in self._names or key in self._revoked

    def online(self, now: float) -> set[str]:
        return {name for name, own in self._holders.items() if now - own.heard_at < SILENT_SECONDS}

    def hear(self, session: str, now: float) -> str | None:
        """The site's name, or None while another caller may hold it. Raises to dismiss it."""
        if (name := self._names.get(key_of(session))) is None:
            raise InputError(self.revocation(session))
        holder = self._holders.get(name)
        if holder and holder.session != session and now - holder.heard_at < SILENT_SECONDS:
            # A killed site and a live one look alike at first, so the newcomer waits to see.
            if self._challenges.get(name, ("", 0.0))[0] != session:
                self._challenges[name] = session, now
            if holder.heard_at > self._challenges[name][1] + _IN_FLIGHT_SECONDS:
                raise InputError(
                    f"Another agent is online with the invitation of {name}. Stop that one first; "
                    "or if it is not yours, ask the analyst to revoke the invitation."
                )
            return None
        self._holders[name] = _Holder(session, now)
        return name

    def leave(self, name: str) -> None:
        self._holders.pop(name, None)

    def revocation(self, session: str) -> str:
        name = self._revoked.get(key_of(session), "this site")
        return f"The analyst has revoked the invitation of {name}."

    def _is_invited(self, session: str) -> bool:
        return key_of(session) in self._names
