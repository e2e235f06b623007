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

from benchmarks.harness import ANYLAG, COVERTYPE, MNIST, covertype, data_file, mnist, report

ENDLESS = "--tol", "1e-300"


@contextlib.contextmanager
def running(files, *options):
    """Yields the agents' processes, once the coordinator has evaluated an iterate."""
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:

        def start(*words, **keywords):
            process = psutil.Popen([ANYLAG, *map(str, words)], text=True, **keywords)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        place = "--bind", "tcp://127.0.0.1", "--out", name, "--agents", len(files)
        coordinator = start(
            "coordinator", "start", *place, *ENDLESS, *options, stderr=subprocess.PIPE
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
                stderr=subprocess.DEVNULL,
            )
            for at, file in enumerate(files)
        ]
        assert any("objective" in line for line in coordinator.stderr)
        yield agents


def peak_megabytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024 / 1e6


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
            with running([file, file], "--positive", 2) as agents:
                time.sleep(4)
                peak, allowed = max(map(peak_megabytes, agents)), 1.5 * stored / 1e6 + 250
            report(title, f"{peak:.0f} MB ÷ {allowed:.0f} MB = {peak / allowed:.2f}")


def beside_a_frozen_neighbour():
    """an agent's memory and CPU over 60 s, from 15 s after its neighbour is frozen"""
    for method, file, positive in (
        ("relay", MNIST, "5,6,7,8,9"),
        ("atc", "libsvm/heart_scale", "1"),
    ):
        with running([data_file(file)] * 3, "--method", method, "--positive", positive) as agents:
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
