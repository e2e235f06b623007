"""Loops over the rows, compiled by numba. Importing any module in here is slow."""

import os
from contextlib import suppress
from pathlib import Path

HABIT_RUNS = 20


def cache_folder() -> Path:
    beside = Path(__file__).parent / "__pycache__"
    is_writable = os.access(beside if beside.exists() else beside.parent, os.W_OK)
    usual = beside if is_writable else "~/.cache/numba"
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or usual).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def is_habit(kind: str) -> bool:
    """Counts one more run on this kind of rows, as a byte in a file, until there are enough."""
    with suppress(OSError, RuntimeError), (cache_folder() / f"{kind}.runs").open("ab") as tally:
        return tally.tell() >= HABIT_RUNS or not tally.write(b".")
    return False
