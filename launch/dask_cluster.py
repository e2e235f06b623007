"""One agent on each Dask worker that holds partitions. The coordinator runs in the client."""

import asyncio
import contextlib
import dataclasses
import time
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

import dask
import distributed
import numpy as np

from anylag.agent.ending import Ending
from anylag.agent.options import AgentOptions
from anylag.agent.process import serve_agent
from anylag.agent.source import Rows
from anylag.common.errors import InputError
from anylag.common.resources import ensure_open_files
from anylag.coordinator.core import Coordinator
from anylag.coordinator.outcome import Outcome
from anylag.coordinator.process import Server
from anylag.coordinator.saving import RunWriter
from anylag.coordinator.spec import RunSpec
from anylag.launch.dask_threads import wait_for, waits_for_a_thread
from anylag.launch.task import Observer, make_spec
from anylag.protocol.addresses import Address
from anylag.protocol.keys import KeyPair, Token
from anylag.protocol.locating import explain
from anylag.shards import select, table_from_arrays

_ROLL_CALL_SECONDS = 1.0


def run_on_dask(
    client: Any, X: Any, y: Any, options: Mapping[str, Any], observer: Observer, writer: RunWriter
) -> Outcome:
    options = dict(options)
    bind, public = coordinator_addresses(
        client.scheduler.address, options.pop("bind", None), options.pop("advertise", None)
    )
    by_agents = dict.fromkeys(("topology", "directed", "slow", "delay", "delay_file"))
    early = make_spec(options | by_agents)  # before any partition is read
    if any(early.settings.selection.groupings):
        raise InputError(
            "Dask's partitions may cut a group of rows in two, so clusters and random terms need "
            "another transport. Pass a frame that is computed, or a list with one for each agent."
        )
    holders = _holders(client, _partitions(X, y), _patience(early), observer)
    spec = make_spec(options, len(holders))
    ensure_open_files(len(holders), f"A coordinator of {len(holders):,} agents")
    running = _coordinate(client, holders, spec, bind, public, observer, writer)
    return writer.save(asyncio.run(running))


def coordinator_addresses(
    scheduler: str, bind: str | None, advertise: str | None
) -> tuple[Address, Address]:
    """Where it listens, and where workers call it. A port of 0 there is the one that it gets."""
    local = Address.parse(bind, "bind", needs_port=False) if bind else None
    public = Address.parse(advertise, "advertise", needs_port=False) if advertise else None
    if public and public.is_wildcard:
        raise InputError(f"advertise needs an address that workers can call, not {public.host}.")
    local = local or Address(_host_towards(scheduler), 0)
    return local, public or Address(
        _host_towards(scheduler) if local.is_wildcard else local.host, 0
    )


def _host_towards(scheduler: str) -> str:
    """Its address may have any scheme and a path, as behind a gateway."""
    parts = urlsplit(scheduler)
    if parts.scheme == "inproc" or not parts.hostname:
        return "127.0.0.1"
    try:
        return Address(parts.hostname, parts.port or 443).local_host()
    except OSError as error:
        raise InputError(
            f"This host's address towards {scheduler} is unknown: "
            f"{explain(error, parts.hostname)}. Give it as bind='tcp://HOST'."
        ) from None


def _patience(spec: RunSpec) -> float:
    """For a worker's thread."""
    return max(spec.settings.max_seconds, spec.settings.lost_after)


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


def _holders(
    client: Any, partitions: list[Any], patience: float, observer: Observer
) -> dict[str, list[Any]]:
    """The futures of the partitions that are not empty, by the worker that holds them."""
    futures = client.compute(partitions)
    counts = client.map(lambda pair: pair[0].shape[0], futures)
    wait_for(client, counts, patience, observer)
    lengths = client.gather(counts)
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
    client: Any,
    holders: dict[str, list[Any]],
    spec: RunSpec,
    bind: Address,
    public: Address,
    observer: Observer,
    writer: RunWriter,
) -> Outcome:
    keys = KeyPair.generate()
    over = distributed.Event(client=client)
    workers = dict(zip(spec.graph.names, holders, strict=True))
    roll_call_at, overdue_at = 0.0, time.monotonic() + _patience(spec)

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
            elif (
                roll_call_at > overdue_at
                and name not in coordinator.roster.members
                and waits_for_a_thread(client, workers[name], future.key)
            ):
                coordinator.abandon(name, f"its Dask worker {workers[name]} has no free thread")
                future.cancel()
            else:
                continue
            del agents[name]

    with Server(bind, keys) as server, contextlib.ExitStack() as stack:
        stack.callback(over.set)
        address = Address(public.host, public.port or server.address.port)
        base = AgentOptions(
            "",
            address,
            Token.issue(keys),
            wait=60.0,
            methods=spec.methods,
            delay_function=spec.delay_function,
        )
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
    shard = select(table_from_arrays(_stack(rows), y, f"X at {options.name}"), selection)
    source = Rows(dataclasses.replace(shard, is_site=False))
    ending = asyncio.run(serve_agent(options, source, should_stop=over.is_set))
    return dataclasses.replace(ending, finish=None)


def _stack(parts: Any) -> Any:
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    if hasattr(parts[0], "iloc"):
        import pandas

        # Categories that differ between partitions would come out as plain numbers or text.
        stacked = pandas.concat(parts)
        if stacked.ndim == 1:
            return stacked.astype("category") if parts[0].dtype == "category" else stacked
        declared = parts[0].select_dtypes("category").columns
        return stacked.astype(dict.fromkeys(declared, "category"))
    import scipy.sparse

    return scipy.sparse.vstack(parts)
