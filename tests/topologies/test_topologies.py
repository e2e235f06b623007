import networkx as nx
import numpy as np
import pytest

import anylag
from anylag.topologies.families import FAMILIES, make_graph
from anylag.topologies.graph import natural_order


@pytest.mark.parametrize("agents", [1, 2, 3, 7, 16])
@pytest.mark.parametrize("family", sorted(set(FAMILIES) - {"paper"}))
def test_each_family_has_an_averaging_matrix_and_a_shallowest_tree(family, agents):
    graph = make_graph(family, agents)
    weights, links = graph.weights, nx.Graph(graph.edges)
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    np.testing.assert_array_equal(weights, weights.T)
    assert (weights.diagonal() > 0).all()
    assert np.count_nonzero(weights) == agents + 2 * len(graph.edges)
    for i, j in graph.edges:
        assert weights[i, j] == 1 / (1 + max(links.degree[i], links.degree[j]))
    assert nx.is_tree(graph.tree.networkx) and set(graph.tree.edges) <= set(graph.edges)
    assert nx.eccentricity(graph.tree.networkx, graph.centre) == nx.radius(graph.networkx)


def test_a_rings_spectral_gap_has_its_closed_form():
    assert make_graph("ring", 10).spectral_gap == pytest.approx(2 * (1 - np.cos(np.pi / 5)) / 3)


def test_the_paper_graph_is_a_ring_of_eight_with_two_chords():
    ring = {tuple(sorted(edge)) for edge in nx.cycle_graph(8).edges}
    assert set(make_graph("paper").edges) == ring | {(0, 4), (2, 6)}
    with pytest.raises(anylag.InputError, match="8 nodes, but there are 5 agents"):
        make_graph("paper", 5)


def test_self_loops_and_parallel_edges_are_dropped(tmp_path):
    (tmp_path / "g").write_text("0 1\n1 0\n1 1\n1 2\n0 1\n")
    assert make_graph(str(tmp_path / "g")).edges == ((0, 1), (1, 2))


def test_a_disconnected_graph_is_refused_with_its_parts_named(tmp_path):
    (tmp_path / "g").write_text("oslo bergen\nrome milan\n")
    with pytest.raises(anylag.InputError, match=r"2 parts: \{.*oslo.*\}, \{.*rome.*\}"):
        make_graph(str(tmp_path / "g"))


def test_names_sort_by_their_numbers():
    assert natural_order(["s10", "s2", "a"]) == ["a", "s2", "s10"]
