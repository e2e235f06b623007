"""Daemon threads, which a program inside a user's process can wait for as it ends."""

import threading
from collections.abc import Callable
from contextvars import ContextVar

started_threads: ContextVar[list[threading.Thread]] = ContextVar("started_threads")
"""Where it is set, it holds those of this task's threads that may still run."""


def start_daemon(work: Callable[[], None], name: str) -> threading.Thread:
    thread = threading.Thread(target=work, name=name, daemon=True)
    thread.start()
    if (threads := started_threads.get(None)) is not None:
        threads[:] = [*(other for other in threads if other.is_alive()), thread]
    return thread
