"""Draws a run's network: as a diagram, as a table of weights, or as a list of troubled links."""

import string
from collections.abc import Iterable, Mapping, Sequence
from itertools import takewhile
from typing import NamedTuple

from rich.cells import cell_len
from rich.text import Text

from anylag.cli.wiring import WEIGHT_WIDTH, Cell, Wiring, wire_up
from anylag.common.escaping import plain
from anylag.protocol.watch_messages import AgentState, LinkProgress, LinkState, Progress


class AgentLook(NamedTuple):
    style: str
    mark: str


class _LinkLook(NamedTuple):
    style: str
    strokes: str
    """Across, down, and the corners ┌ ┐ └ ┘."""


# Most urgent first. Marks and strokes differ, so that no state depends on colour.
AGENT_LOOKS: dict[AgentState, AgentLook] = {
    "lost": AgentLook("bold white on red", "X"),
    "dropped": AgentLook("bold magenta", "D"),
    "straggler": AgentLook("bold yellow", "S"),
    "joining": AgentLook("cyan", "?"),
    "running": AgentLook("green", "●"),
}
_NOT_JOINED = AgentLook("dim", "○")
_LINK_LOOKS: dict[LinkState, _LinkLook] = {
    "dead": _LinkLook("bold red", "××××××"),
    "silent": _LinkLook("bold yellow", "~~~~~~"),
    "forwarded": _LinkLook("cyan", "═║╔╗╚╝"),
    "working": _LinkLook("green", "─│┌┐└┘"),
    "unused": _LinkLook("dim", "┄┆╭╮╰╯"),
    "planned": _LinkLook("dim", "┄┆╭╮╰╯"),
}
_TROUBLED: tuple[LinkState, ...] = "dead", "silent", "forwarded"
_NAME_WIDTHS = 20, 12
_CELL_WIDTH = WEIGHT_WIDTH + 2


