"""A live dispatch on 30 buses follows a day of changing load, in the simulator."""

import gc
import multiprocessing
import sys
from itertools import product
from pathlib import Path

import numpy as np
from scipy.optimize import brentq
from threadpoolctl import threadpool_limits

from anylag.launch.simulated_links import Links
from benchmarks.asynchrony import LINK_SECONDS, grid
from benchmarks.harness import report

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from live_networks import LiveRun, source

FIGURE = Path(__file__).parent.parent / "docs/images/live-day.png"
HOUR, STEPS, SAMPLES = 2.0, 48, 20
"""An hour's simulated seconds, the changes of load in a day, and the looks between two."""
SLOW_BUS, DEAD_BUS, NOON = 6, 7, STEPS // 2
TROUBLES = {"calm": {}, "a slow bus": {"slow": {str(SLOW_BUS): 0.1}}, "a dead bus": {}}


def loads(usual):
    """A low night, a morning and an evening peak, and 2% of noise at each bus."""
    hours = np.arange(STEPS + 1) * 24 / STEPS
    peaks = 0.35 * np.exp(-(((hours - 9) / 3) ** 2)) + 0.5 * np.exp(-(((hours - 18.5) / 3.5) ** 2))
    noise = 1 + 0.02 * np.random.default_rng(0).normal(size=(len(hours), len(usual)))
    return (0.7 + peaks)[:, None] * noise * usual


def optimum(units, demand):
    """Each generator makes what pays at the price, and the price clears the market."""

    def outputs(price):
        return ((price - units.c1) / (2 * units.c2)).clip(units.Pmin, units.Pmax).values

    return outputs(brentq(lambda price: outputs(price).sum() - demand, 0, 1e3, xtol=1e-12))


def follow(trouble, sync):
    """At each look, the generators' outputs and their optimum."""
    tables = grid("case30_as")
    first, *later = loads(tables.buses.Pd.values)
    tables.buses["Pd"] = first
    options = {"topology": tables.graph, "sync": sync, "lost_after": HOUR, "delay": LINK_SECONDS}
    live = LiveRun(tables.dispatch(), Links(), **options, **TROUBLES[trouble])
    live.settle()
    found, right = [], []
    for step, tables.buses["Pd"] in enumerate(later):
        if trouble == "a dead bus" and step == NOON:
            live.sim.kill(str(DEAD_BUS))
        demands = tables.buses.Pd[[int(name) for name in live.running]]
        for bus, problem in tables.dispatch().items():
            if demands.get(bus):
                live.sim.change(str(bus), source(str(bus), problem))
        right += [optimum(tables.generators, demands.sum())] * SAMPLES
        for _ in range(SAMPLES):
            live.wait(24 * HOUR / STEPS / SAMPLES)
            agents = (live.sim.agents[str(bus)] for bus in tables.generators.bus)
            found.append([agent.estimate.local["p"][0] for agent in agents])
    return np.array(found), np.array(right)


def errors(found, right):
    return abs(found - right).sum(axis=1) / right.sum(axis=1)


def day():
    """the generators' distance from each moment's optimum ÷ the load: its mean, median and 95%"""
    gc.freeze()
    cases = list(product(TROUBLES, (False, True)))
    with threadpool_limits(1), multiprocessing.Pool() as pool:
        runs = dict(zip(cases, pool.starmap(follow, cases, chunksize=1), strict=True))
    for (trouble, sync), run in runs.items():
        error = errors(*run)
        figures = error.mean(), *np.quantile(error, [0.5, 0.95])
        report(f"{trouble}, {'--sync' if sync else 'admm'}", "  ".join(f"{f:.2%}" for f in figures))
    draw(runs)


def draw(runs):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 5), layout="constrained")
    hours = np.arange(1, STEPS * SAMPLES + 1) * 24 / (STEPS * SAMPLES)
    panels = figure.subplots(2, len(TROUBLES), sharex=True, sharey="row")
    for trouble, (above, below) in zip(TROUBLES, panels.T, strict=True):
        above.plot(hours, runs[trouble, False][1].sum(axis=1), "0.75", lw=4, label="the load")
        for sync, label, colour in ((True, "admm --sync", "#e08214"), (False, "admm", "#2166ac")):
            found, right = runs[trouble, sync]
            above.plot(hours, found.sum(axis=1), colour, lw=1, label=label)
            each_step = errors(found, right).reshape(STEPS, SAMPLES).mean(axis=1)
            below.stairs(each_step, np.linspace(0, 24, STEPS + 1), baseline=None, color=colour)
        above.set_title(trouble.capitalize())
        below.set(yscale="log", xlabel="Hour", xticks=range(0, 25, 6), xlim=(0, 24))
        below.grid(axis="y", color="0.9")
    panels[0, 0].set_ylabel("Generation, MW")
    panels[1, 0].set_ylabel("Mean error ÷ load")
    panels[0, 0].legend(frameon=False)
    figure.savefig(FIGURE, dpi=100)
