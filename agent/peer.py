"""The ways to one neighbour: a connection that either end made, or else through the coordinator."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from anylag.protocol.addresses import Address
from anylag.protocol.dialing import Dialer
from anylag.protocol.frames import ANSWER, KNOCK, forwarded
from anylag.protocol.keys import KeyPair
from anylag.protocol.messages import SIGN_OF_LIFE, Neighbour
from anylag.protocol.sockets import FRAME_OVERHEAD, Listener, Switchboard
from anylag.protocol.stream import Emit, Stream

if TYPE_CHECKING:
    from anylag.protocol.seal import Seal

_HEAD_START = 0.25  # for one end's call, so that two connections are seldom made
_GRACE = 1.0  # for a direct path, before the coordinator is asked
_KNOCK_SECONDS = 0.5
_SPARE_SECONDS = 2.5  # a connection that is unused for this long is closed
_MAX_HELD = 64


@dataclass(frozen=True)
class Endpoint:
    """This agent's end of all its links."""

    board: Switchboard
    keys: KeyPair
    listener: Listener | None
    to_coordinator: Emit
    count_sent: Callable[[int], None]


@dataclass
class Path:
    send: Emit
    heard_at: float = -math.inf


class Peer:
    def __init__(self, end: Endpoint, neighbour: Neighbour, patience: float, now: float) -> None:
        """A path that is silent for `patience` seconds gives way to the next."""
        self._end, self.neighbour, self._patience = end, neighbour, patience
        self._key = bytes.fromhex(neighbour.key)
        self.stream = Stream(self._emit)
        self.dialer: Dialer | None = None
        self.route = b""
        """Of its last call to this agent's port."""
        self.dialed, self.accepted = Path(self._send_dialed), Path(self._send_accepted)
        self._forwarded = Path(self._send_forwarded)
        # Both ends rank the paths alike, and so settle on the same one.
        leads = end.listener is None or end.keys.public < self._key
        self._direct = (self.dialed, self.accepted) if leads else (self.accepted, self.dialed)
        self._path: Path | None = None
        self._held: deque[bytes] = deque(maxlen=_MAX_HELD)
        self._dial_at = now + _HEAD_START * (not leads) if neighbour.address else math.inf
        self._knock_at = now + _GRACE * bool(neighbour.address or end.listener)
        self.tend(now)

    @property
    def is_forwarded(self) -> bool:
        """For a known cause, and not only because a connection is slow to come."""
        failed = self.dialer.trouble if self.dialer else not self.neighbour.address
        return self._path is self._forwarded and bool(failed)

    def tend(self, now: float) -> None:
        self._choose_path(now)
        self.stream.advance(now)
        if any(self._works(path, now) for path in self._direct):
            idle = now - self.dialed.heard_at > _SPARE_SECONDS
            if self._path is self.accepted and self._direct[0] is self.accepted and idle:
                self.close()
            elif self._path is self.accepted and self.dialer:
                self.dialer.tend(now)
            return
        if self.dialer:
            self.dialer.tend(now)
        elif now >= self._dial_at:
            address = Address.parse(self.neighbour.address)
            self.dialer = Dialer(self._end.board, address, self._key, self._end.keys)
            self._send_dialed(KNOCK)
        if now >= self._knock_at:
            self._knock_at = now + _KNOCK_SECONDS
            self._send_dialed(KNOCK)
            if not self._works(self._forwarded, now):
                self._send_forwarded(KNOCK)

    def take(self, path: Path, frame: bytes, now: float) -> object:
        path.heard_at = now
        if path is not self._path:
            self._choose_path(now)
        if frame == KNOCK:
            path.send(ANSWER)
        return SIGN_OF_LIFE if frame in (KNOCK, ANSWER) else self.stream.receive(frame, now)

    def from_coordinator(self, sealed: bytes, now: float) -> object:
        """None for a frame that may be old, and so is no sign of life."""
        frame, session = self._seal.open(sealed)
        if frame is not None:
            return self.take(self._forwarded, frame, now)
        self._end.to_coordinator(forwarded(self.neighbour.name, self._seal.close(KNOCK, session)))
        return None

    def close(self) -> None:
        if self.dialer:
            self.dialer.close()
            self.dialer = None

    @cached_property
    def _seal(self) -> "Seal":
        from anylag.protocol.seal import Seal  # most runs never need it

        return Seal(self._end.keys, self._key)

    def _works(self, path: Path, now: float) -> bool:
        return now - path.heard_at < self._patience

    def _choose_path(self, now: float) -> None:
        """If none works, the last one stays: it may only be slow."""
        working = (path for path in (*self._direct, self._forwarded) if self._works(path, now))
        if (path := next(working, self._path)) is not self._path:
            self._path = path
            self.stream.forget_pace()
        while self._path and self._held:
            self._path.send(self._held.popleft())

    def _emit(self, frame: bytes) -> None:
        if self._path:
            self._path.send(frame)
        else:
            self._held.append(frame)

    def _send_dialed(self, frame: bytes) -> None:
        if self.dialer:
            self.dialer.send(frame)
            self._end.count_sent(len(frame) + FRAME_OVERHEAD)

    def _send_accepted(self, frame: bytes) -> None:
        assert self._end.listener is not None
        self._end.listener.send(self.route, frame)
        self._end.count_sent(len(frame) + FRAME_OVERHEAD)

    def _send_forwarded(self, frame: bytes) -> None:
        self._end.to_coordinator(forwarded(self.neighbour.name, self._seal.close(frame)))
