"""More rows, and more agents."""

import dataclasses
import statistics
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import expit

import anylag
from benchmarks.cases import Case, covertype
from benchmarks.footprint import peaks
from benchmarks.harness import compare, in_turns, most_updates, report, spread


def rows():
    """ten copies of Covertype ÷ one"""
    case = covertype()
    narrow, labels = case.data[0].astype(np.int16), case.data[1]
    tenfold = dataclasses.replace(case, data=(np.tile(narrow, (10, 1)), np.tile(labels, 10)))
    runs = in_turns(tenfold.solve, case.solve)
    compare("solve_seconds", *([result.solve_seconds for result in results] for results in runs))

    def peak(X, y):
        with tempfile.TemporaryDirectory() as name:
            np.savez(file := Path(name, "shard.npz"), X=X[::8].astype(np.int16), y=y[::8])
            return max(peaks([file, file], "--positive", 2))

    compare(
        "peak of an agent with an eighth",
        *in_turns(*(partial(peak, *c.data) for c in (tenfold, case))),
        "MB",
    )


def agent_processes():
    """Covertype on the exponential graph"""
    counts = 2, 4, 8, 16, 32, 64
    solves = (partial(covertype().solve, agents=count, topology="exponential") for count in counts)
    for count, results in zip(counts, in_turns(*solves), strict=True):
        updates = statistics.median(map(most_updates, results))
        report(f"{count} agents", f"{spread([r.solve_seconds for r in results])}, {updates} jobs")


def simulator():
    """newton on a random graph of mean degree 4, with 20,000 rows of 10 features"""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 10))
    y = rng.random(len(X)) < expit(X @ rng.normal(size=10) / 2)
    case = Case("synthetic", X, y, (X, y), {"transport": "sim", "topology": "random"})
    for count in (10, 30, 100, 300, 1000):
        costs, updates, traffic = [], [], []
        for seed in range(5):
            started = time.process_time()
            result = anylag.solve(X, y, agents=count, seed=seed, **case.options)
            total = sum(agent.updates for agent in result.agents)
            costs.append(1e6 * (time.process_time() - started) / total)
            updates.append(total / count)
            traffic.append(sum(agent.bytes_sent for agent in result.agents) / count / 1e3)
            assert result.status == "converged" and case.is_accurate(result.coef, result.intercept)
        each = f"{spread(updates, 'jobs')} and {spread(traffic, 'kB')} each"
        report(f"{count:,} agents", f"{each}; {spread(costs, 'µs')} for each job")
