"""A communication graph over named agents: its weights, its spectral gap and its tree."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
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
    """The links: sorted pairs i < j of positions in `names`, each once."""
    arcs: tuple[tuple[int, int], ...] | None = None
    """Of a directed graph: each sender and receiver of values. Confirmations go both ways."""
    notes: tuple[str, ...] = field(default=(), compare=False)
    """What its user should know about how it was read."""

    @classmethod
    def of(
        cls, names: Iterable[str], edges: Iterable[tuple[int, int]], *, directed: bool = False
    ) -> "Graph":
        """Drops self-loops and parallel edges."""
        arcs = {(i, j) for i, j in edges if i != j}
        simple = {(min(i, j), max(i, j)) for i, j in arcs}
        return cls(tuple(names), tuple(sorted(simple)), tuple(sorted(arcs)) if directed else None)

    @property
    def is_directed(self) -> bool:
        return self.arcs is not None

    @property
    def has_one_way_links(self) -> bool:
        return self.arcs is not None and len(self.arcs) < 2 * len(self.edges)

    def undirected(self) -> "Graph":
        return replace(self, arcs=None)

    def renamed(self, names: Sequence[str]) -> "Graph":
        return replace(self, names=tuple(names))

    def without(self, agents: Iterable[str] = (), links: Iterable[Edge] = ()) -> "Graph":
        gone, cut = set(agents), {frozenset(link) for link in links}
        position = {name: at for at, name in enumerate(n for n in self.names if n not in gone)}
        named = ((self.names[i], self.names[j]) for i, j in self.arcs or self.edges)
        kept = (
            (position[a], position[b])
            for a, b in named
            if a in position and b in position and frozenset((a, b)) not in cut
        )
        return Graph.of(position, kept, directed=self.is_directed)

    def bridged(self) -> "Graph":
        """With one new edge from each part to the next, so that it is connected."""
        firsts = [self.names.index(part[0]) for part in self.parts()]
        if self.arcs is None:
            return Graph.of(self.names, [*self.edges, *pairwise(firsts)])
        return Graph.of(self.names, [*self.arcs, *pairwise([*firsts, firsts[0]])], directed=True)

    def named_edges(self) -> list[Edge]:
        return [(self.names[i], self.names[j]) for i, j in self.edges]

    def neighbours(self, position: int) -> list[int]:
        return list(self.networkx[position])

    def parts(self) -> list[list[str]]:
        """In each, every agent's values can reach every other."""
        if self.arcs is None:
            found = nx.connected_components(self.networkx)
        else:
            found = nx.strongly_connected_components(self.digraph)
        return [[self.names[at] for at in part] for part in sorted(map(sorted, found))]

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
    def digraph(self) -> nx.DiGraph:
        graph = nx.empty_graph(len(self.names), nx.DiGraph)
        graph.add_edges_from(self.arcs or ())
        return graph

    @cached_property
    def weights(self) -> Vector:
        """W, whose rows add up to 1: Metropolis's w_ij = 1/(1 + max(deg i, deg j)).

        With directions, each agent weighs itself and all that it hears alike.
        """
        if self.is_directed:
            return np.asarray(self._hears / self._hears.sum(axis=1, keepdims=True))
        degree = dict(self.networkx.degree)
        weights = np.zeros((len(self.names), len(self.names)))
        for i, j in self.edges:
            weights[i, j] = weights[j, i] = 1 / (1 + max(degree[i], degree[j]))
        np.fill_diagonal(weights, 1 - weights.sum(axis=1))
        return weights

    @cached_property
    def shares(self) -> Vector:
        """A, whose columns add up to 1: agent j passes the share a_ij on to agent i."""
        return self._hears / self._hears.sum(axis=0) if self.is_directed else self.weights

    @cached_property
    def _hears(self) -> Vector:
        return np.asarray(np.eye(len(self.names)) + nx.to_numpy_array(self.digraph).T)

    def link_weight(self, i: int, j: int) -> float:
        """One number for a link, to show."""
        return float(max(self.shares[i, j], self.shares[j, i]))

    @cached_property
    def spectrum(self) -> Vector:
        """The eigenvalues of W, smallest first. With directions, the magnitudes of A's."""
        if self.is_directed:
            return np.sort(np.abs(np.linalg.eigvals(self.shares)))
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
        return {child: parent for parent, child in nx.bfs_edges(self.networkx, self.centre)}

    @cached_property
    def tree(self) -> "Graph":
        return Graph.of(self.names, self.parents.items())
