"""From a family's name or a graph file to a connected graph."""

import math
import random
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import combinations, pairwise, permutations
from numbers import Real
from pathlib import Path

from anylag.common.arrays import MAX_AGENTS
from anylag.common.errors import InputError
from anylag.topologies.graph import Graph, NetworkX

Edges = Iterable[tuple[int, int]]
DEFAULT_AGENTS = 4
PAPER_AGENTS = 8
BY_NAMES = "names"
"""Links the agents whose subproblems use the same names, once those are known."""
DRAWN = "networkx"
"""Stands in the settings for a graph that came as an object."""


def _ring(n: int) -> Edges:
    return [(i, (i + 1) % n) for i in range(n)]


def _grid(n: int) -> Edges:
    """As square as it can be; the last row may be short."""
    columns = math.ceil(math.sqrt(n))
    across = [(i, i + 1) for i in range(n - 1) if (i + 1) % columns]
    return across + [(i, i + columns) for i in range(n - columns)]


def _exponential(n: int) -> Edges:
    return [(i, (i + 2**k) % n) for i in range(n) for k in range((n - 1).bit_length())]


def _random(n: int, seed: int) -> Edges:
    """A random tree, which keeps it connected, and n random edges: a mean degree of about 4."""
    import networkx as nx

    tree = nx.random_labeled_tree(n, seed=seed)
    return [*tree.edges, *nx.gnm_random_graph(n, n, seed=seed + 1).edges]


def _expander(n: int) -> Edges:
    """Complete up to five nodes. Beyond, two rings in unlike orders: four links, and few hops."""
    if n <= 5:
        return combinations(range(n), 2)
    order = random.Random(0).sample(range(n), n)
    return [*_ring(n), *((order[a], order[b]) for a, b in _ring(n))]


FAMILIES: dict[str, Callable[[int, int], Edges]] = {
    "ring": lambda n, _: _ring(n),
    "path": lambda n, _: pairwise(range(n)),
    "star": lambda n, _: [(0, i) for i in range(1, n)],
    "grid": lambda n, _: _grid(n),
    "complete": lambda n, _: combinations(range(n), 2),
    "exponential": lambda n, _: _exponential(n),
    BY_NAMES: lambda n, _: _expander(n),  # among those who use one name
    "random": _random,
    "paper": lambda n, _: [*_ring(n), (0, 4), (2, 6)],
}


def _random_arcs(n: int, seed: int) -> Edges:
    """A ring in a random order, which keeps it strongly connected, and n random arcs."""
    import networkx as nx

    order = random.Random(seed).sample(range(n), n)
    extra = nx.gnm_random_graph(n, n, seed=seed + 1, directed=True)
    return [*((order[a], order[b]) for a, b in _ring(n)), *extra.edges]


_DIRECTED_FAMILIES: dict[str, Callable[[int, int], Edges]] = {
    "ring": FAMILIES["ring"],
    "exponential": FAMILIES["exponential"],
    "complete": lambda n, _: permutations(range(n), 2),
    "random": _random_arcs,
}


def has_any_size(spec: str) -> bool:
    return spec in FAMILIES and spec != "paper"


def make_graph(
    spec: str | NetworkX,
    agents: int | None = None,
    seed: int = 0,
    *,
    directed: bool = False,
    why_no_directions: str | None = None,
) -> Graph:
    """A family's nodes are named 0, 1, …; a file's keep their own names.

    With `why_no_directions`, a graph with any link that goes only one way is refused.
    """
    if not isinstance(spec, str):
        graph, spec = _from_networkx(spec, directed=directed), "from NetworkX"
        _check_size(len(graph.names))
    elif spec in FAMILIES:
        size = PAPER_AGENTS if spec == "paper" else DEFAULT_AGENTS if agents is None else agents
        _check_size(size)
        if directed and spec not in _DIRECTED_FAMILIES:
            raise InputError(
                f"The family {spec} has no directions. --directed takes a graph file, or one of "
                f"{', '.join(_DIRECTED_FAMILIES)}."
            )
        edges = (_DIRECTED_FAMILIES if directed else FAMILIES)[spec](size, seed)
        graph = Graph.of(map(str, range(size)), edges, directed=directed)
    elif spec and Path(spec).exists():
        graph = _from_file(Path(spec), directed=directed)
        _check_size(len(graph.names))
    else:
        raise InputError(
            f"The topology {spec!r} is neither a file nor one of {', '.join(FAMILIES)}."
        )
    if why_no_directions and graph.has_one_way_links:
        remedy = "leave out --directed" if directed else "give graph.to_undirected()"
        raise InputError(f"The graph {spec} is directed. {why_no_directions}, or {remedy}.")
    graph = graph.undirected() if why_no_directions else graph
    if agents not in (None, len(graph.names)):
        raise InputError(
            f"The topology {spec} has {len(graph.names)} nodes, but there are {agents} agents. "
            "Leave out --agents, or choose another topology."
        )
    if len(graph.parts()) > 1:
        kind, how = ("strongly connected", " both ways") if graph.is_directed else ("connected", "")
        raise InputError(
            f"The graph {spec} is not {kind}. It has {graph.describe_parts()}. "
            f"Add edges that join them{how}."
        )
    return graph


def _from_file(path: Path, *, directed: bool) -> Graph:
    from anylag.topologies.files import read_graph

    names, edges, declares_directions = read_graph(path)
    if directed and declares_directions is False:
        raise InputError(f"{path} says that its graph is undirected. Leave out --directed.")
    graph = Graph.of(names, edges, directed=True)
    if directed:
        return graph
    # An undirected list has each link once, or each both ways.
    is_mixed = len(graph.arcs or ()) > len(graph.edges)
    if graph.has_one_way_links and (
        is_mixed if declares_directions is None else declares_directions
    ):
        note = f"The directions in {path.name} are dropped, so every link carries values both ways."
        graph = replace(graph, notes=(f"{note} --directed keeps them.",))
    return graph.undirected()


def _from_networkx(graph: NetworkX, *, directed: bool) -> Graph:
    """As in a file, numbered nodes are ordered by number, and others as they come."""
    if directed and not graph.is_directed():
        raise InputError("This NetworkX graph has no directions. Give a DiGraph.")
    nodes = sorted(graph) if all(isinstance(node, Real) for node in graph) else list(graph)
    if len(set(map(str, nodes))) < len(nodes):
        raise InputError("Two nodes of the graph are written alike. Give each a name of its own.")
    place = {node: at for at, node in enumerate(nodes)}
    edges = ((place[a], place[b]) for a, b in graph.edges())
    return Graph.of(map(str, nodes), edges, directed=graph.is_directed())


def _check_size(agents: int) -> None:
    if not 1 <= agents <= MAX_AGENTS:
        raise InputError(f"A run has from 1 to {MAX_AGENTS:,} agents, not {agents:,}.")
