"""The requests that await a reply: one at most for each agent."""

from collections.abc import Mapping
from dataclasses import dataclass

from anylag.coordinator.roster import Member
from anylag.protocol.messages import Heartbeat, Reply, Request

_RESEND_SECONDS = 2.0


@dataclass(frozen=True)
class _Sent:
    request: Request
    at: float
    patience: float


class PendingRequests:
    """A round is a set of requests whose replies are needed together."""

    def __init__(self, outbox: list[tuple[str, object]]) -> None:
        self._outbox = outbox
        self._sent: dict[str, _Sent] = {}
        self._awaited: set[str] = set()
        self._replies: dict[str, Reply] = {}

    def send(
        self, member: Member, request: Request, now: float, patience: float = _RESEND_SECONDS
    ) -> None:
        self._sent[member.name] = _Sent(request, now, patience)
        if member.session is not None:
            self._outbox.append((member.session, request))

    def send_round(
        self, members: Mapping[str, Member], requests: Mapping[str, Request], now: float
    ) -> None:
        self._awaited, self._replies = set(requests), {}
        for name, request in requests.items():
            self.send(members[name], request, now)

    def drop_round(self) -> None:
        for name in self._awaited:
            del self._sent[name]
        self._awaited, self._replies = set(), {}

    def take(self, member: Member, reply: Reply) -> bool:
        """False if nothing awaits this reply."""
        if not (sent := self._sent.get(member.name)) or sent.request.serial != reply.serial:
            return False
        del self._sent[member.name]
        if member.name in self._awaited:
            self._awaited.remove(member.name)
            self._replies[member.name] = reply
        return True

    def all_replies(self) -> dict[str, Reply] | None:
        """Those of the round, once, when the last is in."""
        if self._awaited:
            return None
        replies, self._replies = self._replies, {}
        return replies

    def resend_if_lost(self, member: Member, heartbeat: Heartbeat | None, now: float) -> None:
        """A broken connection loses what was on its way, in either direction."""
        if sent := self._sent.get(member.name):
            working = heartbeat and heartbeat.answered < sent.request.serial <= heartbeat.asked
            if not working and now - sent.at > sent.patience:
                self.send(member, sent.request, now, 2 * sent.patience)
