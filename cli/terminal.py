"""Talking to the user: text that stays text, and Ctrl-C."""

import contextlib
import signal
import sys
from collections.abc import Callable, Iterator

from anylag.common.escaping import plain


def say(line: str) -> None:
    """Commentary goes to stderr, which leaves stdout to results."""
    with contextlib.suppress(OSError):  # a full disk or a closed pipe must not end a run
        print(plain(line), file=sys.stderr, flush=True)


def number(value: float | None, form: str = ".2e") -> str:
    return "-" if value is None else format(value, form)


def size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.0f} {unit}" if unit == "B" or count >= 10 else f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:.1f} TB"


def stale_line(seconds: float) -> str:
    return f"Stale: the coordinator has not answered for {seconds:.0f} s."


def duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


@contextlib.contextmanager
def caught_signals() -> Iterator[set[int]]:
    """Collects Ctrl-C and SIGTERM, so that the program can end in its own time."""
    caught: set[int] = set()
    earlier = {
        kind: signal.signal(kind, lambda kind, _: caught.add(kind))
        for kind in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield caught
    finally:
        for kind, handler in earlier.items():
            signal.signal(kind, handler)


@contextlib.contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """Turns Ctrl-C and SIGTERM into a flag, so that the model so far can be saved."""
    with caught_signals() as caught:
        yield lambda: bool(caught)
