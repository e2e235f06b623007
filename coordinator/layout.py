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
    links = [(graph.names[i], graph.names[j], float(weights[i, j])) for i, j in used.edges]
    links += [(a, b, 0.0) for a, b in sorted(dead) if a in hellos and b in hellos]
    neighbours: dict[str, list[Neighbour]] = {name: [] for name in graph.names}
    for a, b, weight in links:
        for name, other in ((a, b), (b, a)):
            peer = hellos[other]
            neighbours[name].append(Neighbour(other, peer.address, peer.key, weight))
    crowds = Counter(hello.host for hello in hellos.values())
    cores = {name: max(1, hello.cores) / crowds[hello.host] for name, hello in hellos.items()}
    return Layout(graph, weights, lazy, {k: tuple(v) for k, v in neighbours.items()}, cores)
