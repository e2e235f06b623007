"""Flow control towards one neighbour: the newest value wins, and nothing queues without bound.

A socket's own limit drops the newest message, and the kernel hides more old ones. So a link
holds one slot for the newest value, and keeps a small window of unconfirmed sends. When a
confirmation is overdue, it asks whether the value is lost, since on a slow link it seldom is.
"""

import math
from collections import deque

from anylag.common.arrays import Vector
from anylag.protocol.messages import Ack, LinkCheck, LinkMessage, Parcel, Value

WINDOW = 4
_LARGE_WINDOW, _LARGE_BYTES = 2, 1 << 15  # or old values would hold the newest up
# Each proven loss allows for a few short values to be resent unasked, which saves round trips.
_UNASKED_BYTES, _LEAST_CHARGE = 1 << 15, 256
_ACK_DELAY = 0.04  # longer than a usual round, so that the next value can carry the confirmation
_OVERDUE_AFTER = 0.08
_PROMPT_TRIES, _MAX_BACKOFF = 4, 16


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
        self._tries = 0
        """Checks and resends, since the neighbour last answered one."""
        self._overdue_at = math.inf
        self._checks = self._checks_before_send = self._unasked = 0
        self._received = self._unconfirmed = self._lacking = 0
        self._ack_at = math.inf
        self.out_of_step = False
        """Set if an ordered link's neighbour has got further with an earlier self of this agent."""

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
        if isinstance(message, LinkCheck):
            self._lacking = message.number if message.sent > self._received else 0
            self._ack_at = now
            return False
        # A restarted neighbour has nothing, or only an old copy that was still on its way.
        behind = message.ack < self._confirmed and (not message.ack or isinstance(message, Ack))
        if behind and not self._ordered:
            self._confirmed, self._overdue_at = max(message.ack, 0), now
        self._confirm(message.ack, now)
        if isinstance(message, Ack):
            forgotten = message.ack > self._sequence or message.confirmed > self._received
            self.out_of_step |= self._ordered and forgotten
            if message.lacking > self._checks_before_send:
                self._unasked, self._tries = _UNASKED_BYTES, 0
                self._rewind()
            return False
        self._unconfirmed += 1
        full = self._unconfirmed >= _window(message) - 1
        self._ack_at = now if full else min(self._ack_at, now + _ACK_DELAY)
        ahead = message.sequence - self._received
        if ahead == 1 or (ahead > 1 and not self._ordered):
            self._received = message.sequence
            return True
        return False

    def ack(self) -> Ack:
        lacking, self._lacking, self._unconfirmed, self._ack_at = self._lacking, 0, 0, math.inf
        return Ack(self._run, self._epoch, self._received, self._channel, lacking, self._confirmed)

    def due(self, now: float) -> list[LinkMessage]:
        """The messages to send now."""
        if self._sent == self._sequence and now < self._overdue_at and now < self._ack_at:
            return []
        messages: list[LinkMessage] = []
        if not self._slot:
            self._overdue_at = math.inf  # what is unconfirmed was sent before a restart
        if now >= self._overdue_at:
            self._tries += 1
            if (charge := max(self._slot[-1].nbytes, _LEAST_CHARGE)) <= self._unasked:
                self._unasked -= charge
                self._rewind()
            else:
                self._checks, self._overdue_at = self._checks + 1, now + self._timeout()
                where = self._run, self._epoch, self._channel
                messages.append(LinkCheck(*where, self._sent, self._checks))
        for v in self._slot:
            if v.sequence > self._sent and len(self._in_flight) < _window(v):
                self._sent, self._in_flight[v.sequence] = v.sequence, now
                self._unconfirmed, self._checks_before_send = 0, self._checks
                self._ack_at = now if self._lacking else math.inf
                messages.append(v.confirming(self._received))
                if self._overdue_at == math.inf:
                    self._overdue_at = now + self._timeout()
        if now >= self._ack_at:
            messages.append(self.ack())
        return messages

    @property
    def wake_at(self) -> float:
        return min(self._overdue_at, self._ack_at)

    def _timeout(self) -> float:
        backoff = min(max(self._tries - _PROMPT_TRIES, 1) ** 2, _MAX_BACKOFF)
        suspect = self._tries or self._unasked
        return backoff * _OVERDUE_AFTER + self._round_trip * (1 if suspect else 2)

    def _rewind(self) -> None:
        self._in_flight.clear()
        self._sent, self._overdue_at = self._confirmed, math.inf

    def _confirm(self, ack: int, now: float) -> None:
        if not self._confirmed < ack <= self._sequence:
            return
        # Timed from a value's last copy. That errs low, which only costs a check or a tiny value.
        if ack in self._in_flight:
            self._round_trip += (min(now - self._in_flight[ack], 1.0) - self._round_trip) / 4
        self._confirmed, self._tries = ack, 0
        self._sent = max(self._sent, ack)
        self._in_flight = {number: at for number, at in self._in_flight.items() if number > ack}
        self._overdue_at = now + self._timeout() if self._sent > ack else math.inf
        while self._ordered and self._slot and self._slot[0].sequence <= ack:
            self._slot.popleft()


def _window(value: Value | Parcel) -> int:
    return WINDOW if value.nbytes <= _LARGE_BYTES else _LARGE_WINDOW
