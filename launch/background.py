"""Runs agents and coordinators beside a user's event loop, on one thread that they all share.

On the user's own loop, each would add its arithmetic and its writes to that loop's delays, and a
blocking call of the user's would make them all fall silent. The thread ends with its last program.
"""

import asyncio
import threading
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, ClassVar, Generic, TypeVar

from anylag.common.threads import started_threads

T = TypeVar("T")

_LINGER_SECONDS = 3.0
"""For a program's other threads. Only a user's cost that hangs, or a name server, outlasts it."""


class _Host:
    lock: ClassVar[threading.Lock] = threading.Lock()
    current: ClassVar["_Host | None"] = None

    def __init__(self) -> None:
        self.loop, self.programs = asyncio.new_event_loop(), 0
        self._thread = threading.Thread(target=self.loop.run_forever, name="anylag", daemon=True)
        self._thread.start()

    @classmethod
    def enter(cls) -> "_Host":
        with cls.lock:
            if cls.current is None or not cls.current._thread.is_alive():  # as after a fork
                cls.current = cls()
            cls.current.programs += 1
            return cls.current

    def leave(self) -> None:
        with self.lock:
            self.programs -= 1
            if self.programs == 0:
                _Host.current = None
                self.loop.call_soon_threadsafe(self.loop.stop)
                self._thread.join()  # it has nothing left to do
                self.loop.close()


class Program(Generic[T]):
    def __init__(self, main: Callable[[], Coroutine[Any, Any, T]], on_end: "Signal") -> None:
        self._host = _Host.enter()
        self.ended: Future[T] = asyncio.run_coroutine_threadsafe(_run(main), self._host.loop)
        self.ended.add_done_callback(lambda _: on_end.send())

    def call(self, action: Callable[[], None]) -> None:
        """On the program's own thread."""
        self._host.loop.call_soon_threadsafe(action)

    async def close(self) -> None:
        """Waits for its end, which must have been asked for, even if this is cancelled."""
        ended, cancellation = asyncio.wrap_future(self.ended), None
        while not ended.done():
            try:
                await asyncio.wait([ended])
            except asyncio.CancelledError as error:
                cancellation = error
        ended.exception()  # its owner reads that from `self.ended`
        self._host.leave()
        if cancellation:
            raise cancellation


async def _run(main: Callable[[], Coroutine[Any, Any, T]]) -> T:
    threads: list[threading.Thread] = []
    started_threads.set(threads)
    try:
        return await main()
    finally:
        give_up_at = time.monotonic() + _LINGER_SECONDS
        while any(thread.is_alive() for thread in threads) and time.monotonic() < give_up_at:
            await asyncio.sleep(0.002)


class Signal:
    """From a program's thread, wakes the user's tasks that wait for something to be true."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiting: set[asyncio.Event] = set()
        self._is_on_its_way = False

    def send(self) -> None:
        if self._waiting and not self._is_on_its_way:
            self._is_on_its_way = True
            self._loop.call_soon_threadsafe(self._wake)

    async def until(self, condition: Callable[[], object]) -> None:
        self._waiting.add(event := asyncio.Event())
        try:
            while not condition():
                await event.wait()
                event.clear()
        finally:
            self._waiting.discard(event)

    def _wake(self) -> None:
        self._is_on_its_way = False
        for event in self._waiting:
            event.set()
