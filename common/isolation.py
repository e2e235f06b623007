"""Calls a function in a process of its own. Compiled readers abort where Python would raise."""

import contextlib
import os
import pickle
import resource
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


class Crashed(Exception):
    """The process ended without an answer."""


def call_isolated(function: Callable[..., T], *arguments: Any, most_bytes: int | None = None) -> T:
    """Returns or raises what the function does. Only this program writes what is unpickled."""
    command = [sys.executable, "-P", "-m", __name__]
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # its idle threads spin
    with subprocess.Popen(command, env=environment, **pipes) as child:
        assert child.stdin and child.stdout
        try:
            with child.stdin:
                pickle.dump((function, arguments, most_bytes), child.stdin)
            answer, error = pickle.load(child.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise Crashed from None
        finally:
            child.kill()
    if error:
        raise error
    return answer  # type: ignore[no-any-return]


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # for whatever a library prints
    function, arguments, most_bytes = pickle.load(sys.stdin.buffer)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core file would hold the rows
    with contextlib.suppress(OSError):  # if memory runs out, Linux then ends this process first
        Path("/proc/self/oom_score_adj").write_text("1000")
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if most_bytes and not 0 <= soft < most_bytes:
        resource.setrlimit(resource.RLIMIT_DATA, (most_bytes, hard))
    outcome: tuple[object, Exception | None]
    try:
        outcome = function(*arguments), None
    except Exception as error:
        outcome = None, error
    with answers:
        pickle.dump(outcome, answers, pickle.HIGHEST_PROTOCOL)


if __name__ == "__main__":
    _serve()
