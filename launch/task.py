"""A whole run, ready to be started on any transport."""

import dataclasses
import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np

from anylag.agent.setup import side_class
from anylag.agent.source import Rows, Source, source_of
from anylag.common.errors import InputError
from anylag.common.names import check_name, list_names
from anylag.coordinator.core import Coordinator
from anylag.coordinator.spec import RunSpec, graph_for
from anylag.models.linear.cost import load_kernels
from anylag.protocol import codec
from anylag.protocol.watch_messages import Progress
from anylag.runs.delays import unknown_agent_in
from anylag.runs.settings import choose_method, make_settings, open_choices, refuse_live
from anylag.shards import Shard, preview, split
from anylag.topologies.families import DRAWN, FAMILIES
from anylag.topologies.graph import Graph, is_networkx

T = TypeVar("T")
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


def warm_up(source: Source, spec: RunSpec) -> None:
    """Load the method and the kernels before the clock starts, and before any fork."""
    codec.prepare()
    settings = spec.settings
    side_class(spec.method.family)
    if not isinstance(source, Rows):  # `auto` may yet turn to it
        side_class("admm")
    if settings.is_mixed:
        importlib.import_module("anylag.analyses.mixed")
        importlib.import_module("anylag.models.mixed.cost")
    if isinstance(source, Rows) and isinstance(source.data, Shard):
        binary = settings.positive or (settings.loss and not settings.family_kind.compares_outputs)
        rows = preview(source.data)
        shards = (settings.agents or 1) * source.data.rows / max(rows.shape[0], 1)
        load_kernels(rows, shards, softmax=not binary and _has_many_classes(source.data))


def _has_many_classes(shard: Shard) -> bool:
    return not isinstance(shard.labels, np.ndarray) and len(shard.labels.words) > 2


def make_spec(options: Mapping[str, Any], agents: int | Sequence[str] | None = None) -> RunSpec:
    """`agents` is their number or their names, where the data fixes it."""
    refuse_live(options)
    method = choose_method(options)
    names, count = (
        ((), agents) if agents is None or isinstance(agents, int) else (agents, len(agents))
    )
    if count is not None and options.get("agents") not in (None, count):
        raise InputError(f"--agents is {options['agents']}, but the data comes in {count} parts.")
    given = options.get("topology")
    drawn = {"topology": DRAWN} if is_networkx(given) else {}
    settings = make_settings({**options, **drawn, "method": method.name})
    size = settings.agents if count is None else count
    if names and settings.topology not in FAMILIES:
        size = None  # comparing the names says more than comparing their number
    graph = graph_for(settings, method, size, given if drawn else None)
    graph = _with_agents_names(graph, names, is_family=settings.topology in FAMILIES)
    for name in graph.names:
        check_name(name)
    if unknown := [name for name in settings.slow if name not in graph.names]:
        raise InputError(
            f"--slow names {unknown[0]}, but the agents are {list_names(list(graph.names))}."
        )
    if mistake := unknown_agent_in(settings.recorded_delays, graph.names):
        raise InputError(mistake)
    settings = dataclasses.replace(settings, agents=len(graph.names))
    function = options["delay"] if settings.delay_function else None
    left_out = open_choices(options)
    return RunSpec(settings, method, graph, open_choices=left_out, delay_function=function)


def _with_agents_names(graph: Graph, names: Sequence[str], *, is_family: bool) -> Graph:
    """Agents take the nodes with their names, or else numbered nodes in order."""
    is_numbered = is_family or all(name.isdecimal() for name in graph.names)
    if not names:
        return graph.renamed([f"agent-{name}" for name in graph.names]) if is_numbered else graph
    if set(names) == set(graph.names) and not is_family:
        return graph
    in_order = is_numbered and not any(name.isdecimal() for name in names)
    if is_family or (in_order and len(names) == len(graph.names)):
        return graph.renamed(names)
    if strangers := [name for name in names if name not in graph.names]:
        nodes = list_names(list(graph.names))
        raise InputError(f"The graph has no node {strangers[0]!r}. Its nodes are {nodes}.")
    empty = list_names([node for node in graph.names if node not in names])
    raise InputError(f"These nodes of the graph have no subproblem or cost: {empty}.")


@dataclass(frozen=True)
class Parts:
    """What the agents hold, before a graph has named them."""

    held: Shard | Sequence[Source] | Mapping[str, Source]
    """One table to split, or an entry for each agent."""
    partition: Partition = "shuffle"

    @property
    def agents(self) -> int | list[str] | None:
        """As `make_spec` takes them."""
        if isinstance(self.held, Shard):
            return None
        return list(self.held) if isinstance(self.held, Mapping) else len(self.held)

    def task(self, spec: RunSpec) -> Task:
        if isinstance(self.held, Shard):
            return split_task(spec, self.held, self.partition)
        return Task(spec, _by_node(spec, self.held))


def _by_node(spec: RunSpec, held: Sequence[T] | Mapping[str, T]) -> dict[str, T]:
    """In the order of the graph's nodes."""
    names = spec.graph.names
    named = held if isinstance(held, Mapping) else dict(zip(names, held, strict=True))
    return {name: named[name] for name in names}


def split_task(spec: RunSpec, shard: Shard, partition: Partition) -> Task:
    if partition not in PARTITIONS:
        raise InputError(f"--partition is one of {', '.join(PARTITIONS)}, not {partition!r}.")
    return shards_task(spec, split(shard, len(spec.graph.names), partition, spec.settings.seed))


def shards_task(spec: RunSpec, shards: Sequence[Shard]) -> Task:
    return Task(spec, _by_node(spec, list(map(Rows, shards))))


def costs_task(spec: RunSpec, costs: Sequence[object] | Mapping[str, object]) -> Task:
    """`costs` may be subproblems."""
    return Task(spec, {name: source_of(cost, name) for name, cost in _by_node(spec, costs).items()})
