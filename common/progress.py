"""Shows how many of several runs are done."""

import contextlib
import sys
import time
from collections.abc import Callable, Generator

_LINE_SECONDS = 5.0


@contextlib.contextmanager
def run_counter(total: int, *, shown: bool) -> Generator[Callable[[int], None], None, None]:
    """A bar on a terminal, and elsewhere a line every few seconds."""
    if shown and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Runs", total=total)
            yield lambda done: bar.update(task, completed=done)
        return
    began = told_at = time.monotonic()

    def show(done: int) -> None:
        nonlocal told_at
        if shown and (done == total or time.monotonic() > told_at + _LINE_SECONDS):
            told_at = time.monotonic()
            print(f"{done} of {total} runs, {told_at - began:.0f} s", file=sys.stderr, flush=True)

    yield show
