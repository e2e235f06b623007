"""The coordinator on asyncio, over ZeroMQ."""

import time
from collections.abc import Callable, Collection
from functools import partial
from types import TracebackType
from typing import Protocol

from anylag.coordinator.core import Coordinator
from anylag.coordinator.outcome import Outcome
from anylag.protocol.addresses import Address
from anylag.protocol.codec import Malformed, WrongVersion, encode_in_parts
from anylag.protocol.frames import FORWARD, Bytes, forwarded, split_forwarded
from anylag.protocol.keys import KeyPair, Token
from anylag.protocol.messages import SIGN_OF_LIFE, Refusal
from anylag.protocol.sockets import Listener, Ready, Switchboard, route_of, session_of
from anylag.protocol.stream import Stream
from anylag.protocol.watch_messages import Progress

Tick = Callable[[Coordinator], None]

_TICK_SECONDS = 0.1
_SWEEP_SECONDS = 30.0  # for the streams of watchers and agents that have gone
_LAST_WORDS_MILLISECONDS = 500
_MADE_UP_ROUTE = b"\0"


class Served(Protocol):
    """A coordinator, or a study's hub."""

    outbox: list[tuple[str, object]]

    @property
    def sessions(self) -> Collection[str]: ...

    def receive(self, session: str, message: object, now: float, /) -> None: ...

    def route(self, session: str, name: str) -> tuple[str, str] | None:
        """For a frame to forward to `name`: the sender's name, and the recipient's session."""

    def cannot_read(self, session: str, reason: str) -> None: ...

    def note_stranger(self, notice: str) -> None: ...


class Server:
    """Binds at once, so that a port in use is known before anything is written."""

    def __init__(
        self,
        bind: Address,
        keys: KeyPair,
        descriptor: int | None = None,
        *,
        admits: Callable[[str], bool] | None = None,
    ) -> None:
        """`descriptor` already listens on `bind`. By default it `admits` the join token's key."""
        self._board = Switchboard()
        admits = admits or Token.issue(keys).admission.public.hex().__eq__
        try:
            self._listener = Listener(self._board, bind, keys, admits, descriptor)
        except BaseException:
            self._board.close()
            raise
        self.address = self._listener.address
        self.wait, self.wake_from_thread = self._board.wait, self._board.wake_from_thread
        self._streams: dict[str, Stream] = {}
        self._heard: set[str] = set()
        self._sweep_at = 0.0

    def __enter__(self) -> "Server":
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        self._listener.socket.linger = _LAST_WORDS_MILLISECONDS
        self._board.close()

    async def serve(
        self, coordinator: Coordinator, tick: Tick, on_verdict: Tick | None = None
    ) -> Outcome:
        """`tick` is called several times a second, to show progress and to pass on events.

        `on_verdict` is called once, before any agent is told.
        """
        ready: Ready = []
        tick_at = 0.0
        while True:
            self.take_in(coordinator, ready)
            if (now := time.monotonic()) >= tick_at:
                self.tend(coordinator, now)
                tick(coordinator)
                tick_at = time.monotonic() + _TICK_SECONDS
            wake_at = coordinator.advance(time.monotonic())
            if on_verdict and coordinator.verdict:
                on_verdict(coordinator)
                on_verdict = None
            self.flush(coordinator, time.monotonic())
            if coordinator.outcome:
                return coordinator.outcome
            ready = await self.wait(min(wake_at, tick_at) - time.monotonic())

    def take_in(self, served: Served, ready: Ready) -> None:
        self._listener.check_callers(ready, time.monotonic())
        for route, key, frame in self._listener.receive():
            # libzmq renames a connection that its caller has replaced, so what was left on that
            # would seem to come from a second caller.
            if not route.startswith(_MADE_UP_ROUTE):
                self._deliver(served, session_of(route, key), frame, time.monotonic())

    def tend(self, served: Served, now: float) -> None:
        for stream in self._streams.values():
            stream.advance(now)
        if now >= self._sweep_at:
            kept = self._heard.union(served.sessions)
            self._streams = {name: s for name, s in self._streams.items() if name in kept}
            self._heard, self._sweep_at = set(), now + _SWEEP_SECONDS

    def flush(self, served: Served, now: float) -> None:
        last: object = None
        parts: list[Bytes] = []
        for session, message in served.outbox:
            stream = self._stream(session)
            if isinstance(message, Progress) and stream.busy and not message.ended:
                continue  # a watcher on a slow link gets fewer, not older ones
            if message is not last:  # a broadcast is encoded once
                last, parts = message, encode_in_parts(message)
            stream.send(message, now, parts)
        served.outbox.clear()

    def _stream(self, session: str) -> Stream:
        if session not in self._streams:
            self._streams[session] = Stream(partial(self._listener.send, route_of(session)))
        return self._streams[session]

    def _deliver(self, served: Served, session: str, frame: bytes, now: float) -> None:
        self._heard.add(session)
        if frame[:3] == FORWARD:
            self._forward(served, session, frame)
            served.receive(session, SIGN_OF_LIFE, now)
            return
        try:
            message = self._stream(session).receive(frame, now)
        except WrongVersion as error:
            served.note_stranger(refusal := f"A caller {error}")
            served.outbox.append((session, Refusal(refusal)))
        except Malformed as error:
            served.cannot_read(session, str(error))
        else:
            served.receive(session, message, now)

    def _forward(self, served: Served, session: str, frame: bytes) -> None:
        """It keeps nothing: the two agents confirm and pace what they send each other."""
        name, sealed = split_forwarded(frame)
        if route := served.route(session, name):
            self._listener.send(route_of(route[1]), forwarded(route[0], sealed))
