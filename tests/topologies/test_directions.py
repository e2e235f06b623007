"""A file's directions are kept with --directed, and otherwise dropped with a note."""

import networkx as nx
import numpy as np
import pytest
from recorded import bowls, recorded

import anylag
from anylag.topologies.families import make_graph

ARROWS = nx.DiGraph(["ab", "bc", "ca", "ac"])


def arcs(graph):
    return {(graph.names[i], graph.names[j]) for i, j in graph.arcs}


@pytest.mark.parametrize("write", [nx.write_graphml, nx.write_gml, nx.write_edgelist])
def test_directions_are_kept_or_else_noted(write, tmp_path):
    write(ARROWS, file := tmp_path / "graph")
    kept = make_graph(str(file), directed=True)
    assert arcs(kept) == set(ARROWS.edges) and not kept.notes
    result = recorded(bowls(3), topology=file)
    assert sum("directions in graph are dropped" in note for note in result.notes) == 1


@pytest.mark.parametrize("write", [nx.write_graphml, nx.write_gml, nx.write_edgelist])
@pytest.mark.parametrize("graph", [nx.cycle_graph(3), nx.cycle_graph(3).to_directed()])
def test_a_graph_that_loses_nothing_gets_no_note(write, graph, tmp_path):
    write(graph, file := tmp_path / "graph")
    assert make_graph(str(file)).notes == ()


@pytest.mark.parametrize("write", [nx.write_graphml, nx.write_gml])
def test_a_file_that_says_it_is_undirected_is_given_no_directions(write, tmp_path):
    write(nx.cycle_graph(3), file := tmp_path / "graph")
    with pytest.raises(anylag.InputError, match="Leave out --directed"):
        make_graph(str(file), directed=True)


@pytest.mark.parametrize("header", ["target,source", "to,from", "dst,src", "tbus,fbus"])
def test_a_header_says_which_end_sends(header, tmp_path):
    (file := tmp_path / "graph").write_text(f"{header}\nb,a\nc,b\na,c\nc,a\n")
    assert arcs(make_graph(str(file), directed=True)) == set(ARROWS.edges)


def test_an_undirected_edge_in_a_directed_file_goes_both_ways(tmp_path):
    nodes = "".join(f'<node id="{name}"/>' for name in "abc")
    edges = '<edge source="a" target="b"/><edge source="b" target="c"/>'
    edges += '<edge source="a" target="c" directed="false"/>'
    text = f'<graphml><graph edgedefault="directed">{nodes}{edges}</graph></graphml>'
    (file := tmp_path / "graph").write_text(text)
    assert arcs(make_graph(str(file), directed=True)) == set(ARROWS.edges)


@pytest.mark.parametrize("family", ["ring", "exponential", "random", "complete"])
@pytest.mark.parametrize("agents", [1, 2, 7])
def test_a_directed_familys_weights_are_stochastic_and_lie_on_its_arcs(family, agents):
    graph = make_graph(family, agents, directed=True)
    np.testing.assert_allclose([graph.shares.sum(axis=0), graph.weights.sum(axis=1)], 1)
    used = {(int(j), int(i)) for i, j in np.argwhere(graph.shares) if i != j}
    assert used == set(graph.arcs) and graph.spectral_gap > 0
