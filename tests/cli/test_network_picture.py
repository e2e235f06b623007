"""The dashboard's picture of the network, and the states of links that it is drawn from."""

import dataclasses
import io
import re
from collections import Counter
from typing import get_args

import pytest
from oracles import classes_problem
from rich.cells import cell_len
from simulated import run_until, simulation, updating

from anylag.cli.dashboard import render
from anylag.cli.live import live_progress
from anylag.cli.network import draw_network
from anylag.cli.wiring import wire_up
from anylag.coordinator.core import Coordinator, RunSpec
from anylag.coordinator.layout import lay_out
from anylag.coordinator.links import MAX_LISTED_LINKS, LinkMonitor
from anylag.coordinator.roster import Roster
from anylag.coordinator.routing import Routing
from anylag.launch.task import make_spec
from anylag.protocol.codec import decode, encode
from anylag.protocol.messages import Hello
from anylag.protocol.watch_messages import AgentProgress, LinkProgress, LinkState, Progress
from anylag.topologies.families import make_graph

X, Y = classes_problem()


def progress(family, count, states=(), name="site-{}"):
    graph, names = make_graph(family, count), tuple(name.format(at) for at in range(count))
    links = tuple(
        LinkProgress(names[i], names[j], graph.weights[i, j], dict(states).get((i, j), "working"))
        for i, j in graph.edges
    )
    agents = tuple(AgentProgress(name, "running", 9, 9, 9.0, 0.1, 9, 9, 0) for name in names)
    figures = "running", "Some detail.", "dgd", 6, 1e-8, 0.5, 1e-6, True, 0.1
    counts = dict(Counter(link.state for link in links))
    return Progress(*figures, agents, (), ("A notice.",), 1, None, None, names, links, counts)


def screen(shown, width=80, height=23):
    lines = render(shown, width, height).plain.split("\n")
    assert len(lines) <= height and max(map(cell_len, lines)) <= width
    return "\n".join(lines)


def links_of(sim):
    shown = decode(encode(sim.coordinator.progress()))
    assert shown.link_counts == Counter(link.state for link in shown.links)
    return {link.a[-1] + link.b[-1]: (link.state, round(link.weight, 2)) for link in shown.links}


@pytest.mark.parametrize("size", [(80, 23), (120, 39)])
@pytest.mark.parametrize("count", [3, 7, 12])
@pytest.mark.parametrize("family", ["ring", "path", "star", "grid", "complete", "random"])
def test_every_agent_and_every_weight_is_in_the_picture(family, count, size):
    shown = progress(family, count)
    text = screen(shown, *size)
    assert sorted(re.findall(r"● (site-\d+)", text)) == sorted(shown.nodes)
    ends = Counter(end for link in shown.links for end in (link.a, link.b))
    metropolis = [f"{1 / (1 + max(ends[link.a], ends[link.b])):.2f}"[1:] for link in shown.links]
    is_matrix = "weights" in text
    assert not is_matrix or family in ("complete", "random")
    assert sorted(re.findall(r"(?<!\d)\.\d\d", text)) == sorted(metropolis * (1 + is_matrix))


@pytest.mark.parametrize(("family", "count"), [("star", 12), ("paper", 8), ("grid", 11)])
def test_each_wire_runs_unbroken_between_its_own_two_labels(family, count):
    wiring = wire_up((8,) * count, make_graph(family, count).edges, 80, 13)
    for pair, wire in wiring.wires.items():
        steps = zip(wire.cells, wire.cells[1:], strict=False)
        assert all(abs(x - u) + abs(y - v) == 1 for (x, y), (u, v) in steps)
        touched = [
            node
            for x, y in wire.cells
            for node, (left, row) in enumerate(wiring.labels)
            if y == row and left - 1 <= x <= left + 8
        ]
        assert tuple(sorted(touched)) == pair


@pytest.mark.parametrize(
    ("family", "link"), [("ring", (0, 1)), ("ring", (0, 7)), ("complete", (0, 1))]
)
def test_the_states_of_a_link_differ_without_colour(family, link):
    states = set(get_args(LinkState)) - {"planned"}  # which never occurs beside another
    pictures = (draw_network(progress(family, 8, {link: state}), 80, 13) for state in states)
    assert len({tuple(line.plain for line in lines) for lines in pictures}) == len(states)


@pytest.mark.parametrize("name", ["長い名前" * 9 + "{}", "[red]\x1b[2J{}"])
@pytest.mark.parametrize("family", ["ring", "complete"])
@pytest.mark.parametrize("size", [(1, 1), (20, 9), (40, 12), (80, 23)])
def test_awkward_names_and_small_screens_stay_within_the_screen(name, family, size):
    text = screen(progress(family, 6, {(0, 1): "dead"}, name), *size)
    assert all(c.isprintable() or c == "\n" for c in text)


