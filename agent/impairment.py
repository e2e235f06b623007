"""Applies a run's impairments inside the agent, so that they work on every transport."""

import heapq
import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from numbers import Real

import numpy as np

from anylag.common.errors import InputError
from anylag.protocol.messages import Parcel, Plan, Value
from anylag.runs.delays import DelayFunction
from anylag.runs.settings import Impairments

_MAX_HELD = 4096
_MAX_EXPONENT = 100.0  # a very heavy tail would overflow


@dataclass
class _Replay:
    """Each value takes the next delay. A confirmation takes the same as the value after it."""

    seconds: Sequence[float]
    position: int

    def take(self, *, moves_on: bool) -> float:
        seconds = self.seconds[self.position % len(self.seconds)]
        self.position += moves_on
        return seconds


class Impairment:
    _generator: np.random.Generator
    """For the user's function."""

    def __init__(self, name: str, delay_function: DelayFunction | None = None) -> None:
        self.settings = Impairments()
        self._name, self._function = name, delay_function
        self.acts_on_links = False
        """If not, messages need not pass through `carry`."""
        self._replays: dict[str, _Replay] = {}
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
            # The last number keeps it apart from the generator that a rule gets.
            self._generator = np.random.default_rng([plan.seed, *self._name.encode(), 256])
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
        has_own = self._function or faults.recorded_delays
        if (faults.delay_tail or has_own) and len(self._held) >= _MAX_HELD:
            # Lose the latest, or those that never arrive would leave no room for any other.
            self._held = heapq.nsmallest(_MAX_HELD // 2, self._held)
        for recipient, message in messages:
            own = self._own_seconds(recipient, message) if has_own else 0.0
            for _ in range(1 + (chance() < faults.duplication)):
                if chance() >= faults.message_loss and len(self._held) < _MAX_HELD:
                    at = now + delay + faults.jitter * self._random.expovariate(1.0)
                    at += self._tail_seconds() + own
                    heapq.heappush(self._held, (at, next(self._order), recipient, message))
        leaving: list[tuple[str, object]] = []
        while self.wake_at <= now:
            leaving.append(heapq.heappop(self._held)[2:])
        return leaving

    def _own_seconds(self, recipient: str, message: object) -> float:
        if self._function:
            seconds = self._function(self._generator, self._name, recipient)
            if not (isinstance(seconds, Real) and 0 <= float(seconds) < math.inf):
                raise InputError(
                    f"The function for delay= gave {seconds!r:.40} for the link to {recipient}. It "
                    "must give one finite number of seconds, 0 or more."
                )
            return float(seconds)
        if recipient not in self._replays:
            self._replays[recipient] = self._replay_to(recipient)
        return self._replays[recipient].take(moves_on=isinstance(message, Value | Parcel))

    def _replay_to(self, recipient: str) -> _Replay:
        for recorded in self.settings.recorded_delays:
            if recorded.is_for(self._name, recipient):
                # Links that share one list would otherwise all be slow at the same moments.
                first = 0 if recorded.link else self._random.randrange(len(recorded.seconds))
                return _Replay(recorded.seconds, first)
        return _Replay((0.0,), 0)

    def _tail_seconds(self) -> float:
        """What a Pareto delay adds to its least value."""
        least, shape = self.settings.delay, self.settings.delay_tail
        if not (least and shape):
            return 0.0
        return least * math.expm1(min(self._random.expovariate(shape), _MAX_EXPONENT))

    @property
    def wake_at(self) -> float:
        return self._held[0][0] if self._held else math.inf
