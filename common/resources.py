"""What the system lets this process use: cores and open files."""

import contextlib
import hashlib
import math
import os
import resource
import socket
from pathlib import Path

from anylag.common.errors import InputError

_SPARE_FILES = 64  # for the interpreter, its libraries, and a program's own sockets


def usable_cores(root: Path = Path("/")) -> int:
    """Those that it is pinned to, or fewer under a container's quota."""
    return max(1, int(min(len(_pinned_cores()), _quota(root)[0])))


def core_pool(root: Path = Path("/")) -> str:
    """A hash that is equal for processes that share their cores."""
    cores, (quota, group) = _pinned_cores(), _quota(root)
    # Containers have host names of their own, but one kernel.
    kernel = _read(root / "proc/sys/kernel/random/boot_id") or socket.gethostname()
    limited = (socket.gethostname(), group) if quota < len(cores) else ()
    return hashlib.sha256(repr((kernel, cores, limited)).encode()).hexdigest()[:16]


def ensure_open_files(count: int, subject: str) -> None:
    """Raises the limit, with room for reconnections, or else raises InputError."""
    needed, (soft, hard) = count + _SPARE_FILES, resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (4 * needed if hard < 0 else min(4 * needed, hard), needed):
        with contextlib.suppress(ValueError, OSError):  # above the hard limit, or the system's
            if 0 <= soft < wanted:
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                soft = wanted
    if 0 <= soft < needed:
        raise InputError(
            f"{subject} needs {needed:,} open files, and the limit is {soft:,}. Raise it with "
            "ulimit -n, or LimitNOFILE under systemd."
        )


def _pinned_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def _quota(root: Path) -> tuple[float, str]:
    """In cores, the tightest of its control groups' and their parents', with that group."""
    quotas = [(math.inf, "")]
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        for group in (own := Path(path.lstrip("/")), *own.parents):
            folder = root / "sys/fs/cgroup" / controllers / group
            files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            words = " ".join(_read(folder / file) for file in files).split()
            if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
                quotas.append((int(words[0]) / int(words[1]), str(group)))
    return min(quotas)


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
