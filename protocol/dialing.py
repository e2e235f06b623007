"""Keeps a connection to one server, and knows why there is none."""

import contextlib
import math
import os
import time
from concurrent.futures import Future

import zmq

from anylag.common.errors import InputError
from anylag.protocol.addresses import Address
from anylag.protocol.keys import KeyPair, Token
from anylag.protocol.locating import (
    LOOKUP_SECONDS,
    SILENT_NAME_SERVER,
    Located,
    in_background,
    locate,
)
from anylag.protocol.proxy import Proxy
from anylag.protocol.sockets import Socket, Switchboard, read_frames, send_frame
from anylag.protocol.tunnel import Tunnel

_FIRST_PATIENCE, _MOST_PATIENCE = 3.0, 10.0
_LOOK_AFTER = 1.0
_REFUSALS = 3
_UNANSWERED = "what answers there is another program, or does not admit this one"


class Dialer:
    """A DEALER. It starts afresh after a silence, since libzmq may have given up."""

    def __init__(
        self,
        board: Switchboard,
        address: Address,
        server: bytes,
        keys: KeyPair,
        proxy: Proxy | None = None,
    ) -> None:
        self._board, self.address, self._server, self._keys = board, address, server, keys
        self.socket: Socket | None = None
        self.trouble = ""
        """Why the server could not be called, when that was last looked into."""
        self.found = False
        """Whether a ZeroMQ server greeted then."""
        self._tunnel = Tunnel(proxy, address) if proxy else None
        if self._tunnel:
            board.at_close.callback(self._tunnel.close)
        self._target = address if address.is_numeric or proxy else None
        self._patience, self._redial_at = _FIRST_PATIENCE, math.inf
        self._search: tuple[Future[Located], float] | None = None
        now = time.monotonic()
        self._look_at = now + _LOOK_AFTER
        if self._target:
            self._dial(now)
        else:
            self._look(now)

    def tend(self, now: float) -> None:
        """Call this a few times a second, and whenever the board wakes while `socket` is None."""
        if self._search and self._search[0].done():
            located, self._search = self._search[0].result(), None
            if not (self.found and located.address):
                self.trouble, self.found = located.trouble, located.address is not None
            is_cheap = self._tunnel or not self._target
            self._look_at = now + (_LOOK_AFTER / 2 if is_cheap else self._patience)
            if located.address and located.address != self._target:
                self._target = located.address
                self._dial(now)
        elif self._search and now > self._search[1] + LOOKUP_SECONDS:
            self.trouble = SILENT_NAME_SERVER
        if now >= self._redial_at:
            # Longer, so that a handshake or a piece on a very slow link gets through in the end.
            self._patience = min(1.5 * self._patience, _MOST_PATIENCE)
            self.trouble = _UNANSWERED if self.found else self.trouble
            self._dial(now)
        if now >= self._look_at and not self._search:
            self._look(now)

    def send(self, frame: bytes) -> None:
        """Drops the frame if the queue is full, or if the name has not been found yet."""
        if self.socket:
            send_frame(self.socket, frame)

    def receive(self, now: float) -> list[bytes]:
        if frames := read_frames(self.socket) if self.socket else []:
            self._redial_at, self._look_at = now + self._patience, now + _FIRST_PATIENCE
            self.trouble, self.found, self._search = "", False, None
        return frames

    def close(self) -> None:
        if self.socket:
            self._board.discard(self.socket)
            self.socket = None

    def locate(self) -> Located:
        """This may block."""
        return self._tunnel.locate() if self._tunnel else locate(self.address)

    def _look(self, now: float) -> None:
        wake = self._board.wake_from_thread
        self._search = in_background(self.locate), now
        self._search[0].add_done_callback(lambda _: wake())

    def _dial(self, now: float) -> None:
        assert self._target is not None
        self.close()
        self.socket = sock = self._board.watch(self._board.open(zmq.DEALER))
        sock.curve_serverkey = self._server
        sock.curve_publickey, sock.curve_secretkey = self._keys.public, self._keys.secret
        sock.ipv6 = self._target.is_ipv6
        sock.reconnect_ivl_max = 500
        self._prepare(sock)
        with contextlib.suppress(zmq.ZMQError):  # an unusable address shows as a silent link
            sock.connect(self._tunnel.endpoint if self._tunnel else str(self._target))
        self._redial_at = now + self._patience

    def _prepare(self, sock: Socket) -> None:
        """Runs before connecting."""


class CoordinatorLine(Dialer):
    """The line to the coordinator, which can tell a refused token from an absent host."""

    _monitor: Socket

    def __init__(
        self,
        board: Switchboard,
        address: Address,
        token: Token,
        proxy: Proxy | None = None,
        *,
        is_invited: bool = False,
    ) -> None:
        """An invited site that its own study does not know keeps calling: that may be a slip."""
        # The routing id names this session. Nobody else sees it, so nobody can take it over.
        self._session = os.urandom(16).hex().encode()
        self._refusals = 0
        self.answered, self._is_invited = False, is_invited
        super().__init__(board, address, token.coordinator, token.admission, proxy)

    def tend(self, now: float) -> None:
        """Raises InputError if a live ZeroMQ server keeps ending the handshake."""
        super().tend(now)
        self._refusals += len(list(read_frames(self._monitor))) if self.socket else 0
        if self._refusals < _REFUSALS or self.answered:
            return
        # A tunnel with nothing behind it also ends handshakes, but sends no greeting.
        if self.found:
            raise InputError(
                f"The coordinator at {self.address} refused this token: it is for another "
                "run. Use the join.token in that coordinator's folder."
            )
        self._refusals, self._look_at = _REFUSALS if self._search else 0, now

    def receive(self, now: float) -> list[bytes]:
        frames = super().receive(now)
        self.answered |= bool(frames)
        return frames

    def close(self) -> None:
        if self.socket:
            self.socket.disable_monitor()
            self._board.discard(self._monitor)
        super().close()

    def _prepare(self, sock: Socket) -> None:
        sock.routing_id = self._session
        failures = (
            zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
            | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
            | (0 if self._is_invited else zmq.EVENT_HANDSHAKE_FAILED_AUTH)
        )
        endpoint = f"inproc://monitor-{os.urandom(8).hex()}"
        sock.monitor(endpoint, failures)
        self._monitor = self._board.open(zmq.PAIR)
        self._monitor.rcvhwm = 0
        self._monitor.connect(endpoint)
