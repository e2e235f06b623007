"""Graph files: edge lists, GraphML and GML."""

import csv
import html
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from anylag.common.errors import InputError
from anylag.common.input_files import InputFile
from anylag.common.text import TextFile, quote, tidy

_GML_START = re.compile(r"^\s*graph\s*\[", re.MULTILINE)
_GML_TOKEN = re.compile(r'"[^"]*"|#[^\n]*|[\[\]]|[^\s\[\]]+')
_COMMENT = re.compile(r"^\s*(#|%|//).*|\s#(\s.*|$)")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_NODE_NUMBER = re.compile(r"\+?([0-9]{1,18})(\.0*)?")
_END_NAME = re.compile(
    r"(source|target|src|dst|dest|destination|from|to|start|end|head|tail)([ _-]?(node|bus|id))*"
    r"|[ft]_?bus",
    re.IGNORECASE,
)
_RECEIVER = re.compile(r"target|dst|dest|to|end|head|t_?bus", re.IGNORECASE)
# These may be real nodes too, so they make a header only if no edge mentions them.
_END_PAIRS = ({"u", "v"}, {"i", "j"}, {"node1", "node2"}, {"nodea", "nodeb"}, {"agent1", "agent2"})


class GraphFile(NamedTuple):
    names: tuple[str, ...]
    edges: tuple[tuple[int, int], ...]
    """Pairs of indices, from the source to the target."""
    declares_directions: bool | None
    """None for an edge list, which cannot say."""


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_graph(path: Path) -> GraphFile:
    """Weights are dropped."""
    text = TextFile(path, _declared_encoding(path), remedy="save it as UTF-8").read()
    if re.match(r"\s*<(\?xml|!|(\w+:)?graphml)", text):
        graph = _read_graphml(text, path)
    elif _GML_START.search(text):
        graph = _read_gml(text, path)
    else:
        graph = _read_edge_list(text, path)
    if not graph.names:
        raise InputError(f"{path} has no nodes. Write one edge on each line, such as: 1 2")
    return graph


def _declared_encoding(path: Path) -> str | None:
    with InputFile.at(path).open() as stream:
        declared = re.match(rb"<\?xml[^>]*encoding=[\"']([\w.-]+)", stream.read(200))
    # A declaration that reads as ASCII is not UTF-16, whatever it says.
    return declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else None


def _read_edge_list(text: str, path: Path) -> GraphFile:
    lines = text.split("\n")
    rows = _without_heading(_edge_rows(lines, path))
    if len(rows) > 2 and all(len(cells) == len(rows) for _, cells in rows):
        entries = {cell for _, cells in rows for cell in cells}
        if all(map(_NUMBER.fullmatch, entries)) and (len(rows) > 3 or entries <= {"0", "1"}):
            raise InputError(f"{path} looks like an adjacency matrix. Write one edge on each line.")
    for line, cells in rows:
        if not all(cells[:2]) or not _is_edge_data(cells[2:]):
            raise InputError(
                f"{path}, line {line}: {quote(lines[line - 1])} is not an edge. Write two nodes "
                "and at most a weight; quote names with spaces, and start comments with #."
            )
    ends = [cells[:2] for _, cells in rows]
    numbered = {name: _NODE_NUMBER.fullmatch(name) for pair in ends for name in pair}
    numbers = {name: int(match[1]) for name, match in numbered.items() if match}
    if len(numbers) == len(numbered):
        ends = [[str(numbers[name]) for name in pair] for pair in ends]
        names = tuple(map(str, sorted(set(numbers.values()))))
    else:
        names = tuple(numbered)
    index = {name: position for position, name in enumerate(names)}
    edges = tuple((index[pair[0]], index[pair[1]]) for pair in ends if len(pair) == 2)
    return GraphFile(names, edges, None)


def _is_edge_data(cells: Sequence[str]) -> bool:
    """Nothing, a weight, or the attributes that networkx writes."""
    if cells and cells[0].startswith("{"):
        return True
    return len(cells) <= 1 and all(map(_NUMBER.fullmatch, cells))


def _edge_rows(all_lines: Sequence[str], path: Path) -> list[_Row]:
    lines = {
        number: content
        for number, line in enumerate(all_lines, 1)
        if (content := tidy(_COMMENT.sub("", line))) and not re.fullmatch("sep=.?", content)
    }
    bare = [re.sub(r'"[^"]*"|\{.*', "", line) for line in lines.values()]
    separator = next((s for s in "\t;|," if 2 * sum(s in line for line in bare) > len(bare)), " ")
    rows = []
    for number, line in lines.items():
        # Files typed by hand mix tabs and spaces.
        delimiter = " " if separator == "\t" and "\t" not in line else separator
        content = line.replace("\t", " ") if delimiter == " " else line
        try:
            [raw] = csv.reader([content], delimiter=delimiter, skipinitialspace=True)
        except csv.Error:
            raise InputError(f"{path}, line {number} is too long. Write one edge a line.") from None
        if line.count('"') % 2:
            raise InputError(f"{path}, line {number}: a quote is never closed. Close it.")
        cells = [tidy(cell) for cell in raw if cell or delimiter != "\t"]
        while len(cells) > 2 and not cells[-1]:
            cells.pop()
        if any(cells):
            rows.append(_Row(number, cells))
    return rows


