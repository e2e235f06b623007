"""Edge lists, GraphML and GML."""

import gzip

import networkx as nx
import pytest

from anylag.common.errors import InputError
from anylag.topologies.files import read_graph


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "graph"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_graph(path)

    return read


def assert_same(result, graph):
    names, edges, _ = result
    assert sorted(names) == sorted(graph)
    assert {frozenset((names[a], names[b])) for a, b in edges} == set(map(frozenset, graph.edges()))


@pytest.mark.parametrize(
    "content",
    [
        "10 2\n2 1\n",
        "10,2\r\n2,1",
        "10;2;0,5\n2;1;1,5\n",
        "10\t2\n2   1\n",
        "# a grid\n% by hand\n10 2  # the long line\n\n2 1\n",
        "source,target,weight\n10,2,0.5\n2,1,3\n",
        "weight,kind,from,to\n7,cable,10,2\n8,radio,2,1\n",
        "The grid in 2024\nbus neighbour\n10 2\n2 1\n",
        '"10", "2",\n"02", "1.0",\n',
        "10 2 {'weight': 3, 'kind': 'x'}\n2 1 {}\n",
        "10 2\n2 1\n".encode("utf-16"),
        gzip.compress(b"10 2\n2 1\n", mtime=0),
    ],
)
def test_numbered_nodes_come_in_numeric_order(read, content):
    assert read(content)[:2] == (("1", "2", "10"), ((2, 1), (1, 0)))


@pytest.mark.parametrize(
    "content",
    [
        "São Paulo,Oslo\nOslo,Bern\n",
        "São Paulo\tOslo\nOslo\tBern\n",
        '"São Paulo" Oslo\nOslo Bern\n',
        "Links\nFrom;To\nSão Paulo;Oslo\nOslo;Bern\n".encode("cp1252"),
        "site,peer,km\nSão Paulo,Oslo,9\nOslo,Bern,2\n".encode("utf-8-sig"),
    ],
)
def test_named_nodes_come_in_order_of_appearance(read, content):
    assert read(content)[:2] == (("São Paulo", "Oslo", "Bern"), ((0, 1), (1, 2)))


def test_a_first_edge_is_not_mistaken_for_a_header(read):
    assert read("u v\nv w\n")[0] == ("u", "v", "w")
    assert read("hub 1\n1 2\n")[0] == ("hub", "1", "2")


def test_a_node_alone_on_its_line_is_kept(read):
    assert read("0 1\n2\n")[:2] == (("0", "1", "2"), ((0, 1),))


@pytest.mark.parametrize("write", [nx.write_gml, nx.write_graphml])
@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiDiGraph])
def test_what_networkx_writes_is_read_back(tmp_path, write, kind):
    graph = kind([("Zürich", "A & B"), ("A & B", "Zürich"), ("A & B", "[x] #1")])
    graph.add_node("alone")
    write(graph, tmp_path / "graph")
    assert_same(read_graph(tmp_path / "graph"), graph)


def test_repeated_labels_give_way_to_ids_and_repeated_edges_stay(read):
    nodes = 'node [ id 4 label "x" graphics [ id 9 ] ] node [ id 7 label "x" ]'
    edges = "edge [ source 4 target 7 ] " * 2
    assert read(f"graph [ {nodes} {edges}]")[:2] == (("4", "7"), ((0, 1), (0, 1)))


def test_graphml_is_read_in_its_declared_encoding(read):
    text = (
        '<?xml version="1.0" encoding="cp1251"?><graphml><graph><node id="Уфа"/></graph></graphml>'
    )
    assert read(text.encode("cp1251"))[:2] == (("Уфа",), ())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# nothing\n", "no nodes"),
        ("source,target\n", "no nodes"),
        ("a b\nNew York Boston\n", "line 2.*quote names"),
        ("1,2\n,3\n", "line 2"),
        ("1 2\n2 3 4 5\n", "line 2"),
        ('a b\n"b c\n', "line 2.*quote"),
        ("0 1 1\n1 0 1\n1 1 0\n", "adjacency matrix"),
        ("0 1 1 0\n1 0 1 0\n1 1 0 1\n0 0 1 0\n", "adjacency matrix"),
        ("graph [\n node [ id 1 ]\n", "ends before"),
        ("graph [\n node [ id ]\n]", "line 2"),
        ("graph [ node [ id 1 ] node [ id 1 ] ]", "repeats the id"),
        ("graph [ node [ id 1 ] edge [ source 1 target 2 ] ]", "edge 1 ends at '2'"),
        ("<graphml>\n<graph></graphml>", "not valid XML.*line 2"),
    ],
)
def test_a_faulty_graph_file_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_public_graphs_equal_networkx(data):
    abilene = nx.read_gml(data / "graphs/Abilene.gml")
    assert_same(read_graph(data / "graphs/Abilene.gml"), abilene)
    assert_same(read_graph(data / "graphs/Abilene.graphml"), abilene)
    grid = data / "graphs/ieee14.edges"
    assert_same(read_graph(grid), nx.read_edgelist(grid))
