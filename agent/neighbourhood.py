"""Who an agent's neighbours are, whether they are heard, and which plan their messages are of."""

import math

from anylag.agent.method import Iteration
from anylag.protocol.messages import Ack, LinkMessage, Neighbour, Parcel

_MAX_EARLY = 4096


class Neighbourhood:
    def __init__(self, run: int) -> None:
        self._run = run
        self.planned: dict[str, Neighbour] = {}
        self.ping_at = math.inf
        self._heard_at: dict[str, float] = {}
        self.newest_epoch = 0
        self._early: dict[tuple[str, int], LinkMessage] = {}

    def follow(self, iteration: Iteration, now: float) -> int:
        """Switch to a new plan. Returns how many of the values that came early it rejects."""
        planned = {peer.name: peer for peer in iteration.plan.neighbours}
        heard_at = dict.fromkeys(planned, now)
        for name, peer in planned.items():
            if (old := self.planned.get(name)) and (old.address, old.key) == (
                peer.address,
                peer.key,
            ):
                heard_at[name] = self._heard_at[name]
        self.planned, self._heard_at = planned, heard_at
        self.ping_at = min(self.ping_at, now)
        early, self._early = self._early, {}
        return sum(
            not self.receive(name, kept, iteration, now) for (name, _), kept in early.items()
        )

    def receive(
        self, sender: str, message: object, iteration: Iteration | None, now: float
    ) -> bool:
        """False if the message is rejected. One from an older plan is only ignored."""
        if not isinstance(message, LinkMessage) or message.run != self._run:
            return False
        if sender in self._heard_at:
            self._heard_at[sender] = now
        if iteration is None or message.epoch > iteration.epoch:
            self.newest_epoch = max(self.newest_epoch, message.epoch)
            # The sender got its plan first. Keeping the value spares it a resend.
            if not isinstance(message, Ack) and len(self._early) < _MAX_EARLY:
                self._early[sender, message.channel if isinstance(message, Parcel) else 0] = message
            return True
        if message.epoch < iteration.epoch:
            return True
        return sender in self.planned and iteration.receive(sender, message, now)

    def silent(self, now: float, seconds: float) -> tuple[str, ...]:
        return tuple(name for name, at in self._heard_at.items() if now - at > seconds)

    def pings(self, iteration: Iteration, now: float, interval: float) -> list[tuple[str, object]]:
        if now < self.ping_at:
            return []
        self.ping_at = now + interval
        pings: list[tuple[str, object]] = []
        for name, heard_at in self._heard_at.items():
            hears, link = now - heard_at < 4 * interval, iteration.links.get(name)
            ack = link.ack(hears=hears) if link else Ack(self._run, iteration.epoch, 0, hears)
            pings.append((name, ack))
        return pings
