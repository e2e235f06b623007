"""What a transport needs of the agent's and the coordinator's logic, which do no I/O."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Protocol

import numpy as np

from anylag.common.errors import as_failure

COORDINATOR = ""
"""How agents address the coordinator. No agent can have this name."""

INLINE_WORK = 1e7
"""A job up to this size takes a few milliseconds, and is not worth a thread."""


class Node(Protocol):
    outbox: list[tuple[str, object]]
    """Recipients and messages. The transport empties it, and may lose some of them."""

    @property
    def finished(self) -> bool: ...

    def receive(self, sender: str, message: object, now: float) -> None: ...

    def advance(self, now: float) -> float:
        """Do what is due, and return when to be called again if nothing arrives."""


class Lane(IntEnum):
    """An agent runs one job at a time in each."""

    COST = 0
    """All that reads its rows or calls its cost."""
    SOLVER = 1
    """Arithmetic on others' sums, which must not wait for a slow pass of its own."""


LANES = tuple(Lane)


@dataclass(slots=True)
class JobResult:
    value: Any
    error: Exception | None
    cpu_seconds: float


@dataclass(slots=True)
class Job:
    """A computation that a transport runs for an agent, on another thread if it is long."""

    compute: Callable[[], Any]
    work: float
    """About how many numbers it reads; infinite if that is unknown."""
    then: Callable[[JobResult, float], None]
    """Takes a result without an error, and the time."""
    is_update: bool = False
    """Updates are what impairments slow down."""

    @np.errstate(all="ignore")  # overflow shows as a non-finite result, which the agent reports
    def run(self, clock: Callable[[], float] = time.thread_time) -> JobResult:
        started = clock()
        try:
            value, error = self.compute(), None
        except BaseException as raised:  # users' costs and rules may raise anything
            value, error = None, as_failure(raised)
        return JobResult(value, error, clock() - started)
