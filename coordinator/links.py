"""The links' weights and states, for those who watch."""

import heapq
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import get_args

from anylag.coordinator.layout import Layout
from anylag.coordinator.roster import Roster
from anylag.coordinator.routing import Routing
from anylag.protocol.watch_messages import LinkProgress, LinkState
from anylag.topologies.graph import Edge, Graph

MAX_LISTED_LINKS = 256
_URGENCY = {state: at for at, state in enumerate(get_args(LinkState))}


@dataclass(frozen=True)
class LinkReport:
    """As the fields of Progress."""

    nodes: tuple[str, ...] = ()
    links: tuple[LinkProgress, ...] = ()
    counts: dict[LinkState, int] = field(default_factory=dict)


class LinkMonitor:
    """It is asked on every tick, so it looks at all links only once for each layout."""

    def __init__(self, graph: Graph, roster: Roster, routing: Routing) -> None:
        self._graph, self._roster, self._routing = graph, roster, routing
        self._planned: _PlannedLinks | None = None
        self._troubles: dict[Edge, LinkState] | None = None
        self._report = LinkReport()

    def report(self, layout: Layout | None) -> LinkReport:
        if layout is None:
            return self._before_the_plan()
        if not (self._planned and self._planned.layout is layout):
            self._planned, self._troubles = _PlannedLinks(layout, self._roster.named_graph()), None
        if (troubles := self._find_troubles(self._planned)) != self._troubles:
            self._troubles, self._report = troubles, self._planned.report(troubles)
        return self._report

    def _before_the_plan(self) -> LinkReport:
        graph = self._graph
        counts: dict[LinkState, int] = {"planned": len(graph.edges)} if graph.edges else {}
        if len(graph.edges) > MAX_LISTED_LINKS:
            return LinkReport(counts=counts)
        if self._roster.full:
            names = self._roster.named_graph().names
        else:  # which agent takes a numbered node is known only once all have joined
            names = self._roster.node_names or tuple(f"#{name}" for name in graph.names)
        if names != self._report.nodes:
            links = (
                LinkProgress(*_edge(names[i], names[j]), graph.link_weight(i, j), "planned")
                for i, j in graph.edges
            )
            self._report = LinkReport(names, tuple(links), counts)
        return self._report

    def _find_troubles(self, planned: "_PlannedLinks") -> dict[Edge, LinkState]:
        forwarded: set[Edge] = set()
        silent: set[Edge] = set()
        for name, member in self._roster.members.items():
            if member.lost:
                near = planned.layout.neighbours.get(name, ())
                silent.update(_edge(name, neighbour.name) for neighbour in near)
            elif member.silent or member.forwarded:
                silent.update(_edge(name, other) for other in member.silent)
                forwarded.update(_edge(name, other) for other in member.forwarded)
        troubles: dict[Edge, LinkState] = {}
        # A heartbeat may still speak of the links of an earlier plan.
        troubles.update((edge, "forwarded") for edge in forwarded & planned.used)
        troubles.update((edge, "silent") for edge in silent & planned.used)
        troubles.update((edge, "dead") for edge in planned.left_out | self._routing.dead)
        return troubles


class _PlannedLinks:
    def __init__(self, layout: Layout, whole: Graph) -> None:
        """`whole` is the graph as it was before any agent was dropped or any link died."""
        self.layout, self._nodes = layout, whole.names
        self._positions = {name: at for at, name in enumerate(layout.names)}
        self.used = {
            (name, neighbour.name)
            for name, neighbours in layout.neighbours.items()
            for neighbour in neighbours
            if (neighbour.weight or neighbour.share) and name < neighbour.name
        }
        self.left_out = set() if whole == layout.graph else _edges(whole) - _edges(layout.graph)

    def report(self, troubles: dict[Edge, LinkState]) -> LinkReport:
        graph = self.layout.graph
        counts: Counter[LinkState] = Counter()
        counts["working"] = len(self.used)
        counts["unused"] = len(graph.edges) - len(self.used)
        counts.update(troubles.values())
        counts.subtract(link.state for link in map(self._untroubled, troubles) if link.weight)
        if counts.total() <= MAX_LISTED_LINKS:
            nodes, edges = self._nodes, sorted(_edges(graph).union(troubles))
        else:
            nodes = ()
            edges = heapq.nsmallest(
                MAX_LISTED_LINKS, troubles, key=lambda edge: (_URGENCY[troubles[edge]], edge)
            )
        links = (
            replace(link, state=troubles.get((link.a, link.b), link.state))
            for link in map(self._untroubled, edges)
        )
        return LinkReport(nodes, tuple(links), {state: n for state, n in counts.items() if n})

    def _untroubled(self, edge: Edge) -> LinkProgress:
        i, j = map(self._positions.get, edge)
        weight = 0.0 if i is None or j is None else self.layout.link_weight(i, j)
        return LinkProgress(*edge, weight, "working" if edge in self.used else "unused")


def _edge(a: str, b: str) -> Edge:
    return (a, b) if a < b else (b, a)


def _edges(graph: Graph) -> set[Edge]:
    return {_edge(a, b) for a, b in graph.named_edges()}
