import dataclasses
import io
import itertools
import random

import pytest
from coupled_problems import generators
from live_networks import LiveRun, plant
from rich.cells import cell_len
from rich.console import Console
from simulated import network, run_until

import anylag
from anylag.cli.dashboard import render
from anylag.cli.live import Lines, status_line
from anylag.common.names import check_name
from anylag.coordinator.pace import Pace
from anylag.protocol.watch_messages import AgentProgress, Progress
from anylag.runs.result import TracePoint

HOSTILE = "[red]x\x1b[2J\x9b\u202e\n"


def progress(names, states=None, notice="all is well"):
    agents = tuple(
        AgentProgress(
            name, (states or {}).get(name, "running"), 9, 12_345_678, 4321.0, 0.02, 10**9, 7, 0
        )
        for name in names
    )
    curve = tuple(TracePoint(t, t, 0.5, 10.0**-t, 0.1) for t in range(1, 7))
    return Progress(
        "running", notice, "relay", 6, 1e-8, 0.5, 1e-6, True, 0.1, agents, curve, (notice,), 1
    )


@pytest.mark.parametrize("count", [0, 1, 11, 12, 13, 200, 4096])
def test_the_screen_fits_80_by_24(count):
    lines = render(progress([f"長い名前-{i}" * 4 for i in range(count)]), 80, 24).plain.split("\n")
    assert len(lines) <= 24 and max(map(cell_len, lines)) <= 80
    assert lines[-1] == "all is well"


def test_among_200_agents_the_lost_and_the_slow_come_first():
    states = {"site-150": "lost", "site-77": "straggler"}
    lines = render(progress([f"site-{i}" for i in range(200)], states), 80, 24).plain.split("\n")
    rows = [line.split()[:2] for line in lines if line.startswith("site-")]
    assert rows[:2] == [["site-150", "lost"], ["site-77", "straggler"]]
    assert "1 lost, 1 straggler, 198 running" in lines[0]


@pytest.mark.parametrize("count", [3, 200])
@pytest.mark.parametrize("width", [60, 80, 200])
def test_notices_wrap(width, count):
    notice = "a at tcp://site-1:7001 and d at tcp://site-4:7001 cannot reach each other. " * 2
    shown = progress([f"site-{i}" for i in range(count)], {"site-1": "lost"}, notice)
    lines = render(shown, width, 24).plain.split("\n")
    assert len(lines) <= 24 and max(map(cell_len, lines)) <= width
    words = " ".join(" ".join(lines).split())
    assert words.count(notice.strip()) == 2 and "lost 12,345,678" in words


def test_a_notice_longer_than_the_screen_leaves_room_for_the_agents():
    shown = dataclasses.replace(progress("abc"), notices=("older", "word " * 1000))
    lines = render(shown, 80, 24).plain.split("\n")
    assert len(lines) <= 24 and lines[-1].endswith("…")
    assert {"a", "b", "c"} <= {line.split()[0] for line in lines}


def test_a_stale_screen_says_for_how_long():
    banner, *rest = render(progress("abc"), 80, 24, 7.2).plain.split("\n")
    assert banner == "Stale: the coordinator has not answered for 7 s."
    assert rest == render(progress("abc"), 80, 24).plain.split("\n")


def test_subproblems_show_their_violation_and_costs_their_disagreement():
    sim = network(generators())
    report, coupled = run_until(sim), sim.coordinator.progress()
    for show in (status_line, lambda shown: render(shown, 100, 24).plain):
        assert f"violation {report.violation['power']:.2e}" in show(coupled)
        assert "disagreement 1.00e-01" in show(progress("abc"))


def states(rate_at, typical, seed):
    """Whether an agent with updates at random times lags, at each heartbeat of two minutes."""
    pace, draw, updates, due, lags = Pace(), random.Random(seed), 0, 0.0, []
    for now in (beat / 2 for beat in range(240)):
        while due <= now:
            updates, due = updates + 1, due + draw.uniform(0.5, 1.5) / rate_at(now)
        pace.count(updates, now)
        pace.compare(typical, now, silent=False)
        lags.append(pace.lags)
    return [lags[0], *(b for a, b in itertools.pairwise(lags) if a != b)]


@pytest.mark.parametrize("seed", range(5))
def test_an_agents_state_does_not_flicker(seed):
    assert states(lambda _: 0.3, 0.3, seed) == [False]  # most heartbeats bring no update
    assert states(lambda _: 6.0, 20, seed) == [False, True]  # close to the threshold
    assert states(lambda now: 2 if 30 < now < 60 else 20, 20, seed) == [False, True, False]


def test_names_stay_text_on_a_terminal_and_in_a_pipe():
    shown, screen, piped = (
        progress([HOSTILE], {HOSTILE: "lost"}, HOSTILE),
        io.StringIO(),
        io.StringIO(),
    )
    Console(file=screen, width=120, color_system=None).print(render(shown, 120, 24))
    Lines(piped)(shown)
    for text in (screen.getvalue(), piped.getvalue()):
        assert "[red]x\\x1b[2J" in text
        assert all(c.isprintable() or c == "\n" for c in text)


@pytest.mark.parametrize("name", [HOSTILE, "", " a", "x" * 65])
def test_an_unprintable_name_is_refused_at_the_door(name):
    with pytest.raises(anylag.InputError, match="printable"):
        check_name(name)


def test_a_live_run_shows_each_estimate_and_how_far_they_are_apart():
    plants = {"a": plant(1, 2), "b": plant(3, 6), "c": plant(1, 9, 2)}
    live = LiveRun(plants, topology="path")
    live.settle()
    live.cut("b", "c")
    live.change("c", plant(1, 1, 2))
    live.recover()
    lines = render(live.sim.coordinator.progress(), 80, 24).plain.split("\n")
    assert lines[1] == "live   3 of 3 settled (tol 0.0001)   disagreement 5.00e+00"
    rows = [line.split() for line in lines if "power =" in line]
    assert [(row[0], row[1], row[3]) for row in rows] == [
        ("a", "settled", "1"),
        ("b", "settled", "1"),
        ("c", "settled", "0"),
    ]
    assert [float(row[-1]) for row in rows] == pytest.approx([6, 6, 1], rel=1e-4)
    assert len(lines) <= 24 and max(map(cell_len, lines)) <= 80
    live.sim.start_coordinator()
    assert not live.sim.coordinator.progress().links  # until it knows who is still there
