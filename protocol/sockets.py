"""Encrypted, authenticated ZeroMQ sockets with bounded queues, on asyncio."""

import asyncio
import contextlib
import os
import socket
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import zmq

from anylag.common.errors import InputError
from anylag.protocol.addresses import Address
from anylag.protocol.codec import MAX_FRAME_BYTES, Bytes
from anylag.protocol.keys import KeyPair, Token

Socket = zmq.Socket[bytes]

_DOMAIN = b"anylag"
_QUEUE = 16
_DRAIN = 64
_TURN_SECONDS = 0.02
_MAX_PARKED = 256
_PARK_SECONDS = 2.0
_REFUSALS = 3
# As plain integers: pyzmq's enums are slow in a hot loop.
_DONTWAIT, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_EVENTS, _POLLIN = zmq.EVENTS, int(zmq.POLLIN)


def _readable(sock: Socket) -> bool:
    return bool(sock.getsockopt(_EVENTS) & _POLLIN)  # type: ignore[operator]


def _send_pieces(sock: Socket, pieces: Sequence[Bytes]) -> None:
    """CURVE copies each part of a message twice, so a long frame goes as several parts."""
    for piece in pieces[:-1]:
        sock.send(piece, _MORE, copy=False)
    sock.send(pieces[-1], _DONTWAIT, copy=len(pieces) == 1)


def _whole_frame(sock: Socket, first: zmq.Frame) -> Bytes:
    """Empty if it is too long."""
    if not first.more:
        return first.bytes
    parts = deque([first])
    while parts[-1].more:
        parts.append(sock.recv(_DONTWAIT, copy=False))
    if (size := sum(map(len, parts))) > MAX_FRAME_BYTES:
        return b""
    frame, at = np.empty(size, np.uint8).data, 0
    while parts:  # each part is freed as soon as it is copied
        part = parts.popleft().buffer
        frame[at : at + len(part)] = part
        at += len(part)
    return frame


class Switchboard:
    """One program's sockets, and a way to sleep until one of them has news."""

    def __init__(self) -> None:
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 16384)
        self._loop = asyncio.get_running_loop()
        self._news = asyncio.Event()
        self._poller = zmq.Poller()
        self._yield_at = 0.0
        self._watched: set[Socket] = set()

    def open(self, kind: int) -> Socket:
        sock = self._context.socket(kind)
        sock.linger = 0
        sock.sndhwm = sock.rcvhwm = _QUEUE
        sock.maxmsgsize = MAX_FRAME_BYTES
        sock.tcp_keepalive = 1
        return sock

    def watch(self, sock: Socket) -> Socket:
        self._watched.add(sock)
        self._poller.register(sock, zmq.POLLIN)
        self._loop.add_reader(sock.fileno(), self.wake)
        return sock

    def discard(self, sock: Socket) -> None:
        if sock in self._watched:
            self._watched.remove(sock)
            self._poller.unregister(sock)
            self._loop.remove_reader(sock.fileno())
        sock.close()

    def wake(self) -> None:
        self._news.set()

    async def wait(self, seconds: float) -> list[Socket]:
        """Returns the readable sockets. However busy they are, the event loop gets its turns."""
        self._news.clear()
        # A socket's descriptor signals edges only, so its state is read before each sleep.
        if (ready := self._poller.poll(0)) or seconds <= 0:
            if time.monotonic() >= self._yield_at:
                await asyncio.sleep(0)
                self._yield_at = time.monotonic() + _TURN_SECONDS
        else:
            timer = self._loop.call_later(seconds, self.wake)
            try:
                await self._news.wait()
            finally:
                timer.cancel()
            ready = self._poller.poll(0)
        return [sock for sock, _ in ready]

    def close(self) -> None:
        for sock in list(self._watched):
            self.discard(sock)
        self._context.destroy()


class Listener:
    """A ROUTER that admits only the keys that `admits` accepts."""

    def __init__(
        self,
        board: Switchboard,
        address: Address,
        keys: KeyPair,
        admits: Callable[[str], bool],
        descriptor: int | None = None,
    ) -> None:
        self._admits = admits
        self._parked: list[tuple[float, list[bytes]]] = []
        # With no handler bound first, CURVE would admit anyone who knows the public key.
        self._gate = board.open(zmq.ROUTER)
        self._gate.sndhwm = self._gate.rcvhwm = 0  # libzmq aborts if a ZAP request is dropped
        self._gate.bind("inproc://zeromq.zap.01")
        board.watch(self._gate)
        self.socket = board.open(zmq.ROUTER)
        self.socket.curve_server = True
        self.socket.curve_secretkey = keys.secret
        self.socket.zap_domain = _DOMAIN
        with contextlib.suppress(zmq.ZMQError):  # a draft option; the handler above is what counts
            self.socket.zap_enforce_domain = True
        self.socket.router_handover = True
        board.watch(self.socket)
        if descriptor is not None:
            self.socket.use_fd = descriptor
        self.address = self._bind(address)

    def _bind(self, address: Address) -> Address:
        try:
            local = address.resolved()
            self.socket.ipv6 = local.is_ipv6
            self.socket.bind(str(local))
        except (OSError, zmq.ZMQError) as error:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise InputError(
                f"Cannot listen on {address}: {reason}. Choose another --bind, with a free port "
                "and an address of this machine."
            ) from None
        return Address(address.host, Address.parse(self.socket.last_endpoint.decode()).port)  # type: ignore[union-attr]

    def check_callers(self, ready: list[Socket], now: float) -> None:
        """An unknown key waits a moment, since its plan may reach the caller before this end."""
        while self._gate in ready and _readable(self._gate):
            self._parked.append((now + _PARK_SECONDS, self._gate.recv_multipart()))
        if not self._parked:
            return
        parked, self._parked = self._parked, []
        for until, request in parked:
            route, _, version, number, *_, mechanism, credential = request
            key = credential.hex()
            if mechanism == b"CURVE" and self._admits(key):
                verdict = [b"200", b"OK", key.encode()]
            elif now < until and len(self._parked) < _MAX_PARKED:
                self._parked.append((until, request))
                continue
            else:
                verdict = [b"400", b"unknown key", b""]
            self._gate.send_multipart([route, b"", version, number, *verdict, b""])

    def receive(self) -> Iterator[tuple[bytes, str, Bytes]]:
        """Yields the routing id, the sender's proven key and the frame."""
        for _ in range(_DRAIN):
            try:
                route = self.socket.recv(_DONTWAIT)
            except zmq.Again:
                return
            first = self.socket.recv(_DONTWAIT, copy=False)
            yield route, str(first.get("User-Id")), _whole_frame(self.socket, first)

    def send(self, route: bytes, *pieces: Bytes) -> None:
        """Drops the frame if the peer is gone or its queue is full."""
        self.socket.send(route, _MORE)
        _send_pieces(self.socket, pieces)


