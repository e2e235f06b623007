"""Which sites are online. A caller's name comes from its key, and one caller holds each name."""

import math
from dataclasses import dataclass, field

from anylag.coordinator.study.folder import StudyRecord
from anylag.protocol.sockets import key_of

SILENT_SECONDS = 2.0  # four of a site's calls
_IN_FLIGHT_SECONDS = 1.0


@dataclass(frozen=True)
class Roll:
    """What one holder of the port tells the next, so that a name stays with the same caller."""

    holders: dict[str, str] = field(default_factory=dict)
    rivals: dict[str, str] = field(default_factory=dict)
    """Both give a session by its site's name."""
    online: tuple[str, ...] = ()


@dataclass
class _Caller:
    session: str
    since: float
    heard_at: float = -math.inf


class Attendance:
    def __init__(self, record: StudyRecord, earlier: Roll, now: float) -> None:
        self._holders = {name: _Caller(own, now) for name, own in earlier.holders.items()}
        self._rivals = {name: _Caller(own, -math.inf) for name, own in earlier.rivals.items()}
        self.follow(record)

    def follow(self, record: StudyRecord) -> dict[str, str]:
        """Returns the session of each site that the change revokes."""
        self._names, self._revoked = {k: name for name, k in record.sites.items()}, record.revoked
        gone = {n: h.session for n, h in self._holders.items() if self.revocation(h.session)}
        for name in gone:
            self.leave(name)
        return gone

    @property
    def sessions(self) -> dict[str, str]:
        return {
            name: own.session for name, own in self._holders.items() if own.heard_at > -math.inf
        }

    def roll(self, now: float) -> Roll:
        holders = {name: own.session for name, own in self._holders.items()}
        rivals = {name: own.session for name, own in self._rivals.items()}
        return Roll(holders, rivals, tuple(sorted(self.online(now))))

    def is_invited(self, name: str | None) -> bool:
        return name in self._names.values()

    def knows(self, key: str) -> bool:
        return key in self._names or key in self._revoked

    def online(self, now: float) -> set[str]:
        return {name for name, own in self._holders.items() if now - own.heard_at < SILENT_SECONDS}

    def name_of(self, session: str) -> str | None:
        """None for a caller that the record lacks, or names otherwise than it did."""
        name = self._names.get(key_of(session))
        is_renamed = any(h.session == session and n != name for n, h in self._holders.items())
        return None if is_renamed else name

    def hear(self, name: str, session: str, now: float) -> bool:
        """Whether it holds the name. A killed site and a live one look alike, so a rival waits."""
        holder, rival = self._holders.get(name), self._rivals.get(name)
        if holder is None or holder.session != session:
            if holder and now - max(holder.since, holder.heard_at) < SILENT_SECONDS:
                if rival is None or rival.session != session:
                    self._rivals[name] = rival = _Caller(session, now)
                rival.heard_at = now
                return False
            self._rivals.pop(name, None)
            self._holders[name] = holder = _Caller(session, now)
        holder.heard_at = now
        return True

    def beaten_rival(self, name: str) -> str | None:
        """Its session, once: when the holder has proved to be alive beside it."""
        holder, rival = self._holders.get(name), self._rivals.get(name)
        if not (holder and rival and rival.heard_at > -math.inf):
            return None
        is_beaten = holder.heard_at > rival.since + _IN_FLIGHT_SECONDS
        return self._rivals.pop(name).session if is_beaten else None

    def leave(self, name: str) -> None:
        self._holders.pop(name, None)
        self._rivals.pop(name, None)

    def revocation(self, session: str) -> str | None:
        """Only a listed one counts. A key that is merely absent may be a slip in study.json."""
        name = None if key_of(session) in self._names else self._revoked.get(key_of(session))
        return name and f"The analyst has revoked the invitation of {name}."
