"""What admm gains by not waiting: its time with --sync, over its time without."""

import gc
import itertools
import multiprocessing
import statistics
import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np

import anylag
from benchmarks.cases import data_file
from benchmarks.harness import report

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from grids import Grid

SEEDS, SOCKET_SEEDS = 10, 3
LINK_SECONDS = 0.01
TROUBLES = {
    "calm": lambda slow_agent: {},
    "stalls": lambda slow_agent: {"stall_chance": 0.05, "stall_seconds": 0.2},
    "Pareto": lambda slow_agent: {"delay_tail": 1.5},
    "one slow": lambda slow_agent: {"slow": {slow_agent: 0.1}},
}


class Race(NamedTuple):
    gain: float
    """The time with --sync, over the time without."""
    rounds: float
    """Of --sync."""
    work: float
    """The updates without --sync, over those with it."""


class LeastSquares:
    def __init__(self, rows, labels):
        self.rows, self.labels, self.dimension = rows, labels, rows.shape[1]

    def value(self, x):
        return np.sum((self.rows @ x - self.labels) ** 2) / 2

    def prox(self, v, t):
        matrix = self.rows.T @ self.rows + np.eye(self.dimension) / t
        return np.linalg.solve(matrix, self.rows.T @ self.labels + v / t)


class DistanceInBox:
    def __init__(self, point, low, high):
        self.point, self.low, self.high, self.dimension = point, low, high, len(point)

    def value(self, x):
        return abs(x - self.point).sum()

    def prox(self, v, t):
        return np.clip(v - np.clip(v - self.point, -t, t), self.low, self.high)


def grid(case):
    return Grid.read(data_file(""), case)


def dispatch(case, unit=1.0):
    tables = grid(case)
    return tables.dispatch(unit), tables.graph


def areas(case, unit):
    return grid(case).power_flow_by_areas(unit=unit), None


def least_squares(rng, graph):
    truth = rng.normal(size=5)
    rows = {bus: rng.normal(size=(2, 5)) for bus in graph}
    return {bus: LeastSquares(A, A @ truth + rng.normal(size=2)) for bus, A in rows.items()}, graph


def distances(rng):
    sides = rng.uniform(0.5, 5, (15, 2, 3))
    costs = (DistanceInBox(3 * rng.normal(size=3), -low, high) for low, high in sides)
    return dict(enumerate(costs)), nx.cycle_graph(15)


PROBLEMS = {
    "dispatch, 30 buses": lambda rng: dispatch("case30_as"),
    "least squares, 30 agents": lambda rng: least_squares(rng, grid("case30_as").graph),
    "l1 distances, ring of 15": distances,
    "dispatch, 73 buses": lambda rng: dispatch("case73_ieee_rts"),
}
FEW_AGENTS = {
    "power flow, case 30": lambda rng: areas("case30_as", 1),
    "power flow, case 73": lambda rng: areas("case73_ieee_rts", 1),
    "power flow, case 118": lambda rng: areas("case118_ieee", 1),
}
SMALL = {"least squares, ring of 6": lambda rng: least_squares(rng, nx.cycle_graph(6))}


def solved(agents, graph, **options):
    result = anylag.solve(agents, topology=graph, **options)
    assert result.status == "converged", result.message
    return result


def rounds(result):
    return statistics.median(agent.updates for agent in result.agents)


def race(problem, trouble, seed, transport):
    """The seed also picks the slow agent."""
    rng = np.random.default_rng(seed)
    agents, graph = (PROBLEMS | FEW_AGENTS | SMALL)[problem](rng)
    options = TROUBLES[trouble](str(rng.choice(list(agents))))
    options |= {"delay": LINK_SECONDS, "seed": seed, "transport": transport}
    waiting, free = (solved(agents, graph, sync=sync, **options) for sync in (True, False))
    gain = waiting.solve_seconds / free.solve_seconds
    return Race(gain, rounds(waiting), rounds(free) / rounds(waiting))


def table(problems, seeds, transport, starmap=itertools.starmap):
    pooled = {trouble: [] for trouble in TROUBLES}
    for problem in problems:
        cells = []
        for trouble, races in pooled.items():
            races += starmap(race, [(problem, trouble, seed, transport) for seed in range(seeds)])
            gains = [each.gain for each in races[-seeds:]]
            span = f"({min(gains):.2f}–{max(gains):.2f})"
            cells.append(f"{trouble} {statistics.median(gains):.2f} {span}")
        count = statistics.median(each.rounds for each in pooled["calm"][-seeds:])
        report(f"{problem}, {count:.0f} rounds", "  ".join(cells))
    for title, field in (("the median of all", "gain"), ("its updates ÷ those of --sync", "work")):
        cells = (
            f"{trouble} {statistics.median(getattr(each, field) for each in races):.2f}"
            for trouble, races in pooled.items()
        )
        report(title, "  ".join(cells))


def simulated():
    """admm with --sync ÷ without, in simulated time: the median of 10 seeds, and the range."""
    gc.freeze()  # or each collection would walk every library
    with multiprocessing.Pool() as pool:
        for problems in (PROBLEMS, FEW_AGENTS):
            table(problems, SEEDS, "sim", partial(pool.starmap, chunksize=1))


def over_sockets():
    """The same over ZeroMQ, with a process for each agent, for 3 seeds."""
    table(PROBLEMS, SOCKET_SEEDS, "zmq")


def on_spare_cores():
    """The same over ZeroMQ and then simulated, with so few agents that the cores keep up."""
    for transport in ("zmq", "sim"):
        table(SMALL, SOCKET_SEEDS, transport)


def units():
    """admm's rounds with costs 1,000 times smaller, as they are, and 1,000 times larger"""
    for title, make in {
        "dispatch, 30 buses": lambda unit: dispatch("case30_as", unit),
        "power flow, case 30": lambda unit: areas("case30_as", unit),
        "power flow, case 73": lambda unit: areas("case73_ieee_rts", unit),
        "power flow, case 118": lambda unit: areas("case118_ieee", unit),
    }.items():
        options = {"transport": "sim", "delay": LINK_SECONDS}
        counts = [rounds(solved(*make(unit), **options)) for unit in (1e-3, 1, 1e3)]
        report(title, ", ".join(f"{count:.0f}" for count in counts))
