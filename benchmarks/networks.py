"""Four sites and a coordinator in network namespaces, on slow lines. This needs root."""

import contextlib
import io
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cases import Case, data_file, mnist
from benchmarks.harness import report

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from internet import Internet
from processes import Cluster, read_result

SITES = "abcd"
ROUND_TRIP = 0.1
DEPTH = 2  # of the tree that spans a ring of four


@cache
def problem(name):
    """The case, the sites' table, and the coordinator's options."""
    if name == "MNIST":
        case = mnist()
        table = pd.DataFrame(np.rint(255 * case.X).astype(np.uint8)).rename(columns=str)
        used = np.maximum(case.X.max(axis=0), 1e-9)
        case = case.but("784 columns", X=case.X / used)
        return case, table.assign(label=case.y * 1), ("--scale", "maxabs")
    table = pd.read_csv(data_file("csv/adult.data"), header=None, skipinitialspace=True)
    table = table[(table != "?").all(axis=1)].rename(columns=str)
    rows = pd.get_dummies(table.drop(columns="14")).to_numpy(float)
    return Case(name, rows, table["14"].to_numpy(), ()), table, ()


def run(name, megabits, *, nat=False, method="newton"):
    case, table, options = problem(name)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        internet, cluster = stack.enter_context(Internet()), Cluster(folder)
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        stack.callback(cluster.close)
        line = {"megabits": megabits, "delay_ms": round(250 * ROUND_TRIP)}
        cluster.address = f"tcp://{internet.add_host('hub', **line)}:7000"
        options = "--agents", len(SITES), "--method", method, *options
        programs = [cluster.coordinator(*options, prefix=internet.inside("hub"))]
        for at, site in enumerate(SITES):
            internet.add_host(site, nat=nat, **line)
            table[at :: len(SITES)].to_parquet(file := folder / f"{site}.parquet", index=False)
            flags = "--data", file, *["--outbound-only"] * nat
            programs.append(cluster.agent(site, *flags, prefix=internet.inside(site)))
        assert not any(program.wait(600) for program in programs), programs[0].output
        result = read_result(cluster.out)
        traffic = {host: internet.traffic(host) for host in ("hub", *SITES)}
    assert abs(result["objective"] - case.optimum) <= 1e-8
    assert not any("lost" in note for note in result["notes"])
    return result, traffic


def measure(name, megabits, *, nat=False):
    result, traffic = run(name, megabits, nat=nat)
    reported = {a["name"]: a["bytes_sent"] + a["bytes_received"] for a in result["agents"]}
    most = max(sum(traffic[site]) / reported[site] for site in SITES)
    transfer = max(map(max, traffic.values())) * 8 / (megabits * 1e6)
    least = transfer + result["rounds"] * DEPTH * ROUND_TRIP * (1 + nat)
    seconds = result["solve_seconds"]
    report(
        f"{name}, {megabits} Mbit/s" + ", forwarded" * nat,
        f"{result['rounds']} rounds, {seconds:.1f} s ÷ {least:.1f} s = {seconds / least:.2f}; "
        f"{sum(reported.values()) / 1e6:.2f} MB, at most {most:.2f} times that on a line",
    )


def slow_lines():
    """a 100 ms round trip: the time, over the least that the run's bytes and rounds allow"""
    for name in ("MNIST", "adult.data"):
        for megabits in (10, 2):
            measure(name, megabits)
        measure(name, 10, nat=True)
