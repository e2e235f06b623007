"""Commands may start in any order, so those that call a coordinator wait for it."""

import time
from collections.abc import Callable
from pathlib import Path

WAIT_SECONDS = 600
WAIT_HELP = "Seconds to wait for the token file and the coordinator."


def waiting_line(what: str, seconds: float) -> str:
    return f"Waiting up to {seconds:g} s for {what} (--wait)."


def await_token_file(path: Path | None, seconds: float, say: Callable[[str], None]) -> None:
    if path is None or path.exists():
        return
    say(waiting_line(f"the token file {path}", seconds))
    give_up_at = time.monotonic() + seconds
    while not path.exists() and time.monotonic() < give_up_at:
        time.sleep(0.1)
