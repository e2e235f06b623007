"""Writing files so that a crash or a full disk damages nothing, and noticing when one changes."""

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

Stamp = list[tuple[int, ...]]


def write_atomically(
    path: Path, content: bytes | Iterable[bytes | memoryview], *, secret: bool = False
) -> None:
    """Replace `path` in one step. A secret is never readable by others, even for a moment."""
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
            file.flush()
            os.fsync(file.fileno())
        if not secret:
            Path(draft).chmod(path.parent.stat().st_mode & 0o644)
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)


def append_line(path: Path, line: str) -> None:
    """To a private file. A line that a crash cut short stays a line of its own."""
    with open(path, "a+b", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        is_cut = file.tell() and os.pread(file.fileno(), 1, file.tell() - 1) != b"\n"
        file.write(b"\n" * bool(is_cut) + line.encode() + b"\n")


def stamp_of(path: Path) -> Stamp:
    """It changes with the file or the folder. It is empty for a pipe, which is read only once."""
    if str(path) == "-" or path.is_fifo():
        return []
    try:
        stats = map(os.stat, sorted(path.rglob("*")) if path.is_dir() else [path])
        return [(own.st_ino, own.st_size, own.st_mtime_ns, own.st_ctime_ns) for own in stats]
    except OSError:
        return [()]  # reading it will say what is wrong
