"""A whole run, ready to be started on any transport."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from anylag.agent.source import OwnCost, Rows, Source
from anylag.common.errors import InputError
from anylag.common.names import check_name, list_names
from anylag.coordinator.core import Coordinator, RunSpec
from anylag.optim.cost import check_cost
from anylag.optim.linear import load_kernels
from anylag.protocol import codec
from anylag.protocol.messages import Progress
from anylag.runs.settings import Settings, choose_method, make_settings
from anylag.shards import Shard, preview, split
from anylag.topologies.families import FAMILIES, make_graph

Partition = Literal["shuffle", "contiguous", "by-label"]
Transport = Literal["zmq", "mpi", "sim"]
TRANSPORTS = ("zmq", "mpi", "sim")
PARTITIONS = ("shuffle", "contiguous", "by-label")


@dataclass(frozen=True)
class Task:
    spec: RunSpec
    sources: Mapping[str, Source]
    """In the order of the graph's nodes."""


@dataclass(frozen=True)
class Observer:
    """Whoever started the run."""

    show: Callable[[Progress], None] | None = None
    should_stop: Callable[[], bool] = lambda: False

    def tick(self, coordinator: Coordinator) -> None:
        if self.should_stop():
            coordinator.stop()
        if self.show:
            self.show(coordinator.progress())


def warm_up(source: Source, settings: Settings) -> None:
    """Load the kernels before the clock starts, and before any fork."""
    codec.prepare()
    if isinstance(source, Rows) and isinstance(source.data, Shard):
        binary = settings.positive or settings.loss not in (None, "softmax")
        load_kernels(preview(source.data), softmax=not binary and _has_many_classes(source.data))


def _has_many_classes(shard: Shard) -> bool:
    return not isinstance(shard.labels, np.ndarray) and len(shard.labels.words) > 2


def make_spec(options: Mapping[str, Any], agents: int | None = None) -> RunSpec:
    """`agents` is their number, where the data fixes it. Nodes get their agents' names."""
    method = choose_method(options)
    if agents is not None and options.get("agents") not in (None, agents):
        raise InputError(f"--agents is {options['agents']}, but the data comes in {agents} parts.")
    settings = make_settings({**options, "method": method.name})
    graph = make_graph(
        settings.topology, settings.agents if agents is None else agents, settings.seed
    )
    if settings.topology in FAMILIES or all(name.isdecimal() for name in graph.names):
        graph = graph.renamed([f"agent-{name}" for name in graph.names])
    for name in graph.names:
        check_name(name)
    if unknown := [name for name in settings.slow if name not in graph.names]:
        raise InputError(
            f"--slow names {unknown[0]}, but the agents are {list_names(list(graph.names))}."
        )
    return RunSpec(dataclasses.replace(settings, agents=len(graph.names)), method, graph)


def split_task(spec: RunSpec, shard: Shard, partition: Partition) -> Task:
    if partition not in PARTITIONS:
        raise InputError(f"--partition is one of {', '.join(PARTITIONS)}, not {partition!r}.")
    return shards_task(spec, split(shard, len(spec.graph.names), partition, spec.settings.seed))


def shards_task(spec: RunSpec, shards: Sequence[Shard]) -> Task:
    return Task(spec, dict(zip(spec.graph.names, map(Rows, shards), strict=True)))


def costs_task(spec: RunSpec, costs: Sequence[object]) -> Task:
    named = zip(spec.graph.names, costs, strict=True)
    return Task(spec, {name: OwnCost(check_cost(cost, name)) for name, cost in named})