def test_the_layout_outlasts_a_change_of_state():
    screen(progress("star", 9))
    misses = wire_up.cache_info().misses
    screen(dataclasses.replace(progress("star", 9, {(0, 1): "silent"}), detail=""))
    assert wire_up.cache_info().misses == misses


def test_a_tree_method_leaves_links_unused_and_a_forwarded_link_can_recover():
    sim = simulation(X, Y, topology="ring", agents=4, method="relay", delay=0.5)
    run_until(sim, updating(sim))
    assert Counter(links_of(sim).values()) == {("working", 0.33): 3, ("unused", 0.33): 1}
    for forwarded, state in ((("agent-1",), "forwarded"), ((), "working")):
        sim.agents["agent-0"].neighbourhood.forwarded = forwarded
        assert not run_until(sim, lambda state=state: links_of(sim)["01"][0] == state)


def test_a_cut_link_is_dead_and_without_weight_until_it_heals():
    options = {"method": "dgd", "delay": 0.5, "lost_after": 3}
    sim = simulation(X, Y, topology="complete", agents=4, **options)
    run_until(sim, updating(sim))
    whole = links_of(sim)
    assert set(whole.values()) == {("working", 0.25)}
    sim.reaches = lambda *ends: set(ends) != {"agent-0", "agent-1"}
    assert not run_until(sim, lambda: links_of(sim)["01"] == ("dead", 0))
    assert "1 dead" in screen(sim.coordinator.progress())
    sim.reaches = lambda *_: True
    assert not run_until(sim, lambda: links_of(sim) == whole)


def test_the_links_of_a_lost_agent_are_silent_and_dead_once_it_is_dropped():
    options = {"method": "dgd", "delay": 0.5, "lost_after": 3}
    for on_loss, mark, link in (("wait", "X", ("silent", 0.25)), ("drop", "D", ("dead", 0))):
        sim = simulation(X, Y, topology="star", agents=4, on_loss=on_loss, **options)
        run_until(sim, updating(sim))
        sim.kill("agent-3")
        assert not run_until(sim, lambda sim=sim, link=link: links_of(sim)["03"] == link)
        assert f"{mark} agent-3" in screen(sim.coordinator.progress())
    assert links_of(sim)["01"] == ("working", 0.33)


@pytest.mark.parametrize(
    ("names", "labels"), [("abc", ["○ a", "? b", "○ c"]), ("012", ["○ #0", "○ #1", "○ #2"])]
)
def test_before_all_have_joined_the_graph_shows_what_is_known(names, labels):
    spec = make_spec({"agents": 3})
    graph = make_graph("path", 3).renamed(names)
    coordinator = Coordinator(RunSpec(spec.settings, spec.method, graph), 0.0)
    coordinator.receive("session", Hello("b", "key", "", "host", 1), 0.0)
    text = screen(coordinator.progress())
    assert re.search(" ┄+.33┄+ ".join(map(re.escape, labels)), text) and "2 planned" in text


def test_of_1000_agents_only_the_troubled_links_are_sent_and_the_worst_are_listed():
    graph = make_graph("ring", 1000).renamed([f"site-{at}" for at in range(1000)])
    roster = Roster(make_spec({}).settings, graph, dict.fromkeys(graph.names, 9), print, 0.0)
    routing = Routing(roster, print, may_add_links=True)
    hellos = {name: Hello(name, "", "", "", 1) for name in graph.names}
    monitor, layout = (
        LinkMonitor(graph, roster, routing),
        lay_out(graph, graph, hellos, frozenset()),
    )
    report = monitor.report(layout)
    assert (report.links, report.counts) == ((), {"working": 1000})
    assert monitor.report(layout) is report
    for at in range(400):
        roster.members[f"site-{at}"].forwarded = (f"site-{at + 1}",)
    roster.members["site-900"].silent = ("site-901",)
    report = monitor.report(layout)
    assert len(report.links) == MAX_LISTED_LINKS
    assert report.counts == {"working": 599, "forwarded": 400, "silent": 1}
    network = {"nodes": report.nodes, "links": report.links, "link_counts": report.counts}
    text = screen(dataclasses.replace(progress("ring", 1000), **network))
    assert "● site-900 ~~.33~~ ● site-901" in text
    assert f"… and {401 - text.count('.33')} more" in text


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("ending", [None, KeyboardInterrupt, RuntimeError])
def test_the_last_picture_stays_on_the_screen(ending, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    terminal, shown = Terminal(), progress("ring", 4)
    try:
        with live_progress(terminal, full_screen=True) as show:
            show(shown)
            show(dataclasses.replace(shown, status="stopped"))  # too soon for a frame of its own
            if ending:
                raise ending
    except (KeyboardInterrupt, RuntimeError):
        assert ending
    _, left_behind = terminal.getvalue().split("\x1b[?1049l")  # back from the alternate screen
    assert "stopped" in left_behind and "site-3" in left_behind and ".33" in left_behind
