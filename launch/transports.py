"""Runs a task on the transport of the user's choice."""

from anylag.common.errors import InputError
from anylag.coordinator.outcome import Outcome
from anylag.coordinator.saving import RunWriter
from anylag.launch.local import run_local
from anylag.launch.task import TRANSPORTS, Observer, Task


def check_transport(transport: object) -> None:
    if transport not in TRANSPORTS:
        raise InputError(f"--transport is one of {', '.join(TRANSPORTS)}, not {transport!r}.")


def run_task(
    task: Task, transport: str, observer: Observer, writer: RunWriter, *, may_fork: bool = False
) -> Outcome:
    """Only a program that knows all its own threads `may_fork`, which saves copying the rows."""
    check_transport(transport)
    if transport == "sim":
        from anylag.launch.simulator import run_simulation

        return run_simulation(task, observer, writer)
    if transport == "zmq" and may_fork:
        return run_local(task, observer, writer)
    from anylag.launch.detached import run_detached

    return run_detached(task, observer, writer, over_mpi=transport == "mpi")
