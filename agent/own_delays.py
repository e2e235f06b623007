"""The user's own delays at one sender: from a function, or replayed.

Each value gets one delay, and its copies get the same. Otherwise a link would take a long delay
for a loss, and cut it short.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from numbers import Real

import numpy as np

from anylag.common.errors import InputError
from anylag.protocol.messages import LinkCheck, Parcel, Value
from anylag.runs.delays import DelayFunction, RecordedDelays

_REMEMBERED = 32  # values of one link, which is more than any window holds


class OwnDelays:
    def __init__(
        self,
        sender: str,
        seed: int,
        function: DelayFunction | None,
        recorded: Sequence[RecordedDelays],
    ) -> None:
        self._sender, self._function, self._recorded = sender, function, recorded
        # The last number keeps it apart from the generator that a rule gets.
        self._generator = np.random.default_rng([seed, *sender.encode(), 256])
        self._lists: dict[str, Sequence[float]] = {}
        self._positions: dict[str, int] = {}
        self._drawn: dict[str, dict[tuple[int, int, int], tuple[float, float]]] = defaultdict(dict)
        """By recipient, and by epoch, channel and sequence: a value's delay and first arrival."""

    def seconds(self, recipient: str, message: object, now: float) -> float:
        drawn = self._drawn[recipient]
        if isinstance(message, Value | Parcel):
            key = message.epoch, getattr(message, "channel", 0), message.sequence
            if key not in drawn:
                seconds = self._draw(recipient, moves_on=True)
                drawn[key] = seconds, now + seconds
                if len(drawn) > _REMEMBERED:
                    del drawn[next(iter(drawn))]
            return drawn[key][0]
        seconds = self._draw(recipient, moves_on=False)
        if isinstance(message, LinkCheck):  # it stays behind the value that it asks about
            _, arrival = drawn.get((message.epoch, message.channel, message.sent), (0.0, now))
            seconds = max(seconds, arrival - now + 1e-9)
        return seconds

    def _draw(self, recipient: str, *, moves_on: bool) -> float:
        if self._function:
            seconds = self._function(self._generator, self._sender, recipient)
            if not (isinstance(seconds, Real) and 0 <= float(seconds) < math.inf):
                raise InputError(
                    f"The function for delay= gave {seconds!r:.40} for the link to {recipient}. It "
                    "must give one finite number of seconds, 0 or more."
                )
            return float(seconds)
        if recipient not in self._lists:
            self._begin_replay(recipient)
        listed, position = self._lists[recipient], self._positions[recipient]
        self._positions[recipient] += moves_on
        return listed[position % len(listed)]

    def _begin_replay(self, recipient: str) -> None:
        fitting = (each for each in self._recorded if each.is_for(self._sender, recipient))
        recorded = next(fitting, RecordedDelays((self._sender, recipient), (0.0,)))
        self._lists[recipient] = recorded.seconds
        # Links that share one list would otherwise all be slow at the same moments.
        first = 0 if recorded.link else self._generator.integers(len(recorded.seconds))
        self._positions[recipient] = int(first)
