"""Keeps a process's resident memory close to what it uses."""

import contextlib
import ctypes
import sys
from collections.abc import Iterator

from anylag.common.errors import InputError

_M_MMAP_THRESHOLD = -3
_LARGE_BYTES = 1 << 18


def return_large_blocks_promptly() -> None:
    """glibc learns to keep freed blocks of up to 32 MB, in a separate heap for each thread.

    With vectors of megabytes that doubles the peak. This costs page faults instead.
    """
    with contextlib.suppress(OSError, AttributeError):  # another C library
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
        libc.malloc_trim(0)


def return_freed_memory() -> None:
    """What a reader has freed would otherwise count for as long as the process lives."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


@contextlib.contextmanager
def blaming_memory_on(name: str) -> Iterator[None]:
    """For work on the table that has this name."""
    try:
        yield
    except MemoryError:
        fault = "does not fit in memory. Use fewer rows or columns, or a host with more."
        raise InputError(f"{name} {fault}", shareable=f"Its table {fault}") from None
