"""The requests that await a reply: one at most for each agent."""

from collections.abc import Mapping
from dataclasses import dataclass

from anylag.coordinator.roster import Member
from anylag.protocol.messages import Reply, Request, RequestCheck, RequestState

_FIRST_CHECK, _LAST_CHECK = 0.5, 4.0


@dataclass
class _Sent:
    request: Request
    checks_before: int
    check_at: float
    patience: float = _FIRST_CHECK


class PendingRequests:
    """A round is a set of requests whose replies are needed together."""

    def __init__(self, outbox: list[tuple[str, object]]) -> None:
        self._outbox = outbox
        self._sent: dict[str, _Sent] = {}
        self.awaited: set[str] = set()
        """In this round."""
        self._replies: dict[str, Reply] = {}
        self._checks = 0

    def send(self, member: Member, request: Request, now: float) -> None:
        self._sent[member.name] = _Sent(request, self._checks, now + _FIRST_CHECK)
        if member.session is not None:
            self._outbox.append((member.session, request))

    def send_round(
        self, members: Mapping[str, Member], requests: Mapping[str, Request], now: float
    ) -> None:
        self.awaited, self._replies = set(requests), {}
        for name, request in requests.items():
            self.send(members[name], request, now)

    def drop_round(self) -> None:
        for name in self.awaited:
            del self._sent[name]
        self.awaited, self._replies = set(), {}

    def forget(self, name: str) -> None:
        """Of an agent that no round awaits."""
        self._sent.pop(name, None)

    def take(self, member: Member, reply: Reply) -> bool:
        """False if nothing awaits this reply."""
        if not (sent := self._sent.get(member.name)) or sent.request.serial != reply.serial:
            return False
        del self._sent[member.name]
        if member.name in self.awaited:
            self.awaited.remove(member.name)
            self._replies[member.name] = reply
        return True

    def all_replies(self) -> dict[str, Reply] | None:
        """Those of the round, once, when the last is in."""
        if self.awaited:
            return None
        replies, self._replies = self._replies, {}
        return replies

    def check(self, member: Member, working_on: int, now: float) -> None:
        """A heartbeat overtakes long messages, so it can only suggest that one is lost."""
        sent = self._sent.get(member.name)
        if sent and member.session and working_on != sent.request.serial and now >= sent.check_at:
            sent.patience = min(2 * sent.patience, _LAST_CHECK)
            self._checks, sent.check_at = self._checks + 1, now + sent.patience
            self._outbox.append((member.session, RequestCheck(self._checks)))

    def resend_if_lost(self, member: Member, state: RequestState, now: float) -> None:
        sent = self._sent.get(member.name)
        if sent and state.number > sent.checks_before and state.working_on != sent.request.serial:
            self.send(member, sent.request, now)
