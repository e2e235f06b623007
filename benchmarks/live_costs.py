"""What a live run costs: the rounds of a change, an idle agent's CPU, and memory over time."""

import asyncio
import contextlib
import gc
import statistics
import sys
import tempfile
import time
from itertools import count
from pathlib import Path

import cvxpy as cp
import numpy as np
import psutil

import anylag
from benchmarks.asynchrony import LeastSquares
from benchmarks.harness import report

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from live_networks import LiveRun, ProxPull, plant
from processes import Cluster

NAMES, SEEDS = "abcdefgh", 10
JOINS, LOOKS = 1_000, 10
CHANGES_BY_AGENT = 4, 32, 32, 32
"""Between two joins. The first agent has a CVXPY Parameter, and the others get new costs."""
IDLE_SECONDS = 30.0


def least_squares(rng):
    rows, labels = rng.normal(size=(2, 5)), 3 * rng.normal(size=2)
    return lambda change: LeastSquares(rows, labels * (1 + change))


def dispatch(rng):
    slope, demand = rng.uniform(0.5, 3), rng.uniform(2, 8)
    return lambda change: plant(slope, demand * (1 + change), 12.0)


def changes():
    """the rounds to settle after a change at one agent of a ring of 8 ÷ those of the first solve"""
    sizes = 1.0, 0.01, 0.001
    for make in (least_squares, dispatch):
        rounds = []
        for seed in range(SEEDS):
            rng = np.random.default_rng(seed)
            parts = {name: make(rng) for name in NAMES}
            live = LiveRun({name: part(0.0) for name, part in parts.items()}, topology="ring")
            live.settle()
            counts = [0, np.median(live.updates)]
            for name, size in zip("adf", sizes, strict=True):
                assert live.change(name, parts[name](size)) is None
                live.settle()
                counts.append(np.median(live.updates))
            rounds.append(np.diff(counts))
        first, *later = np.transpose(rounds)
        cells = (
            f"by {size:.1%}: {np.median(ratios):.2f} ({ratios.min():.2f}–{ratios.max():.2f})"
            for size, ratios in zip(sizes, later / first, strict=True)
        )
        report(f"{make.__name__}, first {np.median(first):.0f} rounds", "  ".join(cells))


def idle():
    """the share of a core that a process of a settled ring of 8 uses: the median, and the most"""

    def shares(programs):
        before = [sum(program.cpu_times()[:2]) for program in programs]
        time.sleep(IDLE_SECONDS)
        after = [sum(program.cpu_times()[:2]) for program in programs]
        return np.subtract(after, before) / IDLE_SECONDS

    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        cluster = Cluster(Path(folder))
        stack.callback(lambda: [(p.kill(), p.exit_code()) for p in cluster.programs])
        options = "--live", "--agents", len(NAMES), "--topology", "ring", "--loss", "squared"
        coordinator, rng = cluster.coordinator(*options), np.random.default_rng(0)
        for name in NAMES:
            np.savetxt(Path(folder, f"{name}.csv"), rng.normal(size=(50, 4)), delimiter=",")
        agents = [cluster.agent(name) for name in NAMES]
        cluster.progress(lambda now: sum(e.settled for e in now.live.estimates) == len(NAMES))
        time.sleep(3)
        *used, its_own = shares([*agents, coordinator])
        report("an agent", f"{statistics.median(used):.2%}, {max(used):.2%}")
        report("the coordinator", f"{its_own:.2%}")
        coordinator.kill()
        used = shares(agents)
        report("an agent with no coordinator", f"{statistics.median(used):.2%}, {max(used):.2%}")


def soak():
    """one process with a coordinator and 4 agents, through 100,000 changes and 1,000 joins"""
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(_soak(Path(folder)))


async def _soak(folder):
    rng, process, visitors = np.random.default_rng(0), psutil.Process(), count()
    x, target = cp.Variable(1), cp.Parameter(value=0.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) / 2))
    with_parameter = anylag.Subproblem(problem, shared={"x": x})

    def draw(name):
        target.value = rng.normal(5, 1) if name == "a" else target.value
        return with_parameter if name == "a" else ProxPull(rng.normal(5, 1))

    async def change(agent, times):
        for _ in range(times):
            await agent.update(draw(agent.name))

    async with contextlib.AsyncExitStack() as stack:
        coordinator = anylag.Coordinator(live=True, topology="ring", out=folder / "run")
        await stack.enter_async_context(coordinator)
        access = {"coordinator": coordinator.address, "token_file": coordinator.token_file}
        agents = [anylag.Agent(name, draw(name), state=folder / name, **access) for name in "abcd"]
        for agent in agents:
            await stack.enter_async_context(agent)
        started = time.monotonic()
        for joins in range(JOINS // LOOKS, JOINS + 1, JOINS // LOOKS):
            for _ in range(JOINS // LOOKS):
                async with anylag.Agent(f"v{next(visitors)}", draw(""), **access) as visitor:
                    await asyncio.gather(*map(change, agents, CHANGES_BY_AGENT))
                    await visitor.settled()
            await agents[0].settled()
            await asyncio.sleep(3)  # spare connections close
            gc.collect()
            stored = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
            report(
                f"{joins * sum(CHANGES_BY_AGENT):,} changes, {joins:,} joins",
                f"{process.memory_info().rss / 1e6:.1f} MB, {len(gc.get_objects()):,} objects, "
                f"{process.num_fds()} files, {process.num_threads()} threads, "
                f"{stored:,} bytes stored, {time.monotonic() - started:.0f} s",
            )
