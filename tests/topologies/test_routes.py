"""Which agents are linked by their names, and which names each link carries."""

import networkx as nx
import numpy as np
import pytest

from anylag.topologies.families import make_graph
from anylag.topologies.routes import graph_by_names, route_names


def test_agents_are_linked_only_where_they_use_one_name():
    graph = graph_by_names({"a": ["ab"], "b": ["ab", "bc"], "c": ["bc"]})
    assert graph.named_edges() == [("a", "b"), ("b", "c")]


def test_a_name_with_many_holders_gives_each_few_links():
    graph = graph_by_names({str(number): ["power"] for number in range(128)}).networkx
    assert nx.is_connected(graph) and max(degree for _, degree in graph.degree) <= 4
    assert nx.diameter(graph) <= 8


@pytest.mark.parametrize("seed", range(10))
def test_each_names_links_join_its_holders_and_end_at_none_but_them(seed):
    rng, graph = np.random.default_rng(seed), make_graph("random", 20, seed)
    held = {agent: [name for name in "uvw" if rng.random() < 0.3] for agent in graph.names}
    held["0"] = held["19"] = ["u", "v", "w"]
    routes = route_names(graph, held)
    for name in "uvw":
        links = nx.Graph((a, b) for a in routes for b in routes[a] if name in routes[a][b])
        holders = {agent for agent in held if name in held[agent]}
        assert holders <= set(links) and nx.is_connected(links)
        assert all(agent in holders for agent, degree in links.degree if degree == 1)
        assert all(graph.networkx.has_edge(int(a), int(b)) for a, b in links.edges)
        assert all(routes[a][b] == routes[b][a] for a, b in links.edges)
