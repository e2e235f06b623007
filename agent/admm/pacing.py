"""When an agent of admm updates, and on which messages."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Collection

from anylag.agent.patience import Patience
from anylag.protocol.admm_messages import Offer

_KEPT = 16  # each message halves what the earlier ones count for


class Pacing(ABC):
    def __init__(self, neighbours: Collection[str]) -> None:
        self.inbox: dict[str, deque[Offer]] = {name: deque(maxlen=_KEPT) for name in neighbours}
        """For each living neighbour, what no update has used yet."""
        self._first_news_at = math.inf

    def received(self, sender: str, offer: Offer, now: float) -> None:
        self.inbox[sender].append(offer)
        self.note_news(now)

    def note_news(self, now: float) -> None:
        self._first_news_at = min(self._first_news_at, now)

    @abstractmethod
    def update_at(self) -> float: ...

    @abstractmethod
    def take(self) -> list[tuple[str, Offer]]: ...


class BriefWait(Pacing):
    """Updates when every neighbour has news, or one usual round after the first news came."""

    def __init__(self, neighbours: Collection[str], patience: Patience) -> None:
        super().__init__(neighbours)
        self._patience = patience
        self._wait = patience.seconds

    def update_at(self) -> float:
        return -math.inf if all(self.inbox.values()) else self._first_news_at + self._wait

    def take(self) -> list[tuple[str, Offer]]:
        news = [(name, offer) for name, offers in self.inbox.items() for offer in offers]
        for offers in self.inbox.values():
            offers.clear()
        self._first_news_at, self._wait = math.inf, self._patience.seconds
        return news


class Lockstep(Pacing):
    """Each update uses the next message of every neighbour."""

    def update_at(self) -> float:
        return -math.inf if all(self.inbox.values()) else math.inf

    def take(self) -> list[tuple[str, Offer]]:
        return [(name, offers.popleft()) for name, offers in self.inbox.items()]
