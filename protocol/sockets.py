"""Encrypted, authenticated ZeroMQ sockets with bounded queues, on asyncio."""

import asyncio
import contextlib
import errno
import os
import time
from collections.abc import Callable, Collection, Iterator
from typing import Any

import zmq
import zmq.backend

from anylag.common.errors import InputError
from anylag.protocol.addresses import Address
from anylag.protocol.frames import MAX_FRAME_BYTES
from anylag.protocol.keys import KeyPair

Socket = zmq.Socket[bytes]
Ready = Collection[Socket]
"""Those that can be read."""

FRAME_OVERHEAD = 35
"""The bytes that ZeroMQ and CURVE add to a frame."""

_DOMAIN = b"anylag"
_QUEUE = 256  # frames; the windows of links and streams bound their bytes
_DRAIN = 64
_TURN_SECONDS = 0.02
_MOMENT_MILLISECONDS = 5
_MOMENT_SECONDS = _MOMENT_MILLISECONDS / 1000
_MAX_PARKED = 256
_PARK_SECONDS = 2.0
# As plain integers: pyzmq's enums are slow in a hot loop.
_DONTWAIT, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_POLLIN = int(zmq.POLLIN)
# Without their wrappers in Python, which cost as much as the calls themselves.
_poll: Callable[..., list[Any]] = zmq.backend.zmq_poll
_send = zmq.backend.Socket.send


def session_of(route: bytes, key: str) -> str:
    """A routing id is self-declared, so a caller is known by that and its proven key."""
    return f"{route.hex()}:{key}"


def route_of(session: str) -> bytes:
    return bytes.fromhex(session.partition(":")[0])


def key_of(session: str) -> str:
    return session.partition(":")[2]


def _readable(sock: Socket) -> bool:
    return bool(_poll([(sock, _POLLIN)], 0))


def _only_part(sock: Socket, first: zmq.Frame) -> bytes:
    """Empty, and so malformed, if the ZeroMQ message has more parts."""
    part = first
    while part.more:
        part = sock.recv(_DONTWAIT, copy=False)
    return first.bytes if part is first else b""


def read_frames(sock: Socket) -> list[bytes]:
    """Call it on a socket that has some. Each part of a ZeroMQ message counts as a frame."""
    frames: list[bytes] = []
    try:
        frames.append(sock.recv(_DONTWAIT))
    except zmq.Again:
        return frames
    while len(frames) < _DRAIN and _readable(sock):
        frames.append(sock.recv(_DONTWAIT))
    return frames


def send_frame(sock: Socket, frame: bytes) -> None:
    """Drops the frame if the queue is full."""
    try:  # noqa: SIM105 (suppress is slow in a hot loop)
        _send(sock, frame, _DONTWAIT)
    except zmq.Again:
        pass


class Switchboard:
    """One program's sockets, and a way to sleep until one of them has news."""

    def __init__(self) -> None:
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 16384)
        self._loop = asyncio.get_running_loop()
        self._sleeper: asyncio.Future[None] | None = None
        self._alarm: asyncio.TimerHandle | None = None
        self._yield_at, self._is_lively = 0.0, False
        self._watched: list[tuple[Socket, int]] = []
        self.at_close = contextlib.ExitStack()
        """For what must outlive the sockets' last words."""

    def open(self, kind: int) -> Socket:
        sock = self._context.socket(kind)
        sock.linger = 0
        sock.sndhwm = sock.rcvhwm = _QUEUE
        sock.maxmsgsize = MAX_FRAME_BYTES
        sock.tcp_keepalive = 1
        return sock

    def watch(self, sock: Socket) -> Socket:
        self._watched.append((sock, _POLLIN))
        self._loop.add_reader(sock.fileno(), self.wake)
        return sock

    def discard(self, sock: Socket) -> None:
        if (sock, _POLLIN) in self._watched:
            self._watched.remove((sock, _POLLIN))
            self._loop.remove_reader(sock.fileno())
        sock.close()

    def wake(self) -> None:
        if self._sleeper and not self._sleeper.done():
            self._sleeper.set_result(None)

    def wake_from_thread(self) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self.wake)

    async def wait(self, seconds: float, *, may_block: bool = False) -> Ready:
        """It may return early. However busy the sockets are, the event loop gets its turns.

        A sleep through asyncio costs about a tenth of a small update. So if nothing else waits for
        the loop, it `may_block` for a moment while messages come in quick succession.
        """
        began = time.monotonic()
        blocks = may_block and self._is_lively and seconds > _MOMENT_SECONDS
        # A socket's descriptor signals edges only, so its state is read before each sleep.
        if (ready := _poll(self._watched, _MOMENT_MILLISECONDS if blocks else 0)) or seconds <= 0:
            if began >= self._yield_at:
                await asyncio.sleep(0)
                self._yield_at = time.monotonic() + _TURN_SECONDS
        else:
            self._set_alarm(self._loop.time() + seconds - (time.monotonic() - began))
            self._sleeper = self._loop.create_future()
            await self._sleeper
            ready = _poll(self._watched, 0)
            self._is_lively = time.monotonic() - began < _MOMENT_SECONDS
        return dict(ready)

    def _set_alarm(self, moment: float) -> None:
        """An earlier one stays, since waking too soon costs less than a timer for each sleep."""
        if self._alarm and self._alarm.when() <= moment:
            return
        if self._alarm:
            self._alarm.cancel()
        self._alarm = self._loop.call_at(moment, self._ring)

    def _ring(self) -> None:
        self._alarm = None
        self.wake()

    def close(self) -> None:
        if self._alarm:
            self._alarm.cancel()
        for sock, _ in list(self._watched):
            self.discard(sock)
        self._context.destroy()
        self.at_close.close()


class CannotListen(InputError):
    """Keeps the fact apart, for callers that offer another remedy."""

    def __init__(self, address: Address, reason: str, code: int | None) -> None:
        self.fact = f"Cannot listen on {address}: {reason}."
        if code == errno.EACCES:
            self.fact += " A port below 1024 needs a privilege or a redirect: see docs/site.md."
        remedy = "Choose another --bind, with a free port and an address of this machine."
        super().__init__(f"{self.fact} {remedy}")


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
            raise CannotListen(address, str(reason), error.errno) from None
        return Address(address.host, Address.parse(self.socket.last_endpoint.decode()).port)  # type: ignore[union-attr]

    def check_callers(self, ready: Ready, now: float) -> None:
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
        for count in range(_DRAIN):
            if count and not _readable(self.socket):  # which is quicker than an exception
                return
            try:
                route = self.socket.recv(_DONTWAIT)
            except zmq.Again:
                return
            first = self.socket.recv(_DONTWAIT, copy=False)
            yield route, str(first.get("User-Id")), _only_part(self.socket, first)

    def send(self, route: bytes, frame: bytes) -> None:
        """Drops the frame if the peer is gone or its queue is full."""
        _send(self.socket, route, _MORE)
        _send(self.socket, frame, _DONTWAIT)
