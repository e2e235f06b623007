"""`solve` and its async twin."""

import asyncio
import contextlib
import threading
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

from anylag.common.errors import FitWarning, InputError
from anylag.coordinator.outcome import Outcome
from anylag.coordinator.saving import RunWriter
from anylag.keywords import with_keywords
from anylag.launch.task import (
    Observer,
    Partition,
    Task,
    Transport,
)
from anylag.launch.transports import check_transport, run_task
from anylag.parts import is_one_table, read_parts, take_data_options
from anylag.results import Result, result_of
from anylag.runs.folder import RunFolder
from anylag.runs.options import SolveOptions
from anylag.shards import FileFormat


@with_keywords(SolveOptions)
def solve(
    data: Any,
    y: Any = None,
    *,
    transport: Transport = "zmq",
    partition: Partition = "shuffle",
    client: Any = None,
    out: str | PathLike[str] | None = None,
    **options: Unpack[SolveOptions],
) -> Result:
    """Minimise the sum of several agents' problems, or fit one model to their rows.

    `data` is a list with an entry for each agent: a `Subproblem`, a `Cost`, an (X, y) tuple, a
    frame or a path. Subproblems and costs may also come in a dict, by their agents' names. Or it
    is one table to split among the agents: an array, a sparse matrix, a data frame or a path. With
    a Dask `client`, it is a Dask array or frame. `partition` says how one table is split,
    `transport` how the agents talk, and `out` where the run's folder is saved.

    Raises InputError for bad input, and RunError if the run fails or diverges. A run that is out
    of time or infeasible returns, so check the result's `status`. Doubts about the input give a
    DataWarning, and doubts about the model a FitWarning.
    """
    _warn_of_unused(data, y, transport, partition, client)
    stop = threading.Event()
    # On a thread of its own, so that the caller's event loop, if it has one, is left alone.
    with ThreadPoolExecutor(1, "anylag") as pool:
        running = pool.submit(_solve, stop, data, y, transport, partition, client, out, options)
        try:
            return result_of(running.result())
        finally:
            stop.set()


@with_keywords(SolveOptions)
async def solve_async(
    data: Any,
    y: Any = None,
    *,
    transport: Transport = "zmq",
    partition: Partition = "shuffle",
    client: Any = None,
    out: str | PathLike[str] | None = None,
    **options: Unpack[SolveOptions],
) -> Result:
    """As `solve`, without blocking the event loop. Cancelling it stops the run."""
    _warn_of_unused(data, y, transport, partition, client)
    stop = threading.Event()
    running = asyncio.ensure_future(
        asyncio.to_thread(_solve, stop, data, y, transport, partition, client, out, options)
    )
    try:
        return result_of(await asyncio.shield(running))
    finally:
        stop.set()
        await asyncio.gather(running, return_exceptions=True)


def _warn_of_unused(
    data: Any, y: Any, transport: Transport, partition: Partition, client: Any
) -> None:
    """The run itself warns of the other options."""
    if partition != "shuffle" and (client is not None or not is_one_table(data, y)):
        warnings.warn("partition= does nothing here, since the data comes in parts.", FitWarning, 3)
    if transport != "zmq" and client is not None:
        warnings.warn("transport= does nothing here, since Dask runs the agents.", FitWarning, 3)


def _solve(
    stop: threading.Event,
    data: Any,
    y: Any,
    transport: Transport,
    partition: Partition,
    client: Any,
    out: str | PathLike[str] | None,
    options: Mapping[str, Any],
) -> Outcome:
    check_transport(transport)
    file_format, arrays = take_data_options(data, options := dict(options))
    observer = Observer(should_stop=stop.is_set)
    run: Callable[[RunWriter], Outcome]
    if client is not None:
        if arrays:
            raise InputError("With Dask, give weights=, offset= and exposure= as columns' names.")
        from anylag.launch.dask_cluster import run_on_dask

        def run(writer: RunWriter) -> Outcome:
            return run_on_dask(client, data, y, options, observer, writer)
    else:

        def run(writer: RunWriter) -> Outcome:
            task = _task(data, y, arrays, partition, options, file_format)
            return run_task(task, transport, observer, writer)

    with contextlib.ExitStack() as stack:
        folder = (
            stack.enter_context(contextlib.closing(RunFolder.fresh(Path(out)))) if out else None
        )
        return run(RunWriter(folder))


def _task(
    data: Any,
    y: Any,
    arrays: Mapping[str, Any],
    partition: Partition,
    options: Mapping[str, Any],
    file_format: FileFormat,
) -> Task:
    if hasattr(data, "__dask_graph__"):
        raise InputError("A Dask collection needs its client: solve(X, y, client=client).")
    spec, parts = read_parts(data, y, arrays, partition, options, file_format)
    return parts.task(spec)
