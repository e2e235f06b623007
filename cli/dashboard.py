"""One screen of a run's progress. Every string goes in as text, never as markup."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from anylag.cli.network import AGENT_LOOKS, draw_network, legend, troubled_links
from anylag.cli.terminal import duration, number, size, stale_line
from anylag.common.escaping import plain
from anylag.protocol.watch_messages import AgentProgress, AgentState, LiveProgress, Progress

# Faint dots, among which a troubled agent stands out.
_MAP_LOOKS = AGENT_LOOKS | {"running": AGENT_LOOKS["running"]._replace(mark="·")}
_STATUS_STYLES = {
    "running": "bold green",
    "converged": "bold green",
    "failed": "bold red",
    "infeasible": "bold red",
}
_LEAST_CHART_ROWS, _CHART_ROWS = 3, 6
_LEAST_AGENT_ROWS = 3
_NETWORK_ROWS = 13  # enough for the weights of 12 agents
_ROWS_BESIDE_NETWORK = 7
_ROOMY, _BLANK_ROWS = 20, 4
_AXIS = 8
_CHART_RANGE = 1e-12
_BRAILLE = ((0x01, 0x02, 0x04, 0x40), (0x08, 0x10, 0x20, 0x80))
_FIGURES = " {:<9} {:>11} {:>7} {:>9} {:>8} {:>8}"
_LIVE_FIGURES = " {:<9} {:>9} {:>5}  {}"
_LIVE_ROOM = 52


def render(progress: Progress, width: int, height: int, stale_seconds: float = 0.0) -> Text:
    title = Text.assemble(
        ("anylag ", "bold"),
        plain(f"{progress.method}  "),
        (plain(progress.status), _STATUS_STYLES.get(progress.status, "bold yellow")),
        f"  {progress.seconds:.1f} s  ",
    )
    counts = Counter(agent.state for agent in progress.agents)
    tallies = (
        Text(f"{counts[state]:,} {_state_word(state, progress)}", look.style)
        for state, look in AGENT_LOOKS.items()
        if counts[state]
    )
    title += Text(", ").join(tallies)
    top = [title, Text(_figures(progress))]
    top += _wrapped(progress.detail, "yellow", width, height // 4)
    if progress.provisional and not progress.ended:
        top.append(Text("A stop now saves a provisional, unverified model:", "yellow"))
        top += _wrapped(progress.provisional, "yellow", width, height // 4)
    notices: list[Text] = []
    for notice in reversed(progress.notices[-2:]):
        wrapped = _wrapped(notice, "dim", width, height // 4)
        if not notices or len(notices) + len(wrapped) <= height // 5:
            notices = wrapped + notices
    if stale_seconds:
        top.insert(0, Text(stale_line(stale_seconds), "bold white on red"))
    network, is_drawn = _network(progress, width, height, height - len(top))
    notices = notices[: max(0, height - len(top) - len(network))]
    room = height - len(top) - len(network) - len(notices)
    if network and len(progress.agents) > room > _ROOMY:
        room -= _BLANK_ROWS  # the table of agents is cut short anyway
    spare = room - len(progress.agents) - 2 if is_drawn else room
    chart_rows = min(_CHART_ROWS, max(_LEAST_CHART_ROWS, room // 3, spare))
    has_chart = height >= 18 and room > chart_rows + (0 if is_drawn else _LEAST_AGENT_ROWS)
    chart = _curve(progress, width, chart_rows) if has_chart else []
    agents = _agents(progress, width, room - len(chart), with_map=not is_drawn)
    parts = [part for part in (top, network, chart, agents, notices) if part]
    if network and sum(map(len, parts)) + len(parts) - 1 <= height:
        parts = [top, *([Text(), *part] for part in parts[1:])]
    lines = [line for part in parts for line in part]
    for line in lines:
        line.truncate(width, overflow="ellipsis")
    return Text("\n", no_wrap=True).join(lines[:height])


def _figures(progress: Progress) -> str:
    disagreement = f"{progress.disagreement_name} {number(progress.disagreement)}"
    if live := progress.live:
        settled = sum(estimate.settled for estimate in live.estimates)
        words = f"live   {settled:,} of {len(progress.agents):,} settled (tol {progress.tol:.2g})"
        return f"{words}   {disagreement}" + (f"   step {live.step:.4g}" if live.step else "")
    gap = f"{'≤' if progress.gap_is_proven else '≈'} {number(progress.gap)}"
    if progress.gap is None:
        gap = "unknown"
    words = f"objective {number(progress.objective, '.10g')}   gap {gap} (tol {progress.tol:.2g})"
    return f"{words}   {disagreement if progress.rounds is None else f'rounds {progress.rounds:,}'}"


def _network(progress: Progress, width: int, height: int, room: int) -> tuple[list[Text], bool]:
    """Its lines, and whether they show the whole graph."""
    # By the screen's size alone, so that a passing message does not move the agents about.
    most = min(max(_NETWORK_ROWS, height // 2), height - _ROWS_BESIDE_NETWORK)
    if picture := draw_network(progress, width, most):
        lines = picture + legend(progress, width, with_agents=True)
        if len(lines) <= room:
            return lines, True
    lines = legend(progress, width, with_agents=False)
    return lines + troubled_links(progress, width, room // 5), False


def _state_word(state: AgentState, progress: Progress) -> str:
    return "done" if state == "running" and progress.ended else state


def _wrapped(words: str, style: str, width: int, most: int) -> list[Text]:
    lines = list(Text(plain(words), style).wrap(Console(), width)) if words else []
    if 0 < most < len(lines):
        lines[most - 1].append("…")
    return lines[:most]


def _curve(progress: Progress, width: int, rows: int) -> list[Text]:
    if progress.live is None:
        gaps = [(point.seconds, point.gap) for point in progress.curve if point.gap is not None]
        return _chart(gaps, "gap", progress.tol, width, rows)
    spreads = [(point.seconds, point.disagreement) for point in progress.live.recent]
    sizes = [size for _, size in spreads if size] or [progress.tol]
    return _chart(spreads, "apart", max(min(sizes), _CHART_RANGE * max(sizes)), width, rows)


def _chart(
    known: Sequence[tuple[float, float]], label: str, floor: float, width: int, rows: int
) -> list[Text]:
    """A figure against time, on a log scale, in braille dots."""
    if not known:
        return []
    columns = max(1, width - _AXIS)
    times = [seconds for seconds, _ in known]
    logs = [math.log10(max(figure, floor)) for _, figure in known]
    low = math.floor(math.log10(floor))
    high = max(low + 1, math.ceil(max(logs)))
    samples = np.interp(np.linspace(times[0], times[-1], 2 * columns), times, logs)
    depths = np.rint((high - samples) / (high - low) * (4 * rows - 1)).astype(int).tolist()
    cells = [[0] * columns for _ in range(rows)]
    for at, depth in enumerate(depths):
        before = depths[max(0, at - 1)]
        for dot in range(min(before, depth), max(before, depth) + 1):
            cells[dot // 4][at // 2] |= _BRAILLE[at % 2][dot % 4]
    labels = {0: f"1e{high}", rows // 2: label, rows - 1: f"1e{low}"}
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


def _agents(progress: Progress, width: int, height: int, *, with_map: bool) -> list[Text]:
    """A row for each agent. If they do not fit: a map of all, and rows for the most troubled."""
    agents = progress.agents
    if not agents or height < min(_LEAST_AGENT_ROWS, len(agents) + 1):
        return []
    header = _FIGURES.format("state", "updates", "rate/s", "staleness", "sent", "received")
    if progress.live:
        header = _LIVE_FIGURES.format("state", "updates", "links", "estimate").ljust(_LIVE_ROOM)
    longest = max((cell_len(plain(agent.name)) for agent in agents), default=0)
    name_width = max(5, min(longest, width - len(header)))
    lines = [Text("agent".ljust(name_width) + header.rstrip(), "bold")]
    if len(agents) >= height:
        if with_map:
            looks = [_MAP_LOOKS[agent.state] for agent in agents[: width * (height // 3)]]
            lines[:0] = (
                Text.assemble(*((look.mark, look.style) for look in looks[at : at + width]))
                for at in range(0, len(looks), width)
            )
        urgency = list(AGENT_LOOKS)
        ranked = sorted(agents, key=lambda agent: (urgency.index(agent.state), agent.rate))
        shown = max(0, height - len(lines) - 1)
        rest = Text(f"… and {len(agents) - shown} more", "dim")
        return [*lines, *(_row(agent, progress, name_width) for agent in ranked[:shown]), rest]
    return [*lines, *(_row(agent, progress, name_width) for agent in agents)]


def _row(agent: AgentProgress, progress: Progress, name_width: int) -> Text:
    style = "" if agent.state == "running" else AGENT_LOOKS[agent.state].style
    row = Text(plain(agent.name), style)
    row.truncate(name_width, overflow="ellipsis", pad=True)
    if progress.live:
        return row.append(_live_figures(agent, progress.live))
    figures = _FIGURES.format(
        _state_word(agent.state, progress),
        f"{agent.updates:,}",
        f"{agent.rate:,.0f}" if agent.rate >= 10 else f"{agent.rate:.1f}",
        duration(agent.staleness),
        size(agent.bytes_sent),
        size(agent.bytes_received),
    )
    return row.append(figures)


def _live_figures(agent: AgentProgress, live: LiveProgress) -> str:
    estimate = next((each for each in live.estimates if each.name == agent.name), None)
    if estimate is None:
        return _LIVE_FIGURES.format(agent.state, f"{agent.updates:,}", "", "").rstrip()
    values = "  ".join(
        f"{plain(name)} = {', '.join(format(entry, '.6g') for entry in entries)}"
        for name, entries in estimate.values.items()
    )
    state = "settled" if estimate.settled else "diverged" if estimate.diverged else "moving"
    return _LIVE_FIGURES.format(state, f"{agent.updates:,}", len(estimate.neighbours), values)
