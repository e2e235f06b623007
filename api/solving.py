"""`solve` and its async twin."""

import asyncio
import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, ValuesView
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

from anylag.common.errors import FitWarning, InputError
from anylag.coordinator.outcome import Outcome
from anylag.coordinator.saving import RunWriter
from anylag.inputs import (
    arrays_by_shard,
    as_table,
    is_cost,
    refuse_bare_cvxpy,
    require_a_file,
    take_row_arrays,
    with_row_arrays,
)
from anylag.keywords import with_keywords
from anylag.launch.task import (
    Observer,
    Partition,
    Task,
    Transport,
    costs_task,
    make_spec,
    shards_task,
    split_task,
)
from anylag.launch.transports import check_transport, run_task
from anylag.optim.admm.subproblem import Subproblem
from anylag.results import Result, result_of
from anylag.runs.conflicts import check_conflicts
from anylag.runs.folder import RunFolder
from anylag.runs.options import SolveOptions
from anylag.runs.settings import take_file_format
from anylag.shards import FileFormat, Shard, select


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
    if partition != "shuffle" and (client is not None or not _is_one_table(data, y)):
        warnings.warn("partition= does nothing here, since the data comes in parts.", FitWarning, 3)
    if transport != "zmq" and client is not None:
        warnings.warn("transport= does nothing here, since Dask runs the agents.", FitWarning, 3)


def _is_one_table(data: Any, y: Any) -> bool:
    return y is not None or not (isinstance(data, list | tuple) or _holds_costs(data))


def _holds_costs(data: Any) -> bool:
    """Or subproblems."""
    entries = data.values() if isinstance(data, Mapping) else data
    return isinstance(data, list | tuple | Mapping) and any(map(is_cost, entries))


def _refuse_misplaced_problems(data: Any) -> None:
    """Or they would be taken for rows, and get a message about those."""
    if isinstance(data, Subproblem | ValuesView | Iterator) or (
        isinstance(data, dict) and not data
    ):
        raise InputError("Give a list with an entry for each agent, or a dict by their names.")
    entries = data.values() if isinstance(data, Mapping) else data
    for entry in entries if isinstance(data, list | tuple | Mapping) else [data]:
        refuse_bare_cvxpy(entry)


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
    file_format = take_file_format(options := dict(options))
    require_a_file(file_format, *(data if isinstance(data, list | tuple) else [data]))
    arrays = take_row_arrays(options)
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
    _refuse_misplaced_problems(data)
    is_one_table = _is_one_table(data, y)
    if isinstance(data, Mapping) and not is_one_table:
        if len(set(map(str, data))) < len(data):
            raise InputError("Two agents' names are written alike. Give each a name of its own.")
        data = {str(name): cost for name, cost in data.items()}
        spec = make_spec(options, list(data))
    else:
        spec = make_spec(options, None if is_one_table else len(data))
    spec = replace(spec, row_arrays=tuple(arrays))
    if "exposure" in arrays:
        check_conflicts(replace(spec.settings, exposure="an array"))

    def shard(X: Any, own_y: Any, name: str, own_arrays: Mapping[str, Any]) -> Shard:
        table = with_row_arrays(as_table(X, own_y, name, file_format), own_arrays)
        return select(table, spec.settings.selection)

    if is_one_table:
        return split_task(spec, shard(data, y, "X", arrays), partition)
    if _holds_costs(data):
        if arrays:
            raise InputError("Costs of your own have no rows to weigh or to offset.")
        return costs_task(spec, data)
    pairs = [e if isinstance(e, tuple) and len(e) == 2 else (e, None) for e in data]
    each = enumerate(arrays_by_shard(arrays, len(data)))
    return shards_task(
        spec, [shard(pairs[at][0], pairs[at][1], f"shard {at}", own) for at, own in each]
    )
