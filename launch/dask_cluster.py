"""One agent on each Dask worker that holds partitions. The coordinator runs in the client."""

import asyncio
import contextlib
import dataclasses
import time
from collections.abc import Mapping
from typing import Any

import dask
import distributed
import numpy as np

from anylag.agent.core import Ending
from anylag.agent.process import AgentOptions, serve_agent
from anylag.agent.source import Rows
from anylag.common.errors import InputError
from anylag.coordinator.core import Coordinator, RunSpec
from anylag.coordinator.outcome import Outcome
from anylag.coordinator.process import Server
from anylag.coordinator.saving import RunWriter
from anylag.launch.task import Observer, make_spec
from anylag.protocol.addresses import Address
from anylag.protocol.keys import KeyPair, Token
from anylag.shards import select, table_from_arrays

_ROLL_CALL_SECONDS = 1.0


def run_on_dask(
    client: Any, X: Any, y: Any, options: Mapping[str, Any], observer: Observer, writer: RunWriter
) -> Outcome:
    make_spec({**options, "topology": None, "slow": None})  # before any partition is computed
    holders = _holders(client, _partitions(X, y))
    spec = make_spec(options, len(holders))
    return writer.save(asyncio.run(_coordinate(client, holders, spec, observer, writer)))


def _partitions(X: Any, y: Any) -> list[Any]:
    """Delayed pairs of rows and labels."""
    if not dask.is_dask_collection(X) or not (y is None or dask.is_dask_collection(y)):
        raise InputError("With a client, X and y must be Dask arrays or frames.")
    if hasattr(X, "chunks"):
        if X.ndim != 2:
            raise InputError(f"X must have two dimensions, not {X.ndim}.")
        X = X.rechunk({1: -1})
        if hasattr(y, "chunks") and y.shape[0] == X.shape[0]:
            y = y.rechunk({0: X.chunks[0]})
    rows = np.ravel(np.array(X.to_delayed(), dtype=object))
    labels = [None] * len(rows) if y is None else np.ravel(np.array(y.to_delayed(), dtype=object))
    if len(labels) != len(rows):
        raise InputError(f"X has {len(rows)} partitions and y has {len(labels)}. Align them.")
    return [dask.delayed(_pair)(part, own) for part, own in zip(rows, labels, strict=True)]


def _pair(rows: Any, labels: Any) -> tuple[Any, Any]:
    if labels is not None and len(labels) != rows.shape[0]:
        raise InputError("A partition of X and its partition of y differ in length. Align them.")
    return rows, labels


def _holders(client: Any, partitions: list[Any]) -> dict[str, list[Any]]:
    """The futures of the partitions that are not empty, by the worker that holds them."""
    futures = client.compute(partitions)
    lengths = client.gather(client.map(lambda pair: pair[0].shape[0], futures))
    places = client.who_has(futures)
    holders: dict[str, list[Any]] = {}
    for future, length in zip(futures, lengths, strict=True):
        if length:
            worker = min(places[future.key], key=lambda name: len(holders.get(name, ())))
            holders.setdefault(worker, []).append(future)
    if not holders:
        raise InputError("X has no rows.")
    return dict(sorted(holders.items()))


async def _coordinate(
    client: Any, holders: dict[str, list[Any]], spec: RunSpec, observer: Observer, writer: RunWriter
) -> Outcome:
    scheme, _, location = client.scheduler.address.partition("://")
    host = "127.0.0.1" if scheme == "inproc" else Address.parse(location).local_host()
    keys = KeyPair.generate()
    over = distributed.Event(client=client)
    workers = dict(zip(spec.graph.names, holders, strict=True))
    roll_call_at = 0.0

    def tick(coordinator: Coordinator) -> None:
        nonlocal roll_call_at
        observer.tick(coordinator)
        if time.monotonic() < roll_call_at:
            return
        roll_call_at, alive = time.monotonic() + _ROLL_CALL_SECONDS, client.nthreads()
        for name, future in list(agents.items()):
            if workers[name] not in alive:
                coordinator.abandon(name, f"its Dask worker {workers[name]} is gone")
            elif future.done():
                coordinator.abandon(name, future.result().message.rstrip("."))
            else:
                continue
            del agents[name]

    with Server(Address(host, 0), keys) as server, contextlib.ExitStack() as stack:
        stack.callback(over.set)
        base = AgentOptions("", server.address, Token.issue(keys), wait=60.0, methods=spec.methods)
        agents = {
            name: client.submit(
                _run_agent,
                dataclasses.replace(base, name=name),
                spec.settings.selection,
                over,
                *holders[worker],
                workers=[worker],
                key=f"anylag-{name}-{over.name}",
            )
            for name, worker in workers.items()
        }
        return await server.serve(Coordinator(spec, time.monotonic(), writer.trace), tick)


def _run_agent(options: AgentOptions, selection: Any, over: Any, *pairs: Any) -> Ending:
    rows, labels = zip(*pairs, strict=True)
    y = None if labels[0] is None else _stack(labels)
    source = Rows(select(table_from_arrays(_stack(rows), y, f"X at {options.name}"), selection))
    ending = asyncio.run(serve_agent(options, source, should_stop=over.is_set))
    return dataclasses.replace(ending, finish=None)


def _stack(parts: Any) -> Any:
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    if hasattr(parts[0], "iloc"):
        import pandas

        return pandas.concat(parts)
    import scipy.sparse

    return scipy.sparse.vstack(parts)
