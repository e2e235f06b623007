"""Applies a run's impairments inside the agent, so that they work on every transport."""

import heapq
import math
import random
from itertools import count

from anylag.agent.own_delays import OwnDelays
from anylag.protocol.messages import Plan
from anylag.runs.delays import DelayFunction
from anylag.runs.setting_groups import Impairments

_MAX_HELD = 4096
_MAX_EXPONENT = 100.0  # a very heavy tail would overflow


class Impairment:
    def __init__(self, name: str, delay_function: DelayFunction | None = None) -> None:
        self.settings = Impairments()
        self._name, self._function = name, delay_function
        self.acts_on_links = False
        """If not, messages need not pass through `carry`."""
        self._own: OwnDelays | None = None
        self._random = random.Random()
        self._seeded = False
        self._order = count()
        self._held: list[tuple[float, int, str, object]] = []

    def follow(self, plan: Plan) -> None:
        self.settings = faults = plan.impairments
        delays = faults.delay, faults.delay_growth, faults.recorded_delays, self._function
        chances = faults.jitter, faults.message_loss, faults.duplication
        self.acts_on_links = any((*delays, *chances, self._held))
        if not self._seeded:
            if self._function or faults.recorded_delays:
                self._own = OwnDelays(self._name, plan.seed, self._function, faults.recorded_delays)
            self._random.seed(f"{plan.seed}/{self._name}")
            self._seeded = True

    def pause(self) -> float:
        """Seconds to add to the update that has just been computed."""
        stalls = self._random.random() < self.settings.stall_chance
        return self.settings.slow.get(self._name, 0.0) + stalls * self.settings.stall_seconds

    def carry(
        self, messages: list[tuple[str, object]], now: float, clock: float
    ) -> list[tuple[str, object]]:
        """Take in messages for neighbours, and give back those that should leave now."""
        if not messages and now < self.wake_at:
            return messages
        faults, chance = self.settings, self._random.random
        delay = faults.delay + faults.delay_growth * max(clock, 0.0)
        if (faults.delay_tail or self._own) and len(self._held) >= _MAX_HELD:
            # Lose the latest, or those that never arrive would leave no room for any other.
            self._held = heapq.nsmallest(_MAX_HELD // 2, self._held)
        for recipient, message in messages:
            own = self._own.seconds(recipient, message, now) if self._own else 0.0
            for _ in range(1 + (chance() < faults.duplication)):
                if chance() >= faults.message_loss and len(self._held) < _MAX_HELD:
                    at = now + delay + faults.jitter * self._random.expovariate(1.0)
                    at += self._tail_seconds() + own
                    heapq.heappush(self._held, (at, next(self._order), recipient, message))
        leaving: list[tuple[str, object]] = []
        while self.wake_at <= now:
            leaving.append(heapq.heappop(self._held)[2:])
        return leaving

    def _tail_seconds(self) -> float:
        """What a Pareto delay adds to its least value."""
        least, shape = self.settings.delay, self.settings.delay_tail
        if not (least and shape):
            return 0.0
        return least * math.expm1(min(self._random.expovariate(shape), _MAX_EXPONENT))

    @property
    def wake_at(self) -> float:
        return self._held[0][0] if self._held else math.inf
