"""The coordinator on asyncio, over ZeroMQ."""

import time
from collections.abc import Callable
from types import TracebackType

from anylag.coordinator.core import Coordinator
from anylag.coordinator.outcome import Outcome
from anylag.protocol.addresses import Address
from anylag.protocol.codec import Bytes, Malformed, WrongVersion, decode, encode_in_pieces
from anylag.protocol.keys import KeyPair, Token
from anylag.protocol.messages import Refusal
from anylag.protocol.sockets import Listener, Socket, Switchboard

Tick = Callable[[Coordinator], None]

_TICK_SECONDS = 0.1
_LAST_WORDS_MILLISECONDS = 500


class Server:
    """Binds at once, so that a port in use is known before anything is written."""

    def __init__(self, bind: Address, keys: KeyPair, descriptor: int | None = None) -> None:
        """`descriptor` is a socket that already listens on `bind`."""
        self._board = Switchboard()
        admission = Token.issue(keys).admission.public.hex()
        try:
            self._listener = Listener(self._board, bind, keys, admission.__eq__, descriptor)
        except BaseException:
            self._board.close()
            raise
        self.address = self._listener.address

    def __enter__(self) -> "Server":
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        self._listener.socket.linger = _LAST_WORDS_MILLISECONDS
        self._board.close()

    async def serve(self, coordinator: Coordinator, tick: Tick) -> Outcome:
        """`tick` is called several times a second, to show progress and to pass on events."""
        ready: list[Socket] = []
        tick_at = 0.0
        while True:
            self._listener.check_callers(ready, time.monotonic())
            for route, _, frame in self._listener.receive():
                self._deliver(coordinator, route.hex(), frame)
            if time.monotonic() >= tick_at:
                tick(coordinator)
                tick_at = time.monotonic() + _TICK_SECONDS
            wake_at = coordinator.advance(time.monotonic())
            self._flush(coordinator)
            if coordinator.outcome:
                return coordinator.outcome
            ready = await self._board.wait(min(wake_at, tick_at) - time.monotonic())

    def _deliver(self, coordinator: Coordinator, session: str, frame: Bytes) -> None:
        try:
            message = decode(frame)
        except WrongVersion as error:
            refusal = f"A caller {error}"
            if refusal not in coordinator.log.notices:
                coordinator.log.say(refusal)
            coordinator.outbox.append((session, Refusal(refusal)))
        except Malformed as error:
            coordinator.cannot_read(session, str(error))
        else:
            coordinator.receive(session, message, time.monotonic())

    def _flush(self, coordinator: Coordinator) -> None:
        last: object = None
        pieces: list[Bytes] = []
        for session, message in coordinator.outbox:
            if message is not last:  # a broadcast is encoded once
                last, pieces = message, encode_in_pieces(message)
            self._listener.send(bytes.fromhex(session), *pieces)
        coordinator.outbox.clear()