def draw_network(progress: Progress, width: int, height: int) -> list[Text]:
    """All agents and links, or nothing if they do not fit."""
    if not (progress.nodes and progress.links):
        return []
    positions = {name: at for at, name in enumerate(progress.nodes)}
    links = {}
    for link in progress.links:
        i, j = sorted((positions[link.a], positions[link.b]))
        links[i, j] = link
    choices = [_labels(progress, progress.nodes, name_width) for name_width in _NAME_WIDTHS]
    for labels in choices:
        label_widths = tuple(label.cell_len for label in labels.values())
        if wiring := wire_up(label_widths, tuple(sorted(links)), width, height):
            return _diagram(wiring, list(labels.values()), links)
    if len(positions) < min(height, width // _CELL_WIDTH):
        for labels in choices:
            if (table := _weight_table(labels, links))[0].cell_len <= width:
                return table
    return []


def legend(progress: Progress, width: int, *, with_agents: bool) -> list[Text]:
    """What the strokes mean, with the number of such links, and what the marks mean."""
    entries = [
        Text.assemble((look.strokes[0] * 2, look.style), f" {count:,} {state}")
        for state, look in _LINK_LOOKS.items()
        if (count := progress.link_counts.get(state))
    ]
    if not entries:
        return []
    if with_agents:
        states = {agent.name: agent.state for agent in progress.agents}
        shown = {states.get(name) for name in progress.nodes}
        marks: dict[str, AgentLook] = {
            state: look for state, look in AGENT_LOOKS.items() if state in shown - {"running"}
        }
        if None in shown:
            marks["not taken yet"] = _NOT_JOINED
        entries += [Text.assemble((mark, style), f" {s}") for s, (style, mark) in marks.items()]
    elif progress.nodes:  # or else only the troubled links are known
        weights = sorted(link.weight for link in progress.links if link.weight)
        if ends := dict.fromkeys(f"{weight:.3g}" for weight in weights[:1] + weights[-1:]):
            entries.append(Text(f"weights {' to '.join(ends)}"))
    return [Text("  ").join(row) for row in _rows([Text("links", "bold"), *entries], width, 2)]


def troubled_links(progress: Progress, width: int, height: int) -> list[Text]:
    """As many as fit, the worst first."""
    links = [link for state in _TROUBLED for link in progress.links if link.state == state]
    if not links or height < 1:
        return []
    labels = _labels(
        progress, (name for link in links for name in (link.a, link.b)), _NAME_WIDTHS[0]
    )
    entries = []
    for link in links:
        style, strokes = _LINK_LOOKS[link.state]
        wire = strokes[0] * 2 + _weight(link) + strokes[0] * 2
        entries.append(Text(" ").join([labels[link.a], Text(wire, style), labels[link.b]]))
    widest = max(entry.cell_len for entry in entries)
    for entry in entries:
        entry.pad_right(widest - entry.cell_len)
    rows = _rows(entries, width, 3)[:height]
    total = sum(progress.link_counts.get(state, 0) for state in _TROUBLED)
    if hidden := total - sum(map(len, rows)):
        rows[-1][-1] = Text(f"… and {hidden + 1:,} more", "dim")
    return [Text("   ").join(row) for row in rows]


def _rows(entries: Iterable[Text], width: int, gap: int) -> list[list[Text]]:
    rows: list[list[Text]] = []
    room = 0
    for entry in entries:
        if entry.cell_len > room:
            rows.append([])
            room = width
        rows[-1].append(entry)
        room -= entry.cell_len + gap
    return rows


def _labels(progress: Progress, names: Iterable[str], name_width: int) -> dict[str, Text]:
    looks = {agent.name: AGENT_LOOKS[agent.state] for agent in progress.agents}
    labels = {}
    for name in names:
        look = looks.get(name, _NOT_JOINED)
        style = "bold" if look == AGENT_LOOKS["running"] else look.style
        shortened = _shortened(plain(name), name_width)
        labels[name] = Text.assemble((look.mark, look.style), (f" {shortened}", style))
    return labels


def _shortened(name: str, width: int) -> str:
    """Without its middle, since names often differ only at the end."""
    shortened, kept = name, min(len(name), width)
    while cell_len(shortened) > width:
        kept -= 1
        shortened = f"{name[: kept // 2]}…{name[kept // 2 - kept :]}"
    return shortened


def _weight(link: LinkProgress) -> str:
    """A link that has left the graph has none."""
    if not link.weight:
        return _LINK_LOOKS[link.state].strokes[0] * WEIGHT_WIDTH
    # Only a graph that is too large to draw has weights that round to zero.
    return format(link.weight, ".2f" if link.weight > 0.005 else ".1g").removeprefix("0")


def _diagram(
    wiring: Wiring, labels: Sequence[Text], links: Mapping[tuple[int, int], LinkProgress]
) -> list[Text]:
    pieces: dict[Cell, Text] = dict(zip(wiring.labels, labels, strict=True))
    for pair, wire in wiring.wires.items():
        style, strokes = _LINK_LOOKS[links[pair].state]
        for before, cell, after in zip(wire.cells, wire.cells[1:], wire.cells[2:], strict=False):
            stroke = _stroke(before, cell, after)
            if stroke or cell not in pieces:  # at a crossing, the wire that runs down is on top
                pieces[cell] = Text(strokes[stroke], style)
        if links[pair].weight:
            x, y = wire.weight_at
            for offset in range(WEIGHT_WIDTH):
                pieces.pop((x + offset, y), None)
            pieces[x, y] = Text(_weight(links[pair]), style)
    rows = [y for _, y in pieces]
    lines = {y: Text() for y in range(min(rows), max(rows) + 1)}
    ends = dict.fromkeys(lines, 0)
    for x, y in sorted(pieces):
        lines[y].append(" " * (x - ends[y])).append_text(pieces[x, y])
        ends[y] = x + pieces[x, y].cell_len
    return list(lines.values())


def _stroke(before: Cell, cell: Cell, after: Cell) -> int:
    """Its place among a look's strokes."""
    if before[1] == after[1]:
        return 0
    if before[0] == after[0]:
        return 1
    goes_left, goes_up = min(before[0], after[0]) < cell[0], min(before[1], after[1]) < cell[1]
    return 2 + goes_left + 2 * goes_up


def _weight_table(
    labels: Mapping[str, Text], links: Mapping[tuple[int, int], LinkProgress]
) -> list[Text]:
    """The matrix of weights, for a graph with too many links to follow by eye."""
    lines = [Text("weights", "bold"), *(label.copy() for label in labels.values())]
    if not (headings := _abbreviations(list(labels))):
        headings = [str(at + 1) for at in range(len(labels))]
        lines[1:] = (Text(f"{at + 1:>2} ") + line for at, line in enumerate(lines[1:]))
    label_width = max(line.cell_len for line in lines)
    for line in lines:
        line.pad_right(label_width - line.cell_len)
    lines[0].append("".join(heading.rjust(_CELL_WIDTH) for heading in headings))
    for i, line in enumerate(lines[1:]):
        for j in range(len(labels)):
            if link := links.get((min(i, j), max(i, j))):
                style, strokes = _LINK_LOOKS[link.state]
                # The stroke down, since one across would read as a minus.
                stroke = "" if link.state == "working" else strokes[1]
                line.append((stroke + _weight(link)).rjust(_CELL_WIDTH), style)
            else:
                line.append(" " * _CELL_WIDTH)
    return lines


def _abbreviations(names: list[str]) -> list[str]:
    """Headings that fit a column, or none if they would not tell the names apart."""
    alike = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    shared = "".join(letters[0] for letters in alike).rstrip(string.digits)
    short = [plain(name.removeprefix(shared) or name)[: _CELL_WIDTH - 1] for name in names]
    return short if len(set(short)) == len(names) and "".join(short).isascii() else []
