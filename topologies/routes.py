"""Graphs for agents that are tied by names: who is linked, and which names each link carries."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from anylag.topologies.families import BY_NAMES, FAMILIES
from anylag.topologies.graph import Graph, NetworkX

Held = Mapping[str, Collection[str]]
"""The names that each agent holds."""


def graph_by_names(held: Held) -> Graph:
    """Up to five holders of a name are all linked. Among more, each has four links."""
    edges = [
        (holders[a], holders[b])
        for holders in _holders(list(held), held).values()
        for a, b in FAMILIES[BY_NAMES](len(holders), 0)
    ]
    return Graph.of(held, edges).bridged()


def route_names(graph: Graph, held: Held) -> dict[str, dict[str, tuple[str, ...]]]:
    """For each agent and neighbour, the names on their link. Both ends list them alike."""
    routes: dict[str, dict[str, tuple[str, ...]]] = {agent: {} for agent in graph.names}
    for name, holders in sorted(_holders(graph.names, held).items()):
        for link in graph.networkx.subgraph(_with_carriers(graph.networkx, holders)).edges:
            a, b = (graph.names[end] for end in link)
            routes[a][b] = routes[b][a] = (*routes[a].get(b, ()), name)
    return routes


def _holders(agents: Collection[str], held: Held) -> dict[str, list[int]]:
    holders = defaultdict(list)
    for at, agent in enumerate(agents):
        for name in held[agent]:
            holders[name].append(at)
    return holders


def _with_carriers(graph: NetworkX, holders: list[int]) -> set[int]:
    """The holders, and those on the short paths that join them."""
    import networkx as nx

    if nx.is_connected(graph.subgraph(holders)):
        return set(holders)
    found = set(holders)
    for part in nx.connected_components(graph):  # a live run's graph may have several
        if len(inside := [at for at in holders if at in part]) > 1:
            tree = nx.approximation.steiner_tree(graph.subgraph(part), inside, method="mehlhorn")
            found.update(tree)
    return found
