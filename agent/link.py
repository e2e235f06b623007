"""Flow control towards one neighbour: the newest value wins, and nothing queues without bound.

A socket's own limit drops the newest message, and the kernel hides more old ones. So a link
holds one slot for the newest value, and keeps a small window of unconfirmed sends. When a
confirmation is overdue, it asks whether the value is lost, since on a slow link it seldom is.

A proven loss makes both ends *wary* for a while. The receiver confirms each value at once, so
the sender can tell after one round trip that one is lost.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any, TypeVar

from anylag.common.arrays import Vector
from anylag.protocol.messages import Ack, LinkCheck, LinkMessage, Parcel, Value

WINDOW = 4
ORDERED_WINDOW = 16  # every value has to go anyway, so holding one back gains nothing
_LARGE_WINDOW, _LARGE_BYTES = 2, 1 << 15  # or old values would hold the newest up
_WARY_VALUES = 500
# Each proven loss allows for a few short values to be resent unasked, which saves round trips.
_UNASKED_BYTES, _LEAST_CHARGE = 1 << 15, 256
_RIDER_BYTES = 512  # a copy of such a value costs little more than its headers
# A confirmation waits for a value to carry it, but not for long if the run waits for each value.
_ACK_DELAY, _AWAITED_ACK_DELAY = 0.04, 0.01
_FIRST_TIMEOUT, _LARGE_FIRST_TIMEOUT = 0.015, 0.08
_SLACK, _PROMPT_SLACK = 0.005, 0.0002
_PROMPT_TRIES, _MAX_BACKOFF_SECONDS = 4, 1.25

_Carrier = TypeVar("_Carrier", bound=Value | Parcel)


class _Timing:
    """How long an answer takes, from a running mean and deviation as in TCP."""

    def __init__(self) -> None:
        self._mean = self._deviation = 0.0
        self.limit: float | None = None
        """Few answers take longer than this."""

    def add(self, seconds: float) -> None:
        seconds = seconds if seconds < 1.0 else 1.0
        if self.limit is None:
            self._mean, self._deviation = seconds, seconds / 16
        error = seconds - self._mean
        self._mean += error / 8
        self._deviation += (abs(error) - self._deviation) / 8
        # The factor keeps a steady link from timing out just as its answer comes.
        self.limit = 1.05 * self._mean + 4 * self._deviation


class Link:
    def __init__(
        self,
        run: int,
        epoch: int,
        incarnation: int,
        *,
        ordered: bool,
        channel: int = 0,
        window: int = WINDOW,
    ) -> None:
        """An `ordered` link delivers every value in turn, for synchronous runs."""
        self._run, self._epoch, self._ordered, self._channel = run, epoch, ordered, channel
        self._short_window = window
        # A restarted agent counts on from above all that it sent before.
        self._sequence = 0 if ordered else incarnation << 40
        self._complete = 0
        self._slot: deque[Value | Parcel] = deque(maxlen=None if ordered else 1)
        self._sent = self._confirmed = 0
        self._in_flight: dict[int, tuple[float, int]] = {}
        """When each unconfirmed value was last sent, and how many checks went before it."""
        self._confirmation, self._round_trip = _Timing(), _Timing()
        """The first includes the time for which the neighbour holds a confirmation back."""
        self._tries = 0
        """Checks since the neighbour last answered one."""
        self._overdue_at = math.inf
        self._checks = self._unasked = self._wary_until = 0
        self._resend = False

        self._received = self._unconfirmed = self._prompt_until = 0
        self._ahead: dict[int, Any] = {}
        """The values of an ordered link that wait for an earlier one."""
        self._check: LinkCheck | None = None
        """The neighbour's, until it is answered."""
        self._ack_at = math.inf
        self.out_of_step = False
        """Set if an ordered link's neighbour has got further with an earlier self of this agent."""

    def offer(self, vector: Vector, born: float, *, complete: bool = True) -> None:
        self._sequence += 1
        if complete:
            self._complete = self._sequence
        self._slot.append(
            Value(
                self._run, self._epoch, self._sequence, self._received, self._complete, born, vector
            )
        )

    def post(self, content: object) -> None:
        self._sequence += 1
        self._slot.append(Parcel(self._run, self._epoch, self._sequence, 0, self._channel, content))

    def accept(self, message: _Carrier | Ack | LinkCheck, now: float) -> Sequence[_Carrier]:
        """Take in a message of this epoch. Returns the values that are now news, in order."""
        if isinstance(message, LinkCheck):
            self._check, self._ack_at = message, now
            return ()
        if message.ack > self._confirmed:
            self._confirm(message, now)
        elif message.ack < self._confirmed and not self._ordered:
            self._note_lag(message, now)
        if isinstance(message, Ack):
            self._take_answer(message, now)
            return ()
        news: Sequence[_Carrier] = ()
        if self._ordered:
            news = self._put_in_order(message)
        elif message.sequence > self._received:
            news, self._received = (message,), message.sequence
        self._unconfirmed += 1
        is_full = self._unconfirmed >= self._window(message) - 1
        if is_full or (news and self._received < self._prompt_until):
            self._ack_at = now
        elif self._ack_at == math.inf:
            awaited = self._ordered or isinstance(message, Parcel)
            self._ack_at = now + (_AWAITED_ACK_DELAY if awaited else _ACK_DELAY)
        return news

    def ack(self) -> Ack:
        check, self._check, self._unconfirmed, self._ack_at = self._check, None, 0, math.inf
        ack = Ack(self._run, self._epoch, self._received, self._channel, 0, self._confirmed)
        if check:
            ack.echo = check.sent_at
            if check.sent > self._received:
                ack.lacking, self._prompt_until = check.number, check.sent + _WARY_VALUES
        return ack

    def due(self, now: float) -> list[LinkMessage]:
        """The messages to send now."""
        if self._sent == self._sequence and now < self._overdue_at and now < self._ack_at:
            return []
        messages: list[LinkMessage] = []
        if not self._slot:
            self._overdue_at = math.inf  # what is unconfirmed was sent before a restart
        ask = now >= self._overdue_at and not self._resend
        if self._resend or (ask and self._afford_copy()):
            self._send_again(messages, now)
        if self._sent < self._sequence:
            self._send_new(messages, now)
        if ask:
            self._tries, self._checks = self._tries + 1, self._checks + 1
            self._overdue_at = now + self._timeout()
            where = self._run, self._epoch, self._channel
            messages.append(LinkCheck(*where, self._sent, self._checks, now))
        if now >= self._ack_at:
            messages.append(self.ack())
        return messages

    @property
    def last_offered(self) -> int:
        return self._sequence

    def has_delivered(self, sequence: int) -> bool:
        """That value, or a later one."""
        return self._confirmed >= sequence

    @property
    def wake_at(self) -> float:
        return self._overdue_at if self._overdue_at < self._ack_at else self._ack_at

    def _note_lag(self, message: Value | Parcel | Ack, now: float) -> None:
        """A restarted neighbour has nothing, or only an old copy that was still on its way."""
        if not message.ack or isinstance(message, Ack):
            self._confirmed, self._tries = max(message.ack, 0), 0
            # A check right behind a value might overtake it, and seem to prove it lost.
            wait = self._timeout() if self._in_flight else 0.0
            self._overdue_at = min(self._overdue_at, now + wait)

    def _put_in_order(self, value: _Carrier) -> Sequence[_Carrier]:
        lead = value.sequence - self._received
        if lead < 1:
            return ()
        if lead > 1:
            if lead <= ORDERED_WINDOW:
                self._ahead[value.sequence] = value
            return ()
        news, self._received = [value], value.sequence
        while self._received + 1 in self._ahead:
            self._received += 1
            news.append(self._ahead.pop(self._received))
        return news

    def _send_new(self, messages: list[LinkMessage], now: float) -> None:
        rider = None
        for value in self._slot:
            if value.sequence <= self._sent:
                rider = value
                continue
            if len(self._in_flight) >= (ORDERED_WINDOW if self._ordered else self._window(value)):
                return
            # If the value before is lost, this copy is there sooner than any timer's.
            if rider and self._sent < self._wary_until and rider.nbytes <= _RIDER_BYTES:
                messages.append(rider.confirming(self._received))
            rider, self._sent = None, value.sequence
            self._send(value, messages, now)

    def _send_again(self, messages: list[LinkMessage], now: float) -> None:
        self._resend, self._overdue_at = False, math.inf
        if not self._ordered:
            self._in_flight.clear()
            self._sent = self._confirmed
        elif self._in_flight:
            self._send(self._slot[0], messages, now)  # the neighbour keeps those after it

    def _send(self, value: Value | Parcel, messages: list[LinkMessage], now: float) -> None:
        messages.append(value if value.ack == self._received else value.confirming(self._received))
        self._in_flight[value.sequence], self._unconfirmed = (now, self._checks), 0
        if self._check is None:
            self._ack_at = math.inf
        if self._overdue_at == math.inf or not self._ordered:
            self._overdue_at = now + self._timeout()

    def _afford_copy(self) -> bool:
        charge = max(self._slot[0].nbytes, _LEAST_CHARGE)
        if charge > self._unasked or self._sent >= self._wary_until:
            return False
        self._unasked -= charge
        return True

    def _timeout(self) -> float:
        answers_at_once = self._tries or self._sent < self._wary_until
        if answers_at_once and self._round_trip.limit is not None:
            seconds = self._round_trip.limit + _PROMPT_SLACK
        elif self._confirmation.limit is not None:
            seconds = self._confirmation.limit + _SLACK
        elif self._slot and self._slot[0].nbytes > _LARGE_BYTES:
            seconds = _LARGE_FIRST_TIMEOUT
        else:
            seconds = _FIRST_TIMEOUT
        if self._tries <= _PROMPT_TRIES:
            return seconds
        doublings = min(self._tries - _PROMPT_TRIES, 20)
        return min(seconds * 2.0**doublings, seconds + _MAX_BACKOFF_SECONDS)

    @property
    def _awaited(self) -> int:
        """The unconfirmed value that the neighbour can use next."""
        return self._confirmed + 1 if self._ordered else self._sent

    def _take_answer(self, answer: Ack, now: float) -> None:
        forgotten = answer.ack > self._sequence or answer.confirmed > self._received
        self.out_of_step |= self._ordered and forgotten
        if answer.echo is not None and answer.echo <= now:
            self._round_trip.add(now - answer.echo)
        if not answer.lacking or answer.ack < self._confirmed or self._sent <= self._confirmed:
            return
        # A check says nothing about a copy that was sent after it.
        _, checks_before = self._in_flight.get(self._awaited, (now, 0))
        if answer.lacking > checks_before:
            self._unasked, self._wary_until = _UNASKED_BYTES, self._sent + _WARY_VALUES
            self._resend, self._tries, self._overdue_at = True, 0, now

    def _confirm(self, message: Value | Parcel | Ack, now: float) -> None:
        ack, in_flight = message.ack, self._in_flight
        if ack > self._sequence:
            return
        # A value that had to wait for an earlier one says little about the link.
        if ack in in_flight and (ack == self._confirmed + 1 or not self._ordered):
            # Timed from its last copy. That errs low, which only costs a check or a short value.
            sent_at, checks_before = in_flight[ack]
            if ack >= self._wary_until:
                self._confirmation.add(now - sent_at)
            elif isinstance(message, Ack) and checks_before == self._checks:
                self._round_trip.add(now - sent_at)
        self._confirmed, self._tries, self._resend = ack, 0, False
        while self._ordered and self._slot and self._slot[0].sequence <= ack:
            self._slot.popleft()
        if ack >= self._sent:
            self._sent, self._overdue_at = ack, math.inf
            in_flight.clear()
            return
        for number in list(in_flight):
            if number <= ack:
                del in_flight[number]
        sent_at, _ = in_flight.get(self._awaited, (now, 0))
        self._overdue_at = sent_at + self._timeout()

    def _window(self, value: Value | Parcel) -> int:
        return self._short_window if value.nbytes <= _LARGE_BYTES else _LARGE_WINDOW
