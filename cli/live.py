"""Shows progress as it comes: a screen on a terminal, and plain lines elsewhere."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import TextIO

from anylag.cli.terminal import number, plain
from anylag.protocol.messages import Progress

_FRAME_SECONDS = 0.25
_LINE_SECONDS = 2.0
_REMINDER_SECONDS = 30.0


class Lines:
    """Prints each notice once, and the state when it changes and every few seconds."""

    def __init__(self, file: TextIO, *, quiet_seconds: float = 0.0) -> None:
        self._file = file
        self._quiet_until = time.monotonic() + quiet_seconds
        self._notices = 0
        self._due = 0.0
        self._state = ("", "")

    def __call__(self, progress: Progress) -> None:
        unseen, self._notices = progress.notice_count - self._notices, progress.notice_count
        lines = list(progress.notices[-unseen:]) if unseen > 0 else []
        now, state = time.monotonic(), (progress.status, progress.detail)
        if now >= self._quiet_until and (state != self._state or now >= self._due):
            pause = _REMINDER_SECONDS if progress.status == "waiting" else _LINE_SECONDS
            self._state, self._due = state, now + pause
            lines.append(status_line(progress))
        with contextlib.suppress(OSError):  # a full disk or a closed pipe must not end a run
            for line in lines:
                print(plain(line), file=self._file, flush=True)


def status_line(progress: Progress) -> str:
    parts = [f"{progress.seconds:6.1f} s"] * (progress.seconds > 0) + [progress.status]
    if progress.objective is not None:
        parts += [
            f"objective {progress.objective:.10g}",
            f"gap {'<=' if progress.gap_is_proven else '~'} {number(progress.gap)}",
            f"disagreement {number(progress.disagreement)}"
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
def live_progress(
    file: TextIO | None = None, *, full_screen: bool = False
) -> Iterator[Callable[[Progress], None]]:
    """Without `full_screen`, a run that ends within a second shows nothing."""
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

    def show(progress: Progress) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _FRAME_SECONDS
            live.start()
            live.update(render(progress, console.width, console.height - 1), refresh=True)

    try:
        yield show
    finally:
        live.stop()
