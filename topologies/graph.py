"""A communication graph over named agents: its weights, its spectral gap and its tree."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import networkx as nx
import numpy as np

from anylag.common.arrays import Vector

Edge = tuple[str, str]


def natural_order(names: Iterable[str]) -> list[str]:
    """Sorted so that site-2 comes before site-10."""

    def key(name: str) -> tuple[list[str | int], str]:
        pieces = re.split(r"([0-9]+)", name)
        return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)], name

    return sorted(names, key=key)


@dataclass(frozen=True)
class Graph:
    names: tuple[str, ...]
    edges: tuple[tuple[int, int], ...]
    """Sorted pairs i < j of positions in `names`, each once."""

    @classmethod
    def of(cls, names: Iterable[str], edges: Iterable[tuple[int, int]]) -> "Graph":
        """Drops self-loops and parallel edges."""
        simple = {(min(i, j), max(i, j)) for i, j in edges if i != j}
        return cls(tuple(names), tuple(sorted(simple)))

    def renamed(self, names: Sequence[str]) -> "Graph":
        return Graph(tuple(names), self.edges)

    def without(self, agents: Iterable[str] = (), links: Iterable[Edge] = ()) -> "Graph":
        gone, cut = set(agents), {frozenset(link) for link in links}
        position = {name: at for at, name in enumerate(n for n in self.names if n not in gone)}
        kept = (
            (position[a], position[b])
            for a, b in self.named_edges()
            if a in position and b in position and frozenset((a, b)) not in cut
        )
        return Graph.of(position, kept)

    def bridged(self) -> "Graph":
        """With one new edge from each part to the next, so that it is connected."""
        firsts = [self.names.index(part[0]) for part in self.parts()]
        return Graph.of(self.names, [*self.edges, *pairwise(firsts)])

    def named_edges(self) -> list[Edge]:
        return [(self.names[i], self.names[j]) for i, j in self.edges]

    def neighbours(self, position: int) -> list[int]:
        return list(self.networkx[position])

    def parts(self) -> list[list[str]]:
        components = sorted(sorted(part) for part in nx.connected_components(self.networkx))
        return [[self.names[at] for at in part] for part in components]

    def describe_parts(self) -> str:
        parts = self.parts()
        shown = ["{" + ", ".join(p[:6] + ["…"] * (len(p) > 6)) + "}" for p in parts[:6]]
        return f"{len(parts)} parts: " + ", ".join(shown + ["…"] * (len(parts) > 6))

    @cached_property
    def networkx(self) -> nx.Graph:
        graph = nx.empty_graph(len(self.names))
        graph.add_edges_from(self.edges)
        return graph

    @cached_property
    def weights(self) -> Vector:
        """Metropolis weights: w_ij = 1/(1 + max(deg i, deg j))."""
        degree = dict(self.networkx.degree)
        weights = np.zeros((len(self.names), len(self.names)))
        for i, j in self.edges:
            weights[i, j] = weights[j, i] = 1 / (1 + max(degree[i], degree[j]))
        np.fill_diagonal(weights, 1 - weights.sum(axis=1))
        return weights

    @cached_property
    def spectrum(self) -> Vector:
        """The eigenvalues of the weights, smallest first."""
        return np.linalg.eigvalsh(self.weights).astype(np.float64)

    @property
    def spectral_gap(self) -> float:
        """1 − β, where β is the largest magnitude among the eigenvalues other than 1."""
        return 1 - float(np.abs(self.spectrum[:-1]).max(initial=0.0))

    @cached_property
    def centre(self) -> int:
        """The best-connected of the agents with the fewest hops to the farthest other one."""
        central = sorted(nx.center(self.networkx, usebounds=len(self.names) > 1))
        return int(max(central, key=self.networkx.degree))

    @cached_property
    def parents(self) -> dict[int, int]:
        """In a shallow spanning tree: breadth first from the centre, which has none."""
        return dict(nx.bfs_predecessors(self.networkx, self.centre))

    @cached_property
    def tree(self) -> "Graph":
        return Graph.of(self.names, self.parents.items())
