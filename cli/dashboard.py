"""One screen of a run's progress. Every string goes in as text, never as markup."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from anylag.cli.terminal import duration, number, size, stale_line
from anylag.common.escaping import plain
from anylag.protocol.messages import AgentProgress, AgentState, Progress
from anylag.runs.result import TracePoint

# Most urgent first: the style, and the mark in the map of all agents.
_STATES: dict[AgentState, tuple[str, str]] = {
    "lost": ("bold white on red", "X"),
    "dropped": ("bold magenta", "D"),
    "straggler": ("bold yellow", "S"),
    "joining": ("cyan", "?"),
    "running": ("green", "·"),
}
_STATUS_STYLES = {"running": "bold green", "converged": "bold green", "failed": "bold red"}
_CHART_ROWS = 6
_AXIS = 8
_BRAILLE = ((0x01, 0x02, 0x04, 0x40), (0x08, 0x10, 0x20, 0x80))
_FIGURES = " {:<9} {:>11} {:>7} {:>9} {:>8} {:>8}"


def render(progress: Progress, width: int, height: int, stale_seconds: float = 0.0) -> Text:
    title = Text.assemble(
        ("anylag ", "bold"),
        plain(f"{progress.method}  "),
        (plain(progress.status), _STATUS_STYLES.get(progress.status, "bold yellow")),
        f"  {progress.seconds:.1f} s  ",
    )
    counts = Counter(agent.state for agent in progress.agents)
    tallies = (Text(f"{counts[s]} {s}", style) for s, (style, _) in _STATES.items() if counts[s])
    title += Text(", ").join(tallies)
    gap = f"{'≤' if progress.gap_is_proven else '≈'} {number(progress.gap)}"
    if progress.gap is None:
        gap = "unknown"
    figures = (
        f"objective {number(progress.objective, '.10g')}   gap {gap} (tol {progress.tol:.2g})   "
    )
    if progress.rounds is None:
        figures += f"disagreement {number(progress.disagreement)}"
    else:
        figures += f"rounds {progress.rounds:,}"
    top = [title, Text(figures)]
    top += _wrapped(progress.detail, "yellow", width, height // 4)
    if progress.provisional and not progress.ended:
        top.append(Text("A stop now saves a provisional, unverified model:", "yellow"))
        top += _wrapped(progress.provisional, "yellow", width, height // 4)
    top += _chart(progress.curve, progress.tol, width) if height >= 18 else []
    notices: list[Text] = []
    for notice in reversed(progress.notices[-2:]):
        wrapped = _wrapped(notice, "dim", width, height // 4)
        if not notices or len(notices) + len(wrapped) <= height // 5:
            notices = wrapped + notices
    if stale_seconds:
        top.insert(0, Text(stale_line(stale_seconds), "bold white on red"))
    lines = [*top, *_agents(progress.agents, width, height - len(top) - len(notices)), *notices]
    for line in lines:
        line.truncate(width, overflow="ellipsis")
    return Text("\n", no_wrap=True).join(lines[:height])


def _wrapped(words: str, style: str, width: int, most: int) -> list[Text]:
    lines = list(Text(plain(words), style).wrap(Console(), width)) if words else []
    if 0 < most < len(lines):
        lines[most - 1].append("…")
    return lines[:most]


def _chart(curve: Sequence[TracePoint], tol: float, width: int) -> list[Text]:
    """The gap against time, on a log scale, in braille dots."""
    known = [(point.seconds, point.gap) for point in curve if point.gap is not None]
    if not known:
        return []
    columns, rows = max(1, width - _AXIS), _CHART_ROWS
    times = [seconds for seconds, _ in known]
    logs = [math.log10(max(gap, tol)) for _, gap in known]
    low = math.floor(math.log10(tol))
    high = max(low + 1, math.ceil(max(logs)))
    samples = np.interp(np.linspace(times[0], times[-1], 2 * columns), times, logs)
    depths = np.rint((high - samples) / (high - low) * (4 * rows - 1)).astype(int).tolist()
    cells = [[0] * columns for _ in range(rows)]
    for at, depth in enumerate(depths):
        before = depths[max(0, at - 1)]
        for dot in range(min(before, depth), max(before, depth) + 1):
            cells[dot // 4][at // 2] |= _BRAILLE[at % 2][dot % 4]
    labels = {0: f"1e{high}", rows // 2: "gap", rows - 1: f"1e{low}"}
    lines = [
        Text.assemble(
            (f"{labels.get(at, ''):>{_AXIS - 2}} │", "dim"),
            ("".join(chr(0x2800 + dots) if dots else " " for dots in row), "cyan"),
        )
        for at, row in enumerate(cells)
    ]
    first, last = f" {times[0]:.1f} s ", f" {times[-1]:.1f} s"
    axis = " " * (_AXIS - 1) + "└" + first + last.rjust(columns - len(first), "─")
    return [*lines, Text(axis, "dim")]


def _agents(agents: Sequence[AgentProgress], width: int, height: int) -> list[Text]:
    """A row for each agent. If they do not fit: a map of all, and rows for the most troubled."""
    header = _FIGURES.format("state", "updates", "rate/s", "staleness", "sent", "received")
    longest = max((cell_len(plain(agent.name)) for agent in agents), default=0)
    name_width = max(5, min(longest, width - len(header)))
    lines = [Text("agent".ljust(name_width) + header, "bold")]
    if len(agents) >= height:
        marks = [Text(_STATES[agent.state][1], _STATES[agent.state][0]) for agent in agents]
        rows = [Text().join(marks[at : at + width]) for at in range(0, len(marks), width)]
        lines = rows[: height // 3] + lines
        urgency = list(_STATES)
        ranked = sorted(agents, key=lambda agent: (urgency.index(agent.state), agent.rate))
        shown = max(0, height - len(lines) - 1)
        rest = Text(f"… and {len(agents) - shown} more", "dim")
        return [*lines, *(_row(agent, name_width) for agent in ranked[:shown]), rest]
    return [*lines, *(_row(agent, name_width) for agent in agents)]


def _row(agent: AgentProgress, name_width: int) -> Text:
    style = "" if agent.state == "running" else _STATES[agent.state][0]
    row = Text(plain(agent.name), style)
    row.truncate(name_width, overflow="ellipsis", pad=True)
    figures = _FIGURES.format(
        agent.state,
        f"{agent.updates:,}",
        f"{agent.rate:,.0f}" if agent.rate >= 10 else f"{agent.rate:.1f}",
        duration(agent.staleness),
        size(agent.bytes_sent),
        size(agent.bytes_received),
    )
    return row.append(figures)
