"""Lays a graph out on a terminal's cells: nodes on a lattice, and links as wires between them."""

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import networkx as nx

Cell = tuple[int, int]
"""A column and a row, of the screen or of the lattice."""
Pair = tuple[int, int]
_Track = tuple[int, int, bool]
"""A cell, and whether a wire runs across it or down it. Two wires cross on a cell's two tracks."""

WEIGHT_WIDTH = 3
_LEAST_GAP, _MOST_GAP = WEIGHT_WIDTH + 4, WEIGHT_WIDTH + 12
_MOST_NODES = 64
_MOST_LINKS_PER_NODE = 2
_NODES_PER_CROSSING = 4
_SWAPS_PER_NODE = 250
# A step across costs 1. A cell is twice as high as it is wide.
_DOWN_COST, _BEND_COST, _CROSSING_COST = 2, 4, 20


@dataclass(frozen=True)
class Wire:
    cells: tuple[Cell, ...]
    """The first and the last lie in the labels of its two nodes."""
    weight_at: Cell


@dataclass(frozen=True)
class Wiring:
    labels: tuple[Cell, ...]
    """Where each node's label starts."""
    wires: dict[Pair, Wire]
    crossings: int


@lru_cache(maxsize=16)
def wire_up(
    label_widths: tuple[int, ...], links: tuple[Pair, ...], width: int, height: int
) -> Wiring | None:
    """None if the graph does not fit, or would be too tangled to read."""
    count = len(label_widths)
    columns = (width + _LEAST_GAP) // (max(label_widths) + _LEAST_GAP)
    rows = (height + 1) // 2
    if count > min(_MOST_NODES, columns * rows) or len(links) > _MOST_LINKS_PER_NODE * count:
        return None
    graph = nx.empty_graph(count)
    graph.add_edges_from(links)
    places = _place(graph, columns, rows)
    best, most_crossings = None, count // _NODES_PER_CROSSING
    for labels in _spacings(places, label_widths, width, height):
        board = _Board(labels, label_widths, width, height)
        if wiring := board.connect(graph, places, most_crossings):
            if not wiring.crossings:
                return wiring
            best, most_crossings = wiring, wiring.crossings - 1
    return best


def _length(a: Cell, b: Cell) -> int:
    """On the lattice. A wire along a row or a column must go round the nodes in between."""
    across, down = abs(a[0] - b[0]), abs(a[1] - b[1])
    return across + down + (2 if across + down > 1 and not (across and down) else 0)


def _place(graph: nx.Graph, columns: int, most_rows: int) -> list[Cell]:
    """Places on the lattice that keep the links short, in as few rows as that allows."""
    least_rows = math.ceil(len(graph) / columns)

    def total_length(places: list[Cell]) -> int:
        return sum(_length(places[i], places[j]) for i, j in graph.edges)

    best = min(_regular_places(graph, columns, most_rows), key=total_length)
    for rows in range(least_rows, min(least_rows + 2, most_rows) + 1):
        # An odd ring cannot do without one longer link.
        if total_length(best) <= len(graph.edges) + (not nx.is_bipartite(graph)):
            break
        best = min(best, _anneal(graph, columns, rows), key=total_length)
    xs, ys = (sorted(set(axis)) for axis in zip(*best, strict=True))
    return [(xs.index(x), ys.index(y)) for x, y in best]


