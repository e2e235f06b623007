"""Calls one function on many items, in fresh interpreters, and survives one that crashes.

A pool from multiprocessing would import the user's script again, and lose all its work with one
process.
"""

import contextlib
import pickle
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Generator, Sequence
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, TypeVar

import cloudpickle

from anylag.common.errors import RunError
from anylag.launch.detached import child_environment
from anylag.launch.local import ending_in_words

T = TypeVar("T")
R = TypeVar("R")


class _Worker:
    def __init__(self) -> None:
        self.connection, theirs = Pipe()
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-m", __name__, str(theirs.fileno())],
                env=child_environment(),
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C is for the caller, which then ends it
            )
        self.has_function = False

    def give(self, function: bytes, item: object) -> None:
        with contextlib.suppress(OSError):  # it has died, which the reading shows
            self.connection.send((None if self.has_function else function, cloudpickle.dumps(item)))
        self.has_function = True

    def end(self) -> int:
        self.connection.close()
        self.process.kill()
        return self.process.wait()


def map_in_processes(
    function: Callable[[T], R], items: Sequence[T], processes: int
) -> Generator[tuple[int, R | RunError], None, None]:
    """Yields each item's position and result as it comes. Close it to end the processes."""
    pickled, waiting = cloudpickle.dumps(function), deque(enumerate(items))
    idle: list[_Worker] = []
    busy: dict[Any, tuple[_Worker, int]] = {}
    try:
        while waiting or busy:
            while len(idle) < min(len(waiting), processes - len(busy)):
                idle.append(_Worker())
            while idle and waiting:
                worker, (at, item) = idle.pop(), waiting.popleft()
                busy[worker.connection] = worker, at
                worker.give(pickled, item)
            for connection in wait(list(busy)):
                worker, at = busy[connection]
                try:
                    result = worker.connection.recv()
                    idle.append(worker)
                except (EOFError, OSError):
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        worker.process.wait(1.0)  # for its own exit code
                    result = RunError(f"Its process {ending_in_words(worker.end())}.")
                del busy[connection]
                yield at, result
    finally:
        for worker in [*idle, *(worker for worker, _ in busy.values())]:
            worker.end()


def _serve(connection: Connection) -> None:
    function = None
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            pickled, item = connection.recv()
            function = function or pickle.loads(pickled)
            result = function(pickle.loads(item))
            sys.stdout.flush()  # a user's rule may print, and this process is killed at the end
            connection.send(result)


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
