"""A program's log: what it says, with wall-clock times, as text or JSON lines."""

import contextlib
import json
import sys
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Annotated, TextIO

import typer

from anylag.cli.terminal import say
from anylag.common.errors import InputError, RunError
from anylag.common.escaping import plain

FORMAT = 1
LogOption = Annotated[
    str | None, typer.Option(help="A file to add a log to, with times, or - for stderr.")
]
LogFormatOption = Annotated[str | None, typer.Option(help="text (the default) or json.")]


class Log:
    def __init__(self, file: TextIO | None, source: str, *, as_json: bool) -> None:
        """With no file, it only speaks on stderr."""
        self._file, self.source, self._as_json = file, source, as_json
        self.replaces_stderr = file is sys.stderr

    def say(self, message: str, event: str = "notice", **fields: object) -> None:
        if not self.replaces_stderr:
            say(message)
        self.record(message, event, **fields)

    def record(self, message: str, event: str, **fields: object) -> None:
        if self._file is None:
            return
        time = datetime.now().astimezone().isoformat(timespec="milliseconds")
        if self._as_json:
            head = {"format": FORMAT, "time": time, "source": self.source, "event": event}
            line = json.dumps(head | {"message": message} | fields)
        else:
            line = plain(f"{time} {self.source} {event}: {message.strip()}")
        with contextlib.suppress(OSError):  # a full disk must not end a run
            print(line, file=self._file, flush=True)


@contextlib.contextmanager
def keep_log(place: str | None, form: str | None, source: str) -> Iterator[Log]:
    """An error that ends the program is logged too. A format alone means stderr."""
    if form not in (None, "text", "json"):
        raise InputError(f"--log-format is text or json, not {form!r}.")
    file = _open(place) if place not in (None, "-") else sys.stderr if place or form else None
    log = Log(file, source, as_json=form == "json")
    try:
        yield log
    except (InputError, RunError) as error:
        log.record(str(error), "error")
        if log.replaces_stderr:
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
        raise
    finally:
        if file and not log.replaces_stderr:
            with contextlib.suppress(OSError):
                file.close()


def _open(place: object) -> TextIO:
    try:
        (path := Path(str(place))).parent.mkdir(parents=True, exist_ok=True)
        return path.open("a", encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise InputError(f"Cannot write the log {place}: {error.strerror}.") from None
