"""One process at a time listens for a study's sites. An idle one gives way to one that waits."""

import contextlib
import fcntl
import json
import os
import time
from collections.abc import Callable
from pathlib import Path

from anylag.common.errors import InputError, RunError
from anylag.common.files import write_atomically
from anylag.common.records import from_plain, to_plain
from anylag.coordinator.study.attendance import Roll

_RETRY_SECONDS = 0.02
_QUIET_SECONDS = 1.0
_FROZEN_SECONDS = 30.0


class PortLock:
    """The lock's file has its holder's process id, and the time of its last sign of life."""

    def __init__(self, folder: Path) -> None:
        self._roll_file = folder / ".roll.json"
        try:
            self._held = (folder / ".port.lock").open("a+b", buffering=0)
            self._wanted = (folder / ".wanted.lock").open("a+b")  # NFS shares only what can be read
        except OSError as error:
            raise InputError(f"Cannot write to {folder}: {error.strerror}.") from None

    @property
    def holder(self) -> str:
        return f"Process {os.pread(self._held.fileno(), 20, 0).decode(errors='replace')}"

    @property
    def silence(self) -> float:
        return time.time() - os.fstat(self._held.fileno()).st_mtime

    def try_acquire(self) -> bool:
        try:
            fcntl.flock(self._held, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        with contextlib.suppress(OSError):
            self._held.truncate(0)
            self._held.write(str(os.getpid()).encode())
        return True

    def acquire(self, say: Callable[[str], None], should_stop: Callable[[], bool]) -> None:
        """A live process's fit has a budget, so this wait ends."""
        fcntl.flock(self._wanted, fcntl.LOCK_SH)
        began_at, has_said = time.monotonic(), False
        try:
            while not self.try_acquire():
                if should_stop():
                    raise RunError("Stopped while another process was fitting in this study.")
                if time.monotonic() - began_at >= _QUIET_SECONDS:
                    if self.silence > _FROZEN_SECONDS:
                        raise self.frozen()
                    if not has_said:
                        say(f"{self.holder} is fitting in this study. Waiting for it to end.")
                    has_said = True
                time.sleep(_RETRY_SECONDS)
        finally:
            fcntl.flock(self._wanted, fcntl.LOCK_UN)

    def frozen(self) -> RunError:
        return RunError(f"{self.holder} holds this study's port, and is frozen. Resume or end it.")

    def show_life(self) -> None:
        with contextlib.suppress(OSError):
            os.utime(self._held.fileno())

    def is_wanted(self) -> bool:
        try:
            fcntl.flock(self._wanted, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        fcntl.flock(self._wanted, fcntl.LOCK_UN)
        return False

    def publish(self, roll: Roll) -> None:
        with contextlib.suppress(OSError):
            stored = json.dumps(to_plain(roll, binary=False)).encode()
            write_atomically(self._roll_file, stored, secret=True)

    def published(self) -> Roll:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            return from_plain(Roll, json.loads(self._roll_file.read_bytes()))
        return Roll()

    def close(self) -> None:
        fcntl.flock(self._held, fcntl.LOCK_UN)  # also for a forked child's copy
        self._held.close()
        self._wanted.close()
