"""The memory and CPU of agents that are started as commands of their own. Linux only."""

import contextlib
import re
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

from benchmarks.cases import COVERTYPE, MNIST, covertype, data_file, mnist
from benchmarks.harness import ANYLAG, report


@contextlib.contextmanager
def running(files, *options):
    """Yields the coordinator's process and the agents'."""
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:

        def start(*words, **keywords):
            process = psutil.Popen([ANYLAG, *map(str, words)], text=True, **keywords)
            stack.callback(_end, process)
            return process

        place = "--bind", "tcp://127.0.0.1", "--out", name, "--agents", len(files)
        coordinator = start(
            "coordinator",
            "start",
            *place,
            *options,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
        )
        address = re.search(r"tcp://[\d.]+:\d+", coordinator.stderr.readline())[0]
        join = "agent", "start", "--coordinator", address, "--token-file", f"{name}/join.token"
        agents = [
            start(
                *join,
                "--name",
                at,
                "--data",
                file,
                "--state",
                f"{name}/{at}",
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            for at, file in enumerate(files)
        ]
        yield coordinator, agents


def _end(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        process.kill()
    process.wait()


def peaks(files, *options):
    """Each agent's peak in MB, over a whole run: the kernel's own mark, read until it ends."""
    with running(files, *options) as (coordinator, agents):
        marks = dict.fromkeys(agents, 0.0)
        while live := [agent for agent in agents if agent.poll() is None]:
            for agent in live:
                with contextlib.suppress(OSError, TypeError):  # it has just ended
                    status = Path(f"/proc/{agent.pid}/status").read_text()
                    marks[agent] = int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024 / 1e6
            time.sleep(0.005)
        assert coordinator.wait() == 0
        return list(marks.values())


def peak_memory():
    """an agent's peak resident memory ÷ (1.5 × its shard as stored + 250 MB)"""
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name:
        eighth, floats, wide = (
            Path(name, file) for file in ("eighth.csv", "floats.npz", "wide.svm")
        )
        pd.DataFrame(np.column_stack(covertype().data)[::8]).to_csv(
            eighth, header=False, index=False
        )
        pixels = np.rint(mnist().X[::8] * 255).astype(np.uint8)
        np.savez(images := Path(name, "images.npz"), X=pixels, y=mnist().y[::8] + 1)
        np.savez(floats, X=rng.normal(size=(500_000, 100)), y=rng.integers(1, 3, 500_000))
        sparse = scipy.sparse.random_array((100_000, 10**6), density=2e-5, rng=rng, format="csr")
        dump_svmlight_file(sparse, rng.integers(1, 3, 100_000), str(wide), zero_based=False)
        for title, file, stored in (
            ("an eighth of Covertype", eighth, 72_627 * 54 * 2),
            ("an eighth of MNIST", images, 7_500 * 784),
            ("all of Covertype", data_file(COVERTYPE), 581_012 * 54 * 2),
            ("all of MNIST", data_file(MNIST), 60_000 * 784),
            ("500,000 × 100 floats", floats, 500_000 * 100 * 8),
            ("100,000 × 1,000,000, sparse", wide, sparse.nnz * 12),
        ):
            # On a path of three, the root has two children, as in most trees.
            marks = peaks([file] * 3, "--positive", 2, "--topology", "path")
            allowed = 1.5 * stored / 1e6 + 250
            figures = f"{marks[0]:.0f} MB, and the root {marks[1]:.0f} MB ÷ {allowed:.0f} MB"
            report(title, f"{figures} = {max(marks) / allowed:.2f}")
    _many_levels()


def _many_levels():
    rng, rows = np.random.default_rng(0), 100_000
    x, level = rng.normal(size=rows), rng.integers(1_000, size=rows)
    times = rng.exponential(np.exp(-0.3 * x - rng.normal(0, 0.3, 1_000)[level]))
    table = pd.DataFrame({"time": times, "died": 1 * (rng.random(rows) < 0.7), "x": x})
    with tempfile.TemporaryDirectory() as name:
        file = Path(name, "levels.csv")
        table.assign(g=[f"g{at}" for at in level]).to_csv(file, index=False)
        for loss, *options in (
            ("logistic", "--formula", "died ~ x + g"),
            ("cox", "--formula", "time ~ x + g", "--event", "died"),
        ):
            [peak] = peaks([file], "--loss", loss, *options)
            report(f"100,000 rows with 1,000 levels, {loss}, one agent", f"{peak:.0f} MB")


def wide_parquet():
    """an agent's peak memory on a wide Parquet file ÷ (1.5 × its shard as stored + 250 MB)"""
    rng = np.random.default_rng(0)
    for title, make in (
        ("MNIST, as 784 columns of int64", lambda: np.rint(mnist().X * 255).astype(np.int64)),
        ("20,000 × 2,000 floats", lambda: rng.normal(size=(20_000, 2_000))),
        ("100,000 × 500 floats", lambda: rng.normal(size=(100_000, 500))),
        ("1,000 × 10,000 floats", lambda: rng.normal(size=(1_000, 10_000))),
    ):
        with tempfile.TemporaryDirectory() as name:
            frame, file = pd.DataFrame(X := make()).add_prefix("x"), Path(name, "wide.parquet")
            frame.assign(y=rng.integers(0, 2, len(X))).to_parquet(file)
            allowed = 1.5 * X.size * (8 if X.dtype.kind == "f" else 1) / 1e6 + 250
            # On a path of three, the root has two children, as in most trees.
            leaf, root, _ = peaks([file] * 3, "--topology", "path", "--l2", 0.1)
            figures = f"{leaf:.0f} MB, and the root {root:.0f} MB ÷ {allowed:.0f} MB"
            report(title, f"{figures} = {max(leaf, root) / allowed:.2f}")


def beside_a_frozen_neighbour():
    """an agent's memory and CPU over 60 s, from 15 s after its neighbour is frozen"""
    for method, file, positive in (
        ("newton", MNIST, "5,6,7,8,9"),
        ("atc", "libsvm/heart_scale", "1"),
    ):
        options = "--method", method, "--positive", positive, "--delay", 0.3 * (method == "newton")
        with running([data_file(file)] * 3, *options) as (coordinator, agents):
            assert any("objective" in line for line in coordinator.stderr)
            agents[2].suspend()
            time.sleep(15)
            watched, samples = agents[0], []
            watched.cpu_percent()
            for _ in range(60):
                samples.append(watched.memory_info().rss / 1e6)
                time.sleep(1)
            memory = f"{samples[0]:.1f} MB to {samples[-1]:.1f} MB (at most {max(samples):.1f})"
            report(
                f"{method}, {Path(file).name}", f"{memory}; {watched.cpu_percent():.1f}% of a core"
            )
