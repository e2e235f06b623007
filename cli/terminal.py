"""Talking to the user: text that stays text, and Ctrl-C."""

import contextlib
import signal
import sys
from collections.abc import Callable, Iterator


def plain(text: str) -> str:
    """Names and cells come from other people. Their control codes must not reach a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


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


def duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


@contextlib.contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """Turns Ctrl-C and SIGTERM into a flag, so that the model so far can be saved."""
    caught: list[int] = []
    earlier = {
        kind: signal.signal(kind, lambda kind, _: caught.append(kind))
        for kind in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield lambda: bool(caught)
    finally:
        for kind, handler in earlier.items():
            signal.signal(kind, handler)
