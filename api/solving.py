"""`solve` and its async twin."""

import asyncio
import contextlib
import threading
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from anylag.common.errors import FitWarning, InputError, RunError
from anylag.coordinator.outcome import Outcome
from anylag.coordinator.saving import RunWriter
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
from anylag.results import Result
from anylag.runs.folder import RunFolder
from anylag.shards import Table, canonical_class, read_table, select, table_from_arrays


def solve(
    data: Any,
    y: Any = None,
    *,
    transport: Transport = "zmq",
    partition: Partition = "shuffle",
    client: Any = None,
    out: str | PathLike[str] | None = None,
    **options: Any,
) -> Result:
    """Fit one model with several agents, or minimise a sum of costs.

    `data` is one table to split among the agents: an array, a sparse matrix, a data frame or a
    path. Or it is a list with an entry for each agent: an (X, y) tuple, a frame, a path or a
    `Cost`. With a Dask `client`, it is a Dask array or frame, and the options `bind` and
    `advertise` place the coordinator.

    `options` are those of the command line, with underscores: see docs/options.md. `out` saves
    the run's folder. Raises InputError for bad input, and RunError if the run fails or diverges.
    A run that is out of time returns, so check the result's `status`.
    """
    stop = threading.Event()
    # On a thread of its own, so that the caller's event loop, if it has one, is left alone.
    with ThreadPoolExecutor(1, "anylag") as pool:
        running = pool.submit(_solve, stop, data, y, transport, partition, client, out, options)
        try:
            return _warned(*running.result())
        finally:
            stop.set()


async def solve_async(
    data: Any,
    y: Any = None,
    *,
    transport: Transport = "zmq",
    partition: Partition = "shuffle",
    client: Any = None,
    out: str | PathLike[str] | None = None,
    **options: Any,
) -> Result:
    """As `solve`, without blocking the event loop. Cancelling it stops the run."""
    stop = threading.Event()
    running = asyncio.ensure_future(
        asyncio.to_thread(_solve, stop, data, y, transport, partition, client, out, options)
    )
    try:
        return _warned(*await asyncio.shield(running))
    finally:
        stop.set()
        await asyncio.gather(running, return_exceptions=True)


def _warned(result: Result, messages: tuple[str, ...]) -> Result:
    """On the caller's thread, so that its filters and its line apply."""
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=3)
    return result


def _solve(
    stop: threading.Event,
    data: Any,
    y: Any,
    transport: Transport,
    partition: Partition,
    client: Any,
    out: str | PathLike[str] | None,
    options: Mapping[str, Any],
) -> tuple[Result, tuple[str, ...]]:
    check_transport(transport)
    observer = Observer(should_stop=stop.is_set)
    run: Callable[[RunWriter], Outcome]
    if client is not None:
        from anylag.launch.dask_cluster import run_on_dask

        def run(writer: RunWriter) -> Outcome:
            return run_on_dask(client, data, y, options, observer, writer)
    else:

        def run(writer: RunWriter) -> Outcome:
            return run_task(_task(data, y, partition, options), transport, observer, writer)

    with contextlib.ExitStack() as stack:
        folder = (
            stack.enter_context(contextlib.closing(RunFolder.fresh(Path(out)))) if out else None
        )
        outcome = run(RunWriter(folder))
    if outcome.report.status in ("failed", "diverged"):
        raise (InputError if outcome.bad_input else RunError)(outcome.report.message)
    labels = _text_labels(data, y) if outcome.model and outcome.model.classes and not client else {}
    result = Result(
        **vars(outcome.report), trace=tuple(outcome.trace), _model=outcome.model, _labels=labels
    )
    return result, outcome.warnings


def _text_labels(data: Any, y: Any) -> dict[str, str]:
    """Classes that were given as text stay text, even if they look like numbers."""
    shards = data if y is None and isinstance(data, list | tuple) else [(data, y)]
    given = (np.asarray(shard[1]).ravel() for shard in shards if isinstance(shard, tuple))
    distinct = {
        label for labels in given if labels.dtype.kind in "OUT" for label in labels.tolist()
    }
    return {canonical_class(label): label for label in distinct if isinstance(label, str)}


def _task(data: Any, y: Any, partition: Partition, options: Mapping[str, Any]) -> Task:
    if hasattr(data, "__dask_graph__"):
        raise InputError("A Dask collection needs its client: solve(X, y, client=client).")
    if not isinstance(data, list | tuple) or y is not None:
        spec = make_spec(options)
        return split_task(spec, select(_table(data, y, "X"), spec.settings.selection), partition)
    spec = make_spec(options, len(data))
    if any(hasattr(entry, "gradient") for entry in data):
        return costs_task(spec, data)
    pairs = [
        entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, None) for entry in data
    ]
    tables = (_table(*pair, f"shard {at}") for at, pair in enumerate(pairs))  # type: ignore[call-arg]
    return shards_task(spec, [select(table, spec.settings.selection) for table in tables])


def _table(rows: Any, y: Any, name: str) -> Table:
    if not isinstance(rows, str | PathLike):
        return table_from_arrays(rows, y, name)
    if y is not None:
        raise InputError(f"{rows} holds its own labels. Choose them with label=, not with y.")
    return read_table(Path(rows))
