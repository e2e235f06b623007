"""The simulator's speed, and that of the commands that rest on it."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.datasets import make_classification

import anylag
from anylag.topologies.families import make_graph
from benchmarks.harness import ANYLAG, compare, in_turns, report, spread, timed

SIZE, STEP, SECONDS = 10, 1e-4, 2.0


@dataclass
class Quadratic:
    curvature: np.ndarray
    pull: np.ndarray
    smoothness: float
    dimension: int = SIZE

    def value(self, x):
        return x @ self.curvature @ x / 2 - self.pull @ x

    def gradient(self, x):
        return self.curvature @ x - self.pull


def simulator_rate():
    """dgd's simulated updates for each second of CPU ÷ decent-bench's, both keeping each iterate"""
    rng = np.random.default_rng(0)
    hessians = [rows.T @ rows / len(rows) for rows in rng.normal(size=(8, 20, SIZE))]
    costs = [Quadratic(h, rng.normal(size=SIZE), np.linalg.norm(h, 2)) for h in hessians]
    options = {"method": "dgd", "topology": "paper", "step": STEP, "max_seconds": SECONDS}
    solve = partial(anylag.solve, costs, transport="sim", record=True, **options)

    def ours(sync):
        began = time.process_time()
        result = solve(sync=sync)
        return sum(agent.updates for agent in result.agents) / (time.process_time() - began)

    # It needs Python 3.13.
    python = os.environ.get("DECENT_BENCH_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import decent_bench"], capture_output=True).returncode:
        report("decent-bench", "is not installed; set DECENT_BENCH_PYTHON")
        for sync in (False, True):
            report(f"sync={sync}", spread(*in_turns(partial(ours, sync)), "/s"))
        return
    rounds, lockstep = 1000, solve(sync=True).history
    expected = [x for *_, x in sorted((s.agent, s.x) for s in lockstep if s.updates == rounds)]
    with tempfile.TemporaryDirectory() as folder:
        problem = {"hessians": hessians, "pulls": [cost.pull for cost in costs], "step": STEP}
        edges = make_graph("paper").edges
        np.savez(file := Path(folder, "problem.npz"), edges=edges, rounds=rounds, **problem)

        def theirs():
            script = Path(__file__).with_name("decent_bench_run.py")
            done = json.loads(subprocess.check_output([python, script, file]).splitlines()[-1])
            assert np.allclose(done["x"], expected, rtol=1e-9)
            return rounds * len(costs) / done["seconds"]

        apart, in_step, peer = in_turns(partial(ours, False), partial(ours, True), theirs)
    compare("dgd", apart, peer, "/s")
    compare("dgd --sync", in_step, peer, "/s")


def commands():
    """seconds for a comparison of 180 runs, and for the paper's claim"""
    X, y = make_classification(400, 10, n_redundant=0, random_state=0)
    methods = "admm", "relay", "dgd", "atc", "pg-extra", "gradient-tracking"
    axes = {"methods": methods, "topologies": ("ring", "star", "complete"), "seeds": 10}
    run = partial(anylag.compare, X, y, agents=8, l2=0.1, progress=False, **axes)
    with tempfile.TemporaryDirectory() as folder:
        claim = partial(
            subprocess.run, [ANYLAG, "claim"], cwd=folder, capture_output=True, check=True
        )
        times = in_turns(partial(timed, run), partial(timed, claim), repeats=3)
    for title, seconds in zip(("compare", "claim"), times, strict=True):
        report(title, spread(seconds))
