"""Encrypted, authenticated ZeroMQ sockets with bounded queues, on asyncio."""

import asyncio
import contextlib
import os
import time
from collections.abc import Callable, Iterator

import zmq

from anylag.common.errors import InputError
from anylag.protocol.addresses import Address
from anylag.protocol.frames import MAX_FRAME_BYTES
from anylag.protocol.keys import KeyPair

Socket = zmq.Socket[bytes]

FRAME_OVERHEAD = 35
"""The bytes that ZeroMQ and CURVE add to a frame."""

_DOMAIN = b"anylag"
_QUEUE = 256  # frames; the windows of links and streams bound their bytes
_DRAIN = 64
_TURN_SECONDS = 0.02
_MAX_PARKED = 256
_PARK_SECONDS = 2.0
# As plain integers: pyzmq's enums are slow in a hot loop.
_DONTWAIT, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_EVENTS, _POLLIN = zmq.EVENTS, int(zmq.POLLIN)


def session_of(route: bytes, key: str) -> str:
    """A routing id is self-declared, so a caller is known by that and its proven key."""
    return f"{route.hex()}:{key}"


def route_of(session: str) -> bytes:
    return bytes.fromhex(session.partition(":")[0])


def key_of(session: str) -> str:
    return session.partition(":")[2]


def _readable(sock: Socket) -> bool:
    return bool(sock.getsockopt(_EVENTS) & _POLLIN)  # type: ignore[operator]


def _only_part(sock: Socket, first: zmq.Frame) -> bytes:
    """Empty, and so malformed, if the ZeroMQ message has more parts."""
    part = first
    while part.more:
        part = sock.recv(_DONTWAIT, copy=False)
    return first.bytes if part is first else b""


def read_frames(sock: Socket) -> Iterator[bytes]:
    for _ in range(_DRAIN):
        if not _readable(sock):
            return
        yield _only_part(sock, sock.recv(_DONTWAIT, copy=False))


def send_frame(sock: Socket, frame: bytes) -> None:
    """Drops the frame if the queue is full."""
    try:  # noqa: SIM105 (suppress is slow in a hot loop)
        sock.send(frame, _DONTWAIT)
    except zmq.Again:
        pass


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

    def wake_from_thread(self) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self.wake)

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
        self.socket.backlog = 4096  # all agents may call at once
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

    def receive(self) -> Iterator[tuple[bytes, str, bytes]]:
        """Yields the routing id, the sender's proven key and the frame."""
        for _ in range(_DRAIN):
            try:
                route = self.socket.recv(_DONTWAIT)
            except zmq.Again:
                return
            first = self.socket.recv(_DONTWAIT, copy=False)
            yield route, str(first.get("User-Id")), _only_part(self.socket, first)

    def send(self, route: bytes, frame: bytes) -> None:
        """Drops the frame if the peer is gone or its queue is full."""
        self.socket.send(route, _MORE)
        self.socket.send(frame, _DONTWAIT)
