"""Shows progress as it comes: a screen on a terminal, and plain lines elsewhere."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Protocol, TextIO

from anylag.cli.log import Log
from anylag.cli.terminal import number, stale_line
from anylag.common.escaping import plain
from anylag.common.names import counted
from anylag.protocol.watch_messages import Progress

_FRAME_SECONDS = 0.25
_LINE_SECONDS = 2.0
_REMINDER_SECONDS = 30.0
_ERROR_ROWS = 3
_LOGGED = "status", "seconds", "objective", "gap", "gap_is_proven", "rounds"


class News:
    """Each notice once, and the state when it changes and every few seconds."""

    def __init__(self, quiet_seconds: float = 0.0) -> None:
        self._quiet_until = time.monotonic() + quiet_seconds
        self._notices = 0
        self._due = 0.0
        self._state: tuple[object, ...] = ()

    def notices(self, progress: Progress) -> list[str]:
        unseen, self._notices = progress.notice_count - self._notices, progress.notice_count
        return list(progress.notices[-unseen:]) if unseen > 0 else []

    def state_is_due(self, progress: Progress, *, stale: bool = False) -> bool:
        now, state = (
            time.monotonic(),
            (progress.status, progress.detail, stale, len(progress.agents) if progress.live else 0),
        )
        if due := now >= self._quiet_until and (state != self._state or now >= self._due):
            pause = _REMINDER_SECONDS if progress.status == "waiting" else _LINE_SECONDS
            # A live run has no end, so reminders would fill any log.
            self._state, self._due = state, math.inf if progress.live else now + pause
        return due


class Show(Protocol):
    def __call__(self, progress: Progress, stale_seconds: float = 0.0) -> None: ...


class Lines:
    def __init__(self, file: TextIO, *, quiet_seconds: float = 0.0) -> None:
        self._file, self._news = file, News(quiet_seconds)

    def __call__(self, progress: Progress, stale_seconds: float = 0.0) -> None:
        lines = self._news.notices(progress)
        if self._news.state_is_due(progress, stale=bool(stale_seconds)):
            lines.append(stale_line(stale_seconds) if stale_seconds else status_line(progress))
        with contextlib.suppress(OSError):  # a full disk or a closed pipe must not end a run
            for line in lines:
                print(plain(line), file=self._file, flush=True)


def logging_progress(log: Log) -> Callable[[Progress], None]:
    news = News()

    def show(progress: Progress) -> None:
        for notice in news.notices(progress):
            log.say(notice)
        if news.state_is_due(progress):
            fields = {name: getattr(progress, name) for name in _LOGGED}
            log.say(status_line(progress), "progress", **fields)

    return show


def status_line(progress: Progress) -> str:
    parts = [f"{progress.seconds:6.1f} s"] * (progress.seconds > 0) + [progress.status]
    if progress.live and progress.status == "running":
        parts.append(f"live, {counted(len(progress.agents), 'agent')}")
    if progress.objective is not None:
        parts += [
            f"objective {progress.objective:.10g}",
            "gap unknown"
            if progress.gap is None
            else f"gap {'<=' if progress.gap_is_proven else '~'} {number(progress.gap)}",
            f"{progress.disagreement_name} {number(progress.disagreement)}"
            if progress.rounds is None
            else f"rounds {progress.rounds:,}",
            f"updates {sum(agent.updates for agent in progress.agents):,}",
        ]
    for state in ("lost", "dropped", "straggler"):
        if names := [agent.name for agent in progress.agents if agent.state == state]:
            parts.append(f"{state}: {', '.join(names[:5])}" + ", …" * (len(names) > 5))
    if progress.provisional and not progress.ended:
        parts.append(f"provisional model, unverified: {progress.provisional}.")
    return "  ".join([*parts, progress.detail]).rstrip()


@contextlib.contextmanager
def live_progress(file: TextIO | None = None, *, full_screen: bool = False) -> Iterator[Show]:
    """A `full_screen` leaves its last picture behind.

    Without it, nothing stays, and a run that ends within a second shows nothing.
    """
    file = file or sys.stderr
    quiet_seconds = 0.0 if full_screen else 1.0
    if not file.isatty():
        yield Lines(file, quiet_seconds=quiet_seconds)
        return
    from rich.console import Console
    from rich.live import Live

    from anylag.cli.dashboard import render

    console = Console(file=file)
    due = time.monotonic() + quiet_seconds
    # No refresh thread, since agents are forked while this is open.
    live = Live(console=console, auto_refresh=False, transient=True, screen=full_screen)
    last: tuple[Progress, float] | None = None

    def show(progress: Progress, stale_seconds: float = 0.0) -> None:
        nonlocal due, last
        last = progress, stale_seconds
        if time.monotonic() >= due:
            due = time.monotonic() + _FRAME_SECONDS
            live.start()
            screen = render(progress, console.width, console.height - 1, stale_seconds)
            live.update(screen, refresh=True)

    rows_below = 1  # for the prompt, so that it pushes no line of the picture off the screen
    try:
        yield show
    except Exception:
        rows_below += _ERROR_ROWS
        raise
    finally:
        live.stop()
        if full_screen and last:
            progress, stale_seconds = last
            height = max(1, console.height - rows_below)
            console.print(render(progress, console.width, height, stale_seconds))
