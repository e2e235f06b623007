"""A thread that keeps a study's port open, so that the sites stay connected between fits."""

import asyncio
import contextlib
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future

from anylag.common.errors import InputError, RunError
from anylag.coordinator.process import Server
from anylag.coordinator.study.activities import Activity
from anylag.coordinator.study.folder import StudyFolder
from anylag.coordinator.study.hub import Hub
from anylag.coordinator.study.port import PortLock
from anylag.protocol.addresses import Address
from anylag.protocol.sockets import CannotListen, Ready

_TICK_SECONDS = 0.1


class Listening:
    """It owns the acquired `lock`, until it is closed, or is idle while another process waits."""

    def __init__(self, folder: StudyFolder, lock: PortLock) -> None:
        self._folder, self._lock = folder, lock
        self._guard = threading.Lock()
        self._reserved, self._closing = True, False
        self._next: Activity | None = None
        opened: Future[Callable[[], None]] = Future()
        self._thread = threading.Thread(
            target=self._run, args=(opened,), name="anylag-study", daemon=True
        )
        self._thread.start()
        self._wake = opened.result()

    def reserve(self) -> bool:
        """Keeps the port until `release`. False if it has been given up. A new one is reserved."""
        with self._guard:
            self._reserved = not self._closing
            return self._reserved

    def release(self) -> None:
        self._reserved = False

    def clock(self) -> float:
        return time.monotonic()

    def conduct(self, activity: Activity) -> None:
        with self._guard:
            if self._closing:
                raise RunError("The study was closed.")
            self._next = activity
        self._wake()

    def close(self) -> None:
        self._closing = True
        self._wake()
        if self._thread is not threading.current_thread():
            self._thread.join()

    def _run(self, opened: Future[Callable[[], None]]) -> None:
        hub = None
        ending: Exception = RunError("The study was closed.")
        try:
            hub = Hub(self._folder.read(), self._lock.published(), time.monotonic())
            asyncio.run(self._serve(hub, opened))
        except Exception as error:
            ending = error
        finally:
            with self._guard:
                self._closing = True
            if hub:
                self._lock.publish(hub.attendance.roll(math.inf))  # with nobody online
            self._lock.close()
            waiting = [own.done for own in (self._next, hub and hub.activity) if own]
            for future in (opened, *waiting):
                if not future.done():
                    future.set_exception(ending)

    async def _serve(self, hub: Hub, opened: Future[Callable[[], None]]) -> None:
        ready: Ready = []
        tick_at, published = 0.0, None
        with self._bind(hub) as server:
            opened.set_result(server.wake_from_thread)
            while not self._closing:
                server.take_in(hub, ready)
                if (now := time.monotonic()) >= tick_at or self._next:
                    with contextlib.suppress(InputError):  # the next fit will tell
                        hub.follow(self._folder.read())
                if now >= tick_at:
                    tick_at = now + _TICK_SECONDS
                    server.tend(hub, now)
                    if (roll := hub.attendance.roll(now)) != published:
                        self._lock.publish(published := roll)
                    self._lock.show_life()
                    self._give_way()
                if self._next:
                    hub.begin(self._next)
                    self._next = None
                wake_at = hub.advance(time.monotonic())
                server.flush(hub, time.monotonic())
                ready = await server.wait(min(wake_at, tick_at) - time.monotonic())

    def _bind(self, hub: Hub) -> Server:
        bind = Address.parse(self._folder.read().bind, "The bind in study.json")
        try:
            return Server(bind, self._folder.keys, admits=hub.attendance.knows)
        except CannotListen as error:
            path = self._folder.path / "study.json"
            raise InputError(f"{error.fact} Free the port, or change bind in {path}.") from None

    def _give_way(self) -> None:
        with self._guard:
            if not self._reserved and self._lock.is_wanted():
                self._closing = True
