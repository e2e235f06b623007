"""One process at a time listens for a study's sites. An idle one gives way to one that waits."""

import contextlib
import fcntl
import json
import time
from collections.abc import Callable, Collection
from pathlib import Path

from anylag.common.errors import InputError, RunError
from anylag.common.files import write_atomically

_RETRY_SECONDS = 0.02
_QUIET_SECONDS = 1.0


class PortLock:
    def __init__(self, folder: Path) -> None:
        self._online_file = folder / ".online.json"
        try:
            self._held = (folder / ".port.lock").open("ab")
            self._wanted = (folder / ".wanted.lock").open("ab")
        except OSError as error:
            raise InputError(f"Cannot write to {folder}: {error.strerror}.") from None

    def try_acquire(self) -> bool:
        try:
            fcntl.flock(self._held, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        self._online_file.unlink(missing_ok=True)
        return True

    def acquire(self, say: Callable[[str], None], should_stop: Callable[[], bool]) -> None:
        """The other process's fit has a budget, so this wait ends."""
        fcntl.flock(self._wanted, fcntl.LOCK_SH)
        say_at = time.monotonic() + _QUIET_SECONDS
        try:
            while not self.try_acquire():
                if should_stop():
                    raise RunError("Stopped while another process was fitting in this study.")
                if time.monotonic() >= say_at:
                    say("Another process is fitting in this study. Waiting for it to end.")
                    say_at = float("inf")
                time.sleep(_RETRY_SECONDS)
        finally:
            fcntl.flock(self._wanted, fcntl.LOCK_UN)

    def is_wanted(self) -> bool:
        try:
            fcntl.flock(self._wanted, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        fcntl.flock(self._wanted, fcntl.LOCK_UN)
        return False

    def publish(self, online: Collection[str], opened_at: float) -> None:
        """For other processes' roll calls. `opened_at` is the wall-clock time of the port."""
        with contextlib.suppress(OSError):
            stored = {"online": sorted(online), "opened_at": opened_at}
            write_atomically(self._online_file, json.dumps(stored).encode())

    def published(self) -> tuple[set[str], float] | None:
        with contextlib.suppress(OSError, ValueError, KeyError):
            stored = json.loads(self._online_file.read_bytes())
            return set(stored["online"]), stored["opened_at"]
        return None

    def close(self) -> None:
        fcntl.flock(self._held, fcntl.LOCK_UN)  # also for a forked child's copy
        self._held.close()
        self._wanted.close()
