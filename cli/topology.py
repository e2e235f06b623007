"""`anylag topology`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from anylag.cli.terminal import say
from anylag.common.columns import in_columns
from anylag.common.escaping import plain
from anylag.common.figures import label, new_figure, save_figure

if TYPE_CHECKING:
    from anylag.topologies.graph import Graph

_LABELLED = 60


def topology(
    spec: Annotated[str, typer.Argument(help="A family, such as ring or paper, or a graph file.")],
    agents: Annotated[int | None, typer.Option(help="Default: 4, or the graph's size.")] = None,
    seed: Annotated[int, typer.Option(help="For the random family.")] = 0,
    directed: Annotated[
        bool, typer.Option("--directed", help="Keep a file's directions, or give a family some.")
    ] = False,
    out: Annotated[Path | None, typer.Option(help="Draw it in this PNG, SVG or PDF file.")] = None,
) -> None:
    """Show a graph's Metropolis weights, spectral gap and spanning tree."""
    from anylag.topologies.families import make_graph

    graph = make_graph(spec, agents, seed, directed=directed)
    for note in graph.notes:
        say(f"note: {note}")
    (_print_directed if directed else _print_undirected)(graph)
    if out:
        _draw(graph, spec, out)


def _print_directed(graph: "Graph") -> None:
    print(f"{len(graph.names)} agents, {len(graph.arcs or ())} directed links")
    print(f"spectral gap {graph.spectral_gap:.6g}\n")
    rows = [["agent", "share", "it keeps that, and sends as much to each of"]]
    for i, name in enumerate(graph.names):
        receivers = ", ".join(graph.names[j] for sender, j in graph.arcs or () if sender == i)
        rows.append([name, f"{graph.shares[i, i]:.4f}", receivers])
    print(*in_columns(rows, "<<<"), sep="\n")


def _print_undirected(graph: "Graph") -> None:
    import networkx as nx

    names, in_tree = [plain(name) for name in graph.names], set(graph.tree.edges)
    depth = nx.eccentricity(graph.tree.networkx, graph.centre)
    print(f"{len(names)} agents, {len(graph.edges)} links")
    print(f"spectral gap {graph.spectral_gap:.6g}, smallest eigenvalue {graph.spectrum[0]:.6g}")
    print(f"spanning tree: root {names[graph.centre]}, depth {depth}; its links are marked *\n")
    width = max(5, *map(len, names))
    print(f"{'agent':<{width}}  own     neighbours' weights")
    for i, name in enumerate(names):
        links = (
            f"{names[j]}{'*' * ((min(i, j), max(i, j)) in in_tree)} {graph.weights[i, j]:.4f}"
            for j in graph.neighbours(i)
        )
        print(f"{name:<{width}}  {graph.weights[i, i]:.4f}  {', '.join(links)}")


def _draw(graph: "Graph", spec: str, out: Path) -> None:
    import networkx as nx

    figure = new_figure(7, 6)
    axes, small = figure.subplots(), len(graph.names) <= _LABELLED
    if spec in ("ring", "paper", "exponential", "complete"):
        places = nx.circular_layout(graph.networkx)
    else:
        places = (nx.kamada_kawai_layout if small else nx.spectral_layout)(graph.networkx)
    colours = ["gold" if at == graph.centre else "lightsteelblue" for at in graph.networkx]
    size, key = 500 if small else 20, "solid: the spanning tree, from its gold root"
    if graph.is_directed:
        colours, key = ["lightsteelblue"], "values go along the arrows"
        nx.draw_networkx_edges(
            nx.DiGraph(graph.arcs), places, ax=axes, edge_color="C0", node_size=size
        )
    else:
        nx.draw_networkx_edges(graph.networkx, places, ax=axes, edge_color="grey", style="dashed")
        nx.draw_networkx_edges(graph.tree.networkx, places, ax=axes, edge_color="C0", width=2.5)
    nx.draw_networkx_nodes(graph.networkx, places, ax=axes, node_color=colours, node_size=size)
    if small:
        names = dict(enumerate(map(label, graph.names)))
        nx.draw_networkx_labels(graph.networkx, places, names, ax=axes, font_size=9)
    axes.set_title(f"{label(Path(spec).name)}: spectral gap {graph.spectral_gap:.3g}\n{key}")
    axes.set_axis_off()
    save_figure(figure, out)
    print(f"Saved {out}")
