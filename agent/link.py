"""Flow control towards one neighbour: the newest value wins, and nothing queues without bound.

A socket's own limit drops the newest message, and the kernel hides more old ones. So a link
holds one slot for the newest value, keeps a small window of unconfirmed sends, and resends on a
timer.
"""

import math
from collections import deque

from anylag.common.arrays import Vector
from anylag.protocol.messages import Ack, LinkMessage, Parcel, Value

WINDOW = 4
_ACK_DELAY = 0.04  # longer than a usual round, so that the next value can carry the confirmation
_RESEND_AFTER = 0.08
_BYTES_PER_SECOND = 2e7  # a cautious guess, so that large values are not resent while on their way
_MAX_BACKOFF = 16


class Link:
    def __init__(
        self, run: int, epoch: int, incarnation: int, *, ordered: bool, channel: int = 0
    ) -> None:
        """An `ordered` link delivers every value in turn, for synchronous runs."""
        self._run, self._epoch, self._ordered, self._channel = run, epoch, ordered, channel
        # A restarted agent counts on from above all that it sent before.
        self._sequence = 0 if ordered else incarnation << 40
        self._complete = 0
        self._slot: deque[Value | Parcel] = deque(maxlen=None if ordered else 1)
        self._sent = self._confirmed = 0
        self._in_flight: dict[int, float] = {}
        self._round_trip = 0.0
        self._backoff = 1
        self._resend_at = math.inf
        self._resent = False
        self._received = self._unconfirmed = 0
        self._ack_at = math.inf

    def offer(self, vector: Vector, born: float, *, complete: bool = True) -> None:
        self._sequence += 1
        if complete:
            self._complete = self._sequence
        value = Value(self._run, self._epoch, self._sequence, 0, self._complete, born, vector)
        self._slot.append(value)

    def post(self, content: object) -> None:
        self._sequence += 1
        self._slot.append(Parcel(self._run, self._epoch, self._sequence, 0, self._channel, content))

    def accept(self, message: LinkMessage, now: float) -> bool:
        """Take in a message of this epoch. True if it is a value that is news."""
        # A restarted neighbour has nothing, or only an old copy that was still on its way.
        behind = message.ack < self._confirmed and (not message.ack or isinstance(message, Ack))
        if behind and not self._ordered:
            self._confirmed, self._resend_at = max(message.ack, 0), now
        self._confirm(message.ack, now)
        if isinstance(message, Ack):
            return False
        self._unconfirmed += 1
        self._ack_at = (
            now if self._unconfirmed >= WINDOW - 1 else min(self._ack_at, now + _ACK_DELAY)
        )
        ahead = message.sequence - self._received
        if ahead == 1 or (ahead > 1 and not self._ordered):
            self._received = message.sequence
            return True
        return False

    def ack(self, *, hears: bool = True) -> Ack:
        self._unconfirmed, self._ack_at = 0, math.inf
        return Ack(self._run, self._epoch, self._received, hears, self._channel)

    def due(self, now: float) -> list[LinkMessage]:
        """The messages to send now."""
        if self._sent == self._sequence and now < self._resend_at and now < self._ack_at:
            return []
        if now >= self._resend_at:
            self._in_flight.clear()
            self._resent = self._sent == self._sequence
            self._sent, self._resend_at = self._confirmed, math.inf
            self._backoff = min(2 * self._backoff, _MAX_BACKOFF)
        messages: list[LinkMessage] = []
        for v in self._slot:
            if v.sequence > self._sent and len(self._in_flight) < WINDOW:
                self._sent, self._in_flight[v.sequence] = v.sequence, now
                self._unconfirmed, self._ack_at = 0, math.inf
                messages.append(v.confirming(self._received))
                if self._resend_at == math.inf:
                    self._resend_at = now + self._timeout()
        if now >= self._ack_at:
            messages.append(self.ack())
        return messages

    @property
    def wake_at(self) -> float:
        return min(self._resend_at, self._ack_at)

    def _timeout(self) -> float:
        transfer = self._slot[-1].nbytes / _BYTES_PER_SECOND
        return self._backoff * (_RESEND_AFTER + transfer) + 2 * self._round_trip

    def _confirm(self, ack: int, now: float) -> None:
        if not self._confirmed < ack <= self._sequence:
            return
        # A confirmation of a resent value could be for either copy, so it times nothing.
        if ack in self._in_flight and not self._resent:
            self._round_trip += (min(now - self._in_flight[ack], 1.0) - self._round_trip) / 4
        self._confirmed, self._backoff, self._resent = ack, 1, False
        self._sent = max(self._sent, ack)
        self._in_flight = {number: at for number, at in self._in_flight.items() if number > ack}
        self._resend_at = now + self._timeout() if self._in_flight else math.inf
        while self._ordered and self._slot and self._slot[0].sequence <= ack:
            self._slot.popleft()
