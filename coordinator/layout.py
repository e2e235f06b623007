"""From a graph to each agent's neighbours, weights and share of its host."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.protocol.messages import Hello, Neighbour
from anylag.topologies.graph import Edge, Graph


@dataclass(frozen=True)
class Layout:
    graph: Graph
    weights: Vector
    lazy: bool
    """Whether the weights are (I + W)/2."""
    neighbours: dict[str, tuple[Neighbour, ...]]
    cores: dict[str, float]

    @property
    def names(self) -> tuple[str, ...]:
        return self.graph.names

    def link_weight(self, i: int, j: int) -> float:
        return float(self.weights[i, j]) if self.lazy else self.graph.link_weight(i, j)

    @property
    def spectral_gap(self) -> float:
        return (1 - float(self.graph.spectrum[-2])) / 2 if self.lazy else self.graph.spectral_gap


def lay_out(
    graph: Graph,
    used: Graph,
    hellos: Mapping[str, Hello],
    dead: frozenset[Edge],
    *,
    lazy: bool = False,
) -> Layout:
    """Values go over the `used` part of the graph.

    `dead` links are not in the graph. Their ends keep watching them, to see them heal.
    """
    weights = (graph.weights + np.eye(len(graph.names))) / 2 if lazy else graph.weights
    neighbours: dict[str, list[Neighbour]] = {name: [] for name in graph.names}

    def link(name: str, other: str, weight: float, share: float | None = None) -> None:
        peer = hellos[other]
        neighbours[name].append(Neighbour(other, peer.address, peer.key, weight, share))

    for edge in used.edges:
        for i, j in (edge, edge[::-1]):
            share = float(graph.shares[j, i]) if graph.is_directed else None
            link(graph.names[i], graph.names[j], float(weights[i, j]), share)
    for a, b in sorted(dead):
        if a in hellos and b in hellos:
            link(a, b, 0.0)
            link(b, a, 0.0)
    crowds = Counter(hello.host for hello in hellos.values())
    cores = {name: max(1, hello.cores) / crowds[hello.host] for name, hello in hellos.items()}
    return Layout(graph, weights, lazy, {k: tuple(v) for k, v in neighbours.items()}, cores)
