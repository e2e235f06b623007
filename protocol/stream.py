"""Messages to and from one peer, over a carrier that keeps frames in order but may lose some.

A short message is one frame, and may be lost. A long one goes in pieces, which are confirmed,
paced to the link, and sent again only from where the peer reports a gap. So a transfer goes on
after a reconnection.

Messages keep their order, so a check that is sent after a message can prove that it was lost.
Only signs of life and last words overtake.
"""

import math
import os
import struct
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from anylag.protocol import messages as wire
from anylag.protocol.codec import (
    MAX_MESSAGE_BYTES,
    Malformed,
    decode,
    decode_value,
    encode_in_parts,
    encode_value,
)
from anylag.protocol.frames import PIECE, RECEIPT, VALUE, Bytes
from anylag.protocol.live_messages import Presence

# The stream's name, where its oldest message starts, where this piece does, the bytes from there
# to the end of its message, and the attempt.
_PIECE = struct.Struct(">3s8sQQIQ")
# The stream's name, how far it has arrived, the attempt, and whether the piece left a gap.
_RECEIPT = struct.Struct(">3s8sQQ?")
_OVERTAKING = frozenset(
    {wire.Ack, Presence, wire.Beat, wire.Heartbeat, wire.Hello}
    | {wire.Noted, wire.Failure, wire.Leaving}
)
_MAX_BACKLOG = 256
_PIECES_PER_WINDOW = 8
_QUEUEING_SECONDS = 0.25  # about the longest that a heartbeat should wait behind pieces
_NEARBY_SECONDS = 0.02  # on such a link, the work for each piece costs more than its bytes
_PACE_SECONDS = 30.0  # after which a route may have changed
_FIRST_PROBE, _LAST_PROBE = 0.25, 2.0

Emit = Callable[[bytes], None]


@dataclass(frozen=True)
class Sizes:
    """In bytes. The simulator makes them small, so that small problems meet every case."""

    short: int = 1 << 15
    least_window: int = 1 << 15
    first_window: int = 1 << 17
    most_window: int = 1 << 22


class Stream:
    def __init__(self, emit: Emit, sizes: Sizes = Sizes()) -> None:
        """`emit` puts a frame on the carrier."""
        self._emit, self._short = emit, sizes.short
        self._sender, self._receiver = _Sender(emit, sizes), _Receiver(emit)
        self._topic: int | None = None
        self.max_bytes = MAX_MESSAGE_BYTES
        """Of a message from the peer."""

    @property
    def busy(self) -> bool:
        """Whether a long message has yet to be confirmed."""
        return bool(self._sender.queue)

    @property
    def wake_at(self) -> float:
        return self._sender.probe_at

    def send(self, message: object, now: float, parts: Sequence[Bytes] = ()) -> None:
        """`parts` is the message, if it has been encoded already."""
        sender = self._sender
        if type(message) is wire.Value and message.epoch == self._topic and not sender.queue:
            parts = encode_value(message)  # most are, and this spares them the tests below
            if len(parts) == 1 and len(parts[0]) <= self._short:
                self._emit(parts[0])  # type: ignore[arg-type]
                return
        parts = parts or encode_in_parts(message)
        short = len(parts) == 1 and len(parts[0]) <= self._short
        if short and type(message) in _OVERTAKING:
            self._emit(bytes(parts[0]))
            return
        if (topic := _topic(message)) is not None and topic != self._topic:
            self._topic = topic
            sender.cancel()
        if short and not sender.queue:
            self._emit(bytes(parts[0]))
        else:
            sender.add(parts, now)

    def receive(self, frame: bytes, now: float) -> object:
        """The message that this frame completes, or else a SignOfLife. Raises Malformed."""
        kind = frame[:3]
        if kind == VALUE and len(frame) <= self.max_bytes:
            return decode_value(frame)
        if kind == PIECE and len(frame) >= _PIECE.size:
            whole = self._receiver.take(frame, self.max_bytes)
            return wire.SIGN_OF_LIFE if whole is None else decode(whole)
        if kind == RECEIPT and len(frame) == _RECEIPT.size:
            self._sender.confirm(frame, now)
            return wire.SIGN_OF_LIFE
        return decode(frame, max_bytes=self.max_bytes)

    def forget_pace(self) -> None:
        """For a new path. A longer round trip would look like a queue that never drains."""
        self._sender.forget_pace()

    def advance(self, now: float) -> None:
        if now >= self._sender.probe_at:
            self._sender.probe(now)


def _topic(message: object) -> int | None:
    """A new request, reply or plan makes all that is still on its way worthless."""
    if isinstance(message, wire.Value | wire.Parcel):
        return message.epoch
    return message.serial if isinstance(message, wire.Request | wire.Reply) else None


@dataclass(frozen=True)
class _Queued:
    start: int
    end: int
    parts: Sequence[Bytes]

    def between(self, start: int, end: int) -> list[memoryview]:
        views, at = [], self.start
        for part in self.parts:
            if at < end and start < at + len(part):
                views.append(memoryview(part)[max(start - at, 0) : end - at])
            at += len(part)
        return views


