"""A whole run, ready to be started on any transport."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from anylag.agent.source import OwnCost, Rows, Source
from anylag.common.errors import InputError
from anylag.common.names import check_name, list_names
from anylag.coordinator.core import Brief, Coordinator
from anylag.optim.cost import check_cost
from anylag.optim.design import load_kernel
from anylag.optim.methods import find_rule, rule_name
from anylag.optim.rule import Rule
from anylag.protocol.messages import Progress
from anylag.runs.settings import make_settings
from anylag.shards import Shard, split
from anylag.topologies.families import FAMILIES, make_graph

Partition = Literal["shuffle", "contiguous", "by-label"]
Transport = Literal["zmq", "mpi", "sim"]
TRANSPORTS = ("zmq", "mpi", "sim")
PARTITIONS = ("shuffle", "contiguous", "by-label")


@dataclass(frozen=True)
class Task:
    brief: Brief
    sources: Mapping[str, Source]
    """In the order of the graph's nodes."""

    @property
    def rules(self) -> dict[str, type[Rule]]:
        return {self.brief.settings.method: self.brief.rule}


@dataclass(frozen=True)
class Onlooker:
    """Whoever started the run."""

    show: Callable[[Progress], None] | None = None
    should_stop: Callable[[], bool] = lambda: False

    def tick(self, coordinator: Coordinator) -> None:
        if self.should_stop():
            coordinator.stop()
        if self.show:
            self.show(coordinator.progress())


def warm_up(source: Source) -> None:
    """Load the gradient kernel before the clock starts, and before any fork."""
    if isinstance(source, Rows) and isinstance(source.data, Shard):
        load_kernel(source.data.numbers)


def make_brief(options: Mapping[str, Any], agents: int | None = None) -> Brief:
    """`agents` is their number, where the data fixes it. Nodes get their agents' names."""
    rule = find_rule(options.get("method") or "relay")
    if agents is not None and options.get("agents") not in (None, agents):
        raise InputError(f"--agents is {options['agents']}, but the data comes in {agents} parts.")
    settings = make_settings({**options, "method": rule_name(rule)})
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
    return Brief(dataclasses.replace(settings, agents=len(graph.names)), rule, graph)


def split_task(brief: Brief, shard: Shard, partition: Partition) -> Task:
    if partition not in PARTITIONS:
        raise InputError(f"--partition is one of {', '.join(PARTITIONS)}, not {partition!r}.")
    return shards_task(brief, split(shard, len(brief.graph.names), partition, brief.settings.seed))


def shards_task(brief: Brief, shards: Sequence[Shard]) -> Task:
    return Task(brief, dict(zip(brief.graph.names, map(Rows, shards), strict=True)))


def costs_task(brief: Brief, costs: Sequence[object]) -> Task:
    named = zip(brief.graph.names, costs, strict=True)
    return Task(brief, {name: OwnCost(check_cost(cost, name)) for name, cost in named})
