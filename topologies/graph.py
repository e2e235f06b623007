"""A communication graph over named agents: its weights, its spectral gap and its tree."""

import re
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csgraph, csr_array

from anylag.common.arrays import Vector

Edge = tuple[str, str]
NetworkX: TypeAlias = Any  # a usual run does without it, since it is slow to import


def is_networkx(given: object) -> bool:
    return "networkx" in sys.modules and isinstance(given, sys.modules["networkx"].Graph)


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
        start, end = self._links.indptr[position : position + 2]
        return list(map(int, self._links.indices[start:end]))

    def parts(self) -> list[list[str]]:
        """In each, every agent's values can reach every other."""
        flows = self._links if self.arcs is None else self._matrix(self.arcs)
        labels = csgraph.connected_components(flows, connection="strong")[1]
        return [list(compress(self.names, labels == label)) for label in dict.fromkeys(labels)]

    def describe_parts(self) -> str:
        parts = self.parts()
        shown = ["{" + ", ".join(p[:6] + ["…"] * (len(p) > 6)) + "}" for p in parts[:6]]
        return f"{len(parts)} parts: " + ", ".join(shown + ["…"] * (len(parts) > 6))

    @cached_property
    def networkx(self) -> NetworkX:
        import networkx as nx

        return nx.Graph({at: self.neighbours(at) for at in range(len(self.names))})

    @cached_property
    def _links(self) -> csr_array:
        return self._matrix([*self.edges, *((j, i) for i, j in self.edges)])

    def _matrix(self, pairs: Sequence[tuple[int, int]]) -> csr_array:
        ends = np.array(pairs, np.int32).reshape(-1, 2).T
        return csr_array((np.ones(len(pairs)), tuple(ends)), shape=(len(self.names),) * 2)

    @cached_property
    def weights(self) -> Vector:
        """W, whose rows add up to 1: Metropolis's w_ij = 1/(1 + max(deg i, deg j)).

        With directions, each agent weighs itself and all that it hears alike.
        """
        if self.is_directed:
            return np.asarray(self._hears / self._hears.sum(axis=1, keepdims=True))
        degree = self._links.sum(axis=1)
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
        return np.asarray(np.eye(len(self.names)) + self._matrix(self.arcs or ()).toarray().T)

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
        farthest = csgraph.dijkstra(self._links).max(axis=1)
        return int(np.lexsort((-self._links.sum(axis=1), farthest))[0])

    @cached_property
    def parents(self) -> dict[int, int]:
        """In a shallow spanning tree: breadth first from the centre, which has none."""
        order, parents = csgraph.breadth_first_order(self._links, self.centre)
        return {int(child): int(parents[child]) for child in order[1:]}

    @cached_property
    def tree(self) -> "Graph":
        return Graph.of(self.names, self.parents.items())
