"""Who an agent's neighbours are, whether they are heard, and which plan their messages are of.

Agents *regroup* when they cannot go on as the coordinator planned: one moves to a higher epoch,
and the others follow. Each starts afresh from its own iterate, on the safe form of its plan.
"""

import math

from anylag.agent.link import ORDERED_WINDOW
from anylag.agent.method import Iteration
from anylag.protocol.live_messages import Presence
from anylag.protocol.messages import (
    REGROUPINGS,
    SIGN_OF_LIFE,
    Ack,
    LinkMessage,
    Neighbour,
    Parcel,
    Value,
)

_MAX_EARLY = 4096
_BETWEEN_AGENTS = LinkMessage | Presence


class Neighbourhood:
    def __init__(self, run: int) -> None:
        self._run = run
        self.planned: dict[str, Neighbour] = {}
        self.forwarded: tuple[str, ...] = ()
        """Those that the transport reaches through the coordinator."""
        self.ping_at = math.inf
        self._heard_at: dict[str, float] = {}
        self._early: dict[tuple[str, int], list[Value | Parcel]] = {}
        """By sender and channel, the values of the latest epoch that has yet to begin here."""
        self._regrouped = self._later_plan = 0
        """The highest epochs seen: of this plan, and of a later one with the same basis."""
        self.estranged: set[str] = set()
        """Those on a later plan that this agent's cannot be mixed with."""

    def follow(self, iteration: Iteration, now: float) -> int:
        """Switch to a new plan. Returns how many of the values that came early it rejects."""
        planned = {peer.name: peer for peer in iteration.plan.neighbours}
        heard_at = dict.fromkeys(planned, now)
        for name, peer in planned.items():
            old = self.planned.get(name)
            if old and (old.address, old.key) == (peer.address, peer.key):
                heard_at[name] = self._heard_at[name]
        self.planned, self._heard_at = planned, heard_at
        self.ping_at = min(self.ping_at, now)
        self._regrouped, self._later_plan, self.estranged = 0, 0, set()
        early, self._early = self._early, {}
        return sum(
            not self.receive(name, value, iteration, now)
            for (name, _), values in early.items()
            for value in values
        )

    def receive(
        self, sender: str, message: object, iteration: Iteration | None, now: float
    ) -> bool:
        """False if the message is rejected. One from an older plan is only ignored."""
        if (
            type(message) is Value  # most are, and this spares them the tests below
            and iteration
            and message.epoch == iteration.epoch
            and message.run == self._run
            and sender in self.planned
        ):
            self._heard_at[sender] = now
            return iteration.receive(sender, message, now)
        is_of_this_run = isinstance(message, _BETWEEN_AGENTS) and message.run == self._run
        if not (is_of_this_run or message is SIGN_OF_LIFE):
            return False
        if sender in self._heard_at:
            self._heard_at[sender] = now
        if isinstance(message, Presence):
            if iteration and iteration.plan.live and sender in self.planned:
                iteration.note_presence(sender, message)  # whatever its epoch
                self._regrouped = max(self._regrouped, message.epoch)
            return True
        if not isinstance(message, LinkMessage):
            if iteration:
                iteration.heard(sender, now)
            return True
        if iteration is None or message.epoch > iteration.epoch:
            self._note_later(sender, message, iteration)
            return True
        if message.epoch < iteration.epoch:
            return True
        accepted = sender in self.planned and iteration.receive(sender, message, now)
        if isinstance(message, Ack) and iteration.is_out_of_step(sender):
            self.regroup(iteration)
        return accepted

    def regroup(self, iteration: Iteration) -> None:
        if (iteration.epoch + 1) % REGROUPINGS:
            self._regrouped = max(self._regrouped, iteration.epoch + 1)

    @property
    def has_seen_later_epoch(self) -> bool:
        return bool(self._regrouped or self._later_plan)

    def next_epoch(self, *, alone: bool) -> int:
        """The epoch to regroup in, or 0. With a coordinator, a later plan is on its way."""
        if alone and self._later_plan:
            # Not that plan's own epoch, in which its steps may be other than the safe ones.
            return self._later_plan + (self._later_plan % REGROUPINGS == 0)
        return self._regrouped

    def silent(self, now: float, seconds: float) -> tuple[str, ...]:
        return tuple(name for name, at in self._heard_at.items() if now - at > seconds)

    def pings(self, iteration: Iteration, now: float, interval: float) -> list[tuple[str, object]]:
        """Call it at `ping_at`."""
        if iteration.plan.live:  # it has its own
            self.ping_at = math.inf
            return []
        self.ping_at = now + interval
        pings: list[tuple[str, object]] = []
        for name in self._heard_at:
            link = iteration.links.get(name)
            ack = link.ack() if link else Ack(self._run, iteration.epoch, 0)
            ack.basis = iteration.plan.basis
            pings.append((name, ack))
        return pings

    def _keep_early(self, sender: str, value: Value | Parcel) -> None:
        """The sender got there first. Keeping its values spares it a resend."""
        link = sender, value.channel if isinstance(value, Parcel) else 0
        kept = self._early.get(link, [])
        outdated = kept and kept[0].epoch > value.epoch
        if outdated or sum(map(len, self._early.values())) >= _MAX_EARLY:
            return
        others = [
            old for old in kept if old.epoch == value.epoch and old.sequence != value.sequence
        ]
        self._early[link] = sorted([*others, value], key=lambda v: v.sequence)[-ORDERED_WINDOW:]

    def _note_later(self, sender: str, message: LinkMessage, iteration: Iteration | None) -> None:
        if isinstance(message, Value | Parcel):
            self._keep_early(sender, message)
        if iteration is None or sender not in self.planned:
            return
        if iteration.is_of_its_plan(message.epoch):
            self._regrouped = max(self._regrouped, message.epoch)
        elif isinstance(message, Ack) and message.basis:
            if message.basis == iteration.plan.basis:
                self._later_plan = max(self._later_plan, message.epoch)
            else:
                self.estranged.add(sender)