class _Sender:
    """Positions count the bytes of all messages that it has ever queued."""

    def __init__(self, emit: Emit, sizes: Sizes) -> None:
        self._emit, self._sizes, self._name = emit, sizes, os.urandom(8)
        self.queue: deque[_Queued] = deque()
        self._confirmed = self._sent = self._end = self._attempt = 0
        self._window = sizes.first_window
        self._sent_at: deque[tuple[int, float]] = deque()
        """For each piece on its way, with its end."""
        self._quickest = self._quickest_at = math.inf
        self._patience, self.probe_at = _FIRST_PROBE, math.inf

    def add(self, parts: Sequence[Bytes], now: float) -> None:
        if not self.queue and now - self._quickest_at > _PACE_SECONDS:
            self.forget_pace()  # now, while none of its own pieces are queued up
        if len(self.queue) < _MAX_BACKLOG:
            start, self._end = self._end, self._end + sum(map(len, parts))
            self.queue.append(_Queued(start, self._end, parts))
            self.probe_at = min(self.probe_at, now + self._patience)
            self._fill_window(now)

    def forget_pace(self) -> None:
        self._quickest = self._quickest_at = math.inf
        self._sent_at.clear()

    def cancel(self) -> None:
        self.queue.clear()
        self._sent_at.clear()
        self._confirmed = self._sent = self._end
        self.probe_at = math.inf

    def probe(self, now: float) -> None:
        """An empty piece after the others. Its receipt shows whether they were lost or are slow."""
        self._emit_piece(0, [])
        self._patience = min(2 * self._patience, _LAST_PROBE)
        self.probe_at = now + self._patience

    def confirm(self, frame: bytes, now: float) -> None:
        _, name, position, attempt, gap = _RECEIPT.unpack(frame)
        if name != self._name or not self.queue or position > self._end:
            return
        if gap and attempt == self._attempt:
            # A restarted peer needs the oldest message from its start.
            self._confirmed = self._sent = max(position, self.queue[0].start)
            self._attempt += 1
            self._sent_at.clear()
            self._window = max(self._window // 2, self._sizes.least_window)
        elif position > self._confirmed:
            self._pace(position, now)
            self._confirmed, self._sent = position, max(self._sent, position)
        else:
            return
        while self.queue and self.queue[0].end <= self._confirmed:
            self.queue.popleft()
        self.probe_at = now + self._patience if self.queue else math.inf
        self._fill_window(now)

    def _pace(self, position: int, now: float) -> None:
        """The window doubles in each round trip until pieces queue up, and then shrinks."""
        sent_at = None
        while self._sent_at and self._sent_at[0][0] <= position:
            sent_at = self._sent_at.popleft()[1]
        if sent_at is None:
            return
        delay, arrived, sizes = now - sent_at, position - self._confirmed, self._sizes
        if delay <= self._quickest:
            self._quickest, self._quickest_at = delay, now
        self._patience = min(_FIRST_PROBE + delay, _LAST_PROBE)
        if delay > self._quickest + _QUEUEING_SECONDS:
            self._window = max(self._window - arrived // 2, sizes.least_window)
        elif delay < self._quickest + _QUEUEING_SECONDS / 2 and self._sent < self._end:
            self._window = min(self._window + arrived, sizes.most_window)

    def _fill_window(self, now: float) -> None:
        piece = self._window // _PIECES_PER_WINDOW
        if self._quickest < _NEARBY_SECONDS:
            piece = max(piece, min(self._window // 2, self._sizes.first_window))
        for queued in self.queue:
            while self._sent < queued.end:
                if self._sent - self._confirmed >= self._window:
                    return
                end = min(self._sent + piece, queued.end)
                self._emit_piece(queued.end - self._sent, queued.between(self._sent, end))
                self._sent = end
                self._sent_at.append((end, now))

    def _emit_piece(self, remaining: int, views: list[memoryview]) -> None:
        oldest = self.queue[0].start
        head = _PIECE.pack(PIECE, self._name, oldest, self._sent, remaining, self._attempt)
        self._emit(b"".join([head, *views]))


class _Receiver:
    def __init__(self, emit: Emit) -> None:
        self._emit, self._name = emit, b""
        self._position = self._end = 0
        """How far the stream has arrived, and where the message that it has reached ends."""
        self._message: memoryview | None = None

    def take(self, frame: bytes, max_bytes: int) -> memoryview | None:
        _, name, oldest, start, remaining, attempt = _PIECE.unpack_from(frame)
        body = memoryview(frame)[_PIECE.size :]
        if len(body) > remaining or not oldest <= start < 1 << 62:
            raise Malformed("a piece lies outside its message")
        if name != self._name or oldest > self._position:
            self._name, self._position, self._end, self._message = name, oldest, oldest, None
        gap = start > self._position
        try:
            if not gap and (news := body[self._position - start :]):
                return self._append(news, start + remaining, max_bytes)
        finally:
            self._emit(_RECEIPT.pack(RECEIPT, name, self._position, attempt, gap))
        return None

    def _append(self, news: memoryview, end: int, max_bytes: int) -> memoryview | None:
        at, self._position = self._position, self._position + len(news)
        if end != self._end:
            self._end, self._message = end, None
            if end - at > max_bytes:
                raise Malformed(f"a message of {end - at} bytes")  # the rest of it is skipped
            self._message = np.empty(end - at, np.uint8).data
        if (message := self._message) is None:
            return None
        at += len(message) - end
        message[at : at + len(news)] = news
        if self._position < end:
            return None
        self._message = None
        return message