class Dialer:
    """A DEALER to one server. It starts afresh after a silence, since libzmq may have given up."""

    def __init__(self, board: Switchboard, address: Address, server: bytes, keys: KeyPair) -> None:
        self._board, self.address, self._server, self._keys = board, address, server, keys
        self._dials = 0
        self.socket = self._dial()
        self.heard(time.monotonic())

    def heard(self, now: float) -> None:
        self._patience = 3.0
        self._redial_at = now + self._patience

    def redial_if_silent(self, now: float) -> None:
        if now >= self._redial_at:
            self.close()
            self.socket = self._dial()
            # Ever longer, so that a large frame on a slow link gets through in the end.
            self._patience *= 1.5
            self._redial_at = now + min(self._patience, 120.0)

    def send(self, *pieces: Bytes) -> None:
        """Drops the frame if the queue is full."""
        try:  # noqa: SIM105 (suppress is slow in a hot loop)
            _send_pieces(self.socket, pieces)
        except zmq.Again:
            pass

    def close(self) -> None:
        self._board.discard(self.socket)

    def _dial(self) -> Socket:
        sock = self._board.open(zmq.DEALER)
        sock.curve_serverkey = self._server
        sock.curve_publickey, sock.curve_secretkey = self._keys.public, self._keys.secret
        # With IPv6 on, libzmq resolves a name to IPv6 alone. So names try each kind in turn.
        sock.ipv6 = self.address.is_ipv6 or self._dials % 2 == 1
        self._dials += 1
        self._prepare(sock)
        with contextlib.suppress(zmq.ZMQError):  # an unusable address shows as a silent link
            sock.connect(str(self.address))
        return sock

    def _prepare(self, sock: Socket) -> None:
        """Runs before connecting."""


class CoordinatorLine(Dialer):
    """The two-way line to the coordinator, which can tell a refused token from an absent host."""

    def __init__(self, board: Switchboard, address: Address, token: Token) -> None:
        # The routing id names this session. Nobody else sees it, so nobody can take it over.
        self._session = os.urandom(16).hex().encode()
        self._refusals = 0
        self._answered = False
        super().__init__(board, address, token.coordinator, token.admission)

    def _prepare(self, sock: Socket) -> None:
        sock.routing_id = self._session
        failures = (
            zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
            | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
            | zmq.EVENT_HANDSHAKE_FAILED_AUTH
        )
        endpoint = f"inproc://monitor-{self._session.decode()}-{self._dials}"
        sock.monitor(endpoint, failures)
        self._monitor = self._board.open(zmq.PAIR)
        self._monitor.rcvhwm = 0
        self._monitor.connect(endpoint)
        self._board.watch(sock)

    def close(self) -> None:
        self.socket.disable_monitor()
        self._board.discard(self._monitor)
        super().close()

    def receive(self, now: float) -> Iterator[Bytes]:
        for _ in range(_DRAIN):
            if not _readable(self.socket):
                return
            self._answered = True
            self.heard(now)
            yield _whole_frame(self.socket, self.socket.recv(_DONTWAIT, copy=False))

    async def check_token(self) -> None:
        """Raises InputError if a live ZeroMQ server keeps ending the handshake."""
        while _readable(self._monitor):
            self._monitor.recv_multipart()
            self._refusals += 1
        if self._refusals >= _REFUSALS and not self._answered:
            self._refusals = 0
            if await asyncio.to_thread(_speaks_zeromq, self.address):
                raise InputError(
                    f"The coordinator at {self.address} refused this token: it is for another "
                    "run. Use the join.token in that coordinator's folder."
                )


def _speaks_zeromq(address: Address) -> bool:
    """A tunnel with nothing behind it also ends handshakes, but sends no greeting."""
    try:
        with socket.create_connection((address.host, address.port), timeout=2) as connection:
            return connection.recv(1) == b"\xff"
    except OSError:
        return False