def _without_heading(rows: list[_Row]) -> list[_Row]:
    """Drop a header, and any title above it or above numbered nodes."""
    for position, (_, cells) in enumerate(rows[:5]):
        if _is_header(cells, rows[position + 1 :]):
            return _in_edge_order(cells, rows[position + 1 :])
    start = next((i for i, row in enumerate(rows) if _NODE_NUMBER.fullmatch(row.cells[0])), 0)
    heading, body = rows[:start], rows[start:]
    all_numbered = all(_NODE_NUMBER.fullmatch(cell) for _, cells in body for cell in cells[:2])
    has_numbered_edge = any(len(c) == 2 and _NODE_NUMBER.fullmatch(c[1]) for _, c in heading)
    return body if all_numbered and not has_numbered_edge else rows


def _is_header(cells: Sequence[str], below: Sequence[_Row]) -> bool:
    if len(cells) < 2:
        return False
    ends = [cell for cell in cells if _END_NAME.fullmatch(cell)]
    pair = {re.sub(r"[ _-]", "", cell.lower()) for cell in cells[:2]}
    weighted = len(cells) == 3 and not _is_edge_data(cells[2:])
    weighted = weighted and {len(row.cells) for row in below} == {3}
    nodes = {cell for row in below for cell in row.cells[:2]}
    return (len(ends) >= 2 or pair in _END_PAIRS or weighted) and nodes.isdisjoint(cells[:2])


def _in_edge_order(header: Sequence[str], rows: list[_Row]) -> list[_Row]:
    """Where the header names the two ends, other columns may stand anywhere."""
    ends = [position for position, cell in enumerate(header) if _END_NAME.fullmatch(cell)]
    if len(ends) != 2:
        return rows
    last = ends[1]
    ends.sort(key=lambda position: bool(_RECEIVER.match(header[position])))
    return [
        _Row(line, [cells[end] for end in ends] if last < len(cells) <= len(header) else cells)
        for line, cells in rows
    ]


def _read_graphml(text: str, path: Path) -> GraphFile:
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not valid XML ({error}). Export the graph again.") from None
    if root.find(".//{*}hyperedge") is not None:
        raise InputError(f"{path} has hyperedges. Replace each with edges between two nodes.")
    label_keys = {
        key.get("id")
        for key in root.iterfind("{*}key")
        if tidy(key.get("attr.name", "")).lower() == "label"
    }
    nodes = []
    for node in root.iterfind(".//{*}node"):
        labels = [data.text for data in node.iterfind("{*}data") if data.get("key") in label_keys]
        labels.append(node.findtext("{*}data//{*}NodeLabel"))  # as yEd writes it
        nodes.append((tidy(node.get("id", "")), tidy(labels[0] or "")))
    default = any(graph.get("edgedefault") == "directed" for graph in root.iterfind("{*}graph"))
    edges = [
        (
            tidy(edge.get("source", "")),
            tidy(edge.get("target", "")),
            edge.get("directed", str(default)).lower() in ("true", "1"),
        )
        for edge in root.iterfind(".//{*}edge")
    ]
    return _from_declarations(nodes, edges, path)


def _read_gml(text: str, path: Path) -> GraphFile:
    nodes, edges, is_directed = [], [], False
    for kind, fields in _gml_items(text, path):
        if kind == "node":
            nodes.append((fields.get("id", ""), fields.get("label", "")))
        elif kind == "edge":
            edges.append((fields.get("source", ""), fields.get("target", "")))
        elif kind == "graph":
            is_directed = fields.get("directed") == "1"
    return _from_declarations(nodes, [(*edge, is_directed) for edge in edges], path)


def _gml_items(text: str, path: Path) -> Iterator[tuple[str, dict[str, str]]]:
    """The graph and the lists directly in it. networkx refuses repeated edges and raw accents."""
    stack: list[tuple[str, dict[str, str]]] = [("", {})]
    key = None
    for match in _GML_TOKEN.finditer(text):
        token = match[0]
        if token.startswith("#"):
            continue
        if key is None and token == "]" and len(stack) > 1:
            item = stack.pop()
            if [kind for kind, _ in stack[1:] or [item]] == ["graph"]:
                yield item
        elif key is None and re.fullmatch(r"[^\W\d][\w.-]*", token):
            key = token.lower()
        elif key is None or token == "]":
            line = text.count("\n", 0, match.start()) + 1
            raise InputError(
                f"{path}, line {line}: GML does not allow {quote(token)} here. "
                "Check the quotes and brackets before it."
            )
        else:
            if token == "[":
                stack.append((key, {}))
            else:
                stack[-1][1][key] = tidy(html.unescape(token.strip('"')))
            key = None
    if len(stack) > 1:
        raise InputError(f"{path} ends before its last ]. Copy or export the graph again.")


def _from_declarations(
    nodes: Sequence[tuple[str, str]], edges: Sequence[tuple[str, str, bool]], path: Path
) -> GraphFile:
    """Nodes are (id, label). An edge is a pair of ids, and whether it is directed."""
    index: dict[str, int] = {}
    for node, _ in nodes:
        if not node or node in index:
            fault = f"repeats the id {quote(node)}" if node else "has no id"
            raise InputError(f"{path}: node {len(index) + 1} {fault}. Give each node its own.")
        index[node] = len(index)
    for number, edge in enumerate(edges, 1):
        for end in edge[:2]:
            if end not in index:
                raise InputError(
                    f"{path}: edge {number} ends at {quote(end)}, which is not the id of a node. "
                    "Add the node, or correct the edge."
                )
    labels = tuple(label for _, label in nodes)
    names = labels if all(labels) and len(set(labels)) == len(labels) else tuple(index)
    pairs = [(index[source], index[target]) for source, target, _ in edges]
    if has_directions := any(is_directed for *_, is_directed in edges):
        pairs += [(index[b], index[a]) for a, b, is_directed in edges if not is_directed]
    return GraphFile(names, tuple(pairs), has_directions)