def _regular_places(graph: nx.Graph, most_columns: int, most_rows: int) -> Iterator[list[Cell]]:
    """Row by row, as suits a grid; to and fro, for a path; and in a closed tour, for a ring."""
    count = len(graph)
    walk = list(nx.dfs_preorder_nodes(graph))
    turns = [walk.index(node) for node in range(count)]
    for columns in range(min(count, most_columns), 0, -1):
        if (rows := math.ceil(count / columns)) > most_rows:
            return
        yield [(at % columns, at // columns) for at in range(count)]
        snake = [(x, y) for y in range(rows) for x in range(columns)[:: -1 if y % 2 else 1]]
        yield [snake[turn] for turn in turns]
        # Along the top, down the right, back along the bottom, and up the left.
        rim = [(x, 0) for x in range(columns)]
        last = max(1, math.ceil(count / 2) - columns + 1)
        rim += [(columns - 1, y) for y in range(1, last)]
        rim += [(x, last) for x in reversed(range(columns))]
        rim += [(0, y) for y in range(last - 1, 0, -1)]
        if columns > 1 and last < most_rows:
            yield [rim[turn] for turn in turns]


def _anneal(graph: nx.Graph, columns: int, rows: int) -> list[Cell]:
    """Swaps places at random, and accepts longer links less and less often."""
    draw = random.Random(0)  # every watcher sees the same picture
    places = [(x, y) for y in range(rows) for x in range(columns)]
    lengths = {a: {b: _length(a, b) for b in places} for a in places}
    neighbours = [list(graph[at]) if at in graph else [] for at in range(len(places))]

    def length_around(*nodes: int) -> int:
        return sum(lengths[places[i]][places[j]] for i in nodes for j in neighbours[i])

    swaps = _SWAPS_PER_NODE * len(graph)
    for swap in range(swaps):
        i, j = draw.randrange(len(graph)), draw.randrange(len(places))
        before = length_around(i, j)
        places[i], places[j] = places[j], places[i]
        if length_around(i, j) - before > 1.5 * (1 - swap / swaps) * draw.expovariate(1):
            places[i], places[j] = places[j], places[i]
    return places[: len(graph)]


def _spacings(
    places: Sequence[Cell], label_widths: Sequence[int], width: int, height: int
) -> Iterator[list[Cell]]:
    """Where the labels start: first close together, and then with more room for wires."""
    last_column, last_row = map(max, zip(*places, strict=True))
    widest = max(label_widths)
    across = min(widest + _MOST_GAP, (width - widest) // max(1, last_column))
    left = min(2, width - widest - across * last_column)
    most_down = min(6, (height - 1) // max(1, last_row))
    least_down = max(2, min(4, (height - 3) // 2 // max(1, last_row)))
    for down in sorted({least_down, min(least_down + 1, most_down), most_down}):
        top = (height - 1 - down * last_row) // 2
        yield [
            (left + across * x + widest // 2 - label_width // 2, top + down * y)
            for (x, y), label_width in zip(places, label_widths, strict=True)
        ]


class _Board:
    """The tracks that are still free. Each wire takes the cheapest way along them."""

    def __init__(
        self, labels: Sequence[Cell], label_widths: Sequence[int], width: int, height: int
    ) -> None:
        self._labels, self._label_widths = labels, label_widths
        self._free = {(x, y) for x in range(width) for y in range(height)}
        sides: set[Cell] = set()
        for (left, y), label_width in zip(labels, label_widths, strict=True):
            sides |= {(left - 2, y), (left + label_width + 1, y)}
            self._free -= {(x, y) for x in range(left - 1, left + label_width + 1)}
        self._crossed: set[Cell] = set()
        self._tracks = nx.Graph()
        for x, y in sorted(self._free):
            if (x + 1, y) in self._free:
                self._tracks.add_edge((x, y, True), (x + 1, y, True))
            if (x, y) in sides:  # a wire that bent or passed here would seem to end in the label
                continue
            self._tracks.add_edge((x, y, True), (x, y, False))
            if (x, y + 1) in self._free and (x, y + 1) not in sides:
                self._tracks.add_edge((x, y, False), (x, y + 1, False))

    def connect(
        self, graph: nx.Graph, places: Sequence[Cell], most_crossings: int
    ) -> Wiring | None:
        def turn(link: Pair) -> tuple[bool, int]:
            """Straight wires first. Then the longest, so that those of a hub fan out."""
            length = _length(places[link[0]], places[link[1]])
            return length > 1, -length

        paths: dict[Pair, list[Cell]] = {}
        for link in sorted(graph.edges, key=turn):
            try:
                paths[link] = self._route(*sorted(link, key=graph.degree, reverse=True))
            except nx.NetworkXNoPath:
                return None
            if len(self._crossed) > most_crossings:
                return None
        wires = {}
        for link, cells in paths.items():
            if (weight_at := self._place_weight(cells[1:-1])) is None:
                return None
            wires[min(link), max(link)] = Wire(tuple(cells), weight_at)
        return Wiring(tuple(self._labels), wires, len(self._crossed))

    def _route(self, source: int, target: int) -> list[Cell]:
        ports = {node: self._ports(node) for node in (source, target)}
        middles = {node: self._labels[node][0] + self._label_widths[node] // 2 for node in ports}
        source_row, (left, target_row) = self._labels[source][1], self._labels[target]
        right = left + self._label_widths[target]

        def cost(a: _Track | int, b: _Track | int, _: object) -> float:
            if isinstance(a, int) or isinstance(b, int):
                node, port = (a, b) if isinstance(a, int) else (b, a)
                assert isinstance(node, int) and not isinstance(port, int)
                return 0.01 * abs(port[0] - middles[node])
            if a[2] != b[2]:
                return _BEND_COST
            # Of equal ways, the one near the source's row leaves room for the next wire.
            step = 1 + 0.001 * abs(b[1] - source_row) if b[2] else _DOWN_COST
            return step + (0 if b[:2] in self._free else _CROSSING_COST)

        def least_cost(track: _Track | int, _: int) -> float:
            if isinstance(track, int):
                return 0
            across = max(0, left - 2 - track[0], track[0] - right - 1)
            return across + _DOWN_COST * max(0, abs(track[1] - target_row) - 1)

        self._tracks.add_nodes_from(ports)
        self._tracks.add_edges_from((node, port) for node in ports for port in ports[node])
        tracks = nx.astar_path(self._tracks, source, target, least_cost, cost)[1:-1]
        self._tracks.remove_nodes_from([source, target, *tracks])
        cells = list(dict.fromkeys(track[:2] for track in tracks))
        self._crossed.update(cell for cell in cells if cell not in self._free)
        self._free.difference_update(cells)
        return [ports[source][tracks[0]], *cells, ports[target][tracks[-1]]]

    def _ports(self, node: int) -> dict[_Track, Cell]:
        """The free tracks that lead into a label, and the cell that each leads to."""
        left, y = self._labels[node]
        right = left + self._label_widths[node]
        ports = {(left - 2, y, True): (left - 1, y), (right + 1, y, True): (right, y)}
        ports |= {(x, y + side, False): (x, y) for x in range(left, right) for side in (-1, 1)}
        return {port: cell for port, cell in ports.items() if port[:2] in self._free}

    def _place_weight(self, cells: Sequence[Cell]) -> Cell | None:
        """In the middle of a stretch across, or else beside a stretch down."""
        stretch = WEIGHT_WIDTH + 2
        cells = min(list(cells), list(reversed(cells)))  # so that like wires look alike
        runs = (cells[at : at + stretch] for at in range(len(cells) - stretch + 1))
        level = [r for r in runs if len({y for _, y in r}) == 1 and self._crossed.isdisjoint(r)]
        if level:
            x, y = min(level[len(level) // 2])
            return x + 1, y
        sideways = {cell for a, b in pairwise(cells) if a[1] == b[1] for cell in (a, b)}
        middle_row = (cells[0][1] + cells[-1][1]) / 2
        for x, y in sorted(cells, key=lambda cell: (abs(cell[1] - middle_row), cell[1])):
            for side in (1, -1):
                # With a blank after it, so that it cannot be taken for another wire's.
                beside = [(x + side * step, y) for step in range(1, stretch)]
                if (x, y) not in sideways and self._free.issuperset(beside):
                    self._free.difference_update(beside)
                    return min(beside[:WEIGHT_WIDTH])
        return None
