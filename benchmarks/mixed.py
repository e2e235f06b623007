"""Mixed models beside R's on the pooled rows, and how they grow with rows and groups."""

import subprocess
import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

import anylag
from benchmarks.cases import data_file
from benchmarks.harness import compare, in_turns, report, timed

FORMULA = "ID14 ~ RXASP + AGE + SEX + RCONSC + (1 | HOSPNUM)"
_IN_R = """
suppressMessages(library({package})); rows <- read.csv("{path}")
seconds <- system.time(fit <- {function}({formula}, rows, family = binomial))[["elapsed"]]
cat(seconds, format(-2 * logLik(fit)[1], digits = 12))
"""
_PEERS = {"glmmTMB": "glmmTMB", "lme4": "glmer"}


def stroke_trial():
    """the stroke trial with an intercept for each of 466 hospitals, 8 agents ÷ R"""
    path = data_file("sites/ist.csv.gz")
    rows = pd.read_csv(path, usecols=["ID14", "RXASP", "AGE", "SEX", "RCONSC", "HOSPNUM"])
    found = {}

    def ours():
        started = time.perf_counter()
        found["anylag"] = anylag.solve(rows, formula=FORMULA, agents=8)
        return time.perf_counter() - started, found["anylag"].solve_seconds

    def theirs(package):
        code = _IN_R.format(package=package, function=_PEERS[package], path=path, formula=FORMULA)
        done = subprocess.run(["Rscript", "-e", code], check=True, capture_output=True)
        seconds, found[package] = map(float, done.stdout.split())
        return seconds

    ours()
    pairs, *peers = in_turns(ours, *(partial(theirs, package) for package in _PEERS))
    calls, solves = zip(*pairs, strict=True)
    for package, seconds in zip(_PEERS, peers, strict=True):
        compare(f"{package}: solve_seconds", solves, seconds)
        compare(f"{package}: the whole call", calls, seconds)
        above = found[package] - found["anylag"].inference.deviance
        report("", f"its deviance is {above:.2g} above; {found['anylag'].rounds} rounds")


def visits(people, is_linear):
    rng, person = np.random.default_rng(0), np.repeat(np.arange(people), 10)
    time, x = rng.uniform(0, 3, len(person)), rng.normal(size=(len(person), 4))
    level, slope = (rng.normal(0, size, people)[person] for size in (0.8, 0.4))
    margins = level + (0.3 + slope) * time + x @ [0.5, -0.5, 0.2, 0] - 0.5
    y = rng.normal(margins) if is_linear else 1 * (rng.logistic(margins) > 0)
    return pd.DataFrame(x).add_prefix("x").assign(y=y, time=time, id=person)


def growth():
    """a random slope on 1,000,000 rows in 100,000 groups ÷ on a tenth of both, 8 agents"""
    for loss in ("squared", "logistic"):
        tables = [visits(people, loss == "squared") for people in (100_000, 10_000)]
        options = {"formula": "y ~ time + x0 + x1 + x2 + x3 + (time | id)", "loss": loss}
        fits = [partial(anylag.solve, t, agents=8, transport="sim", **options) for t in tables]
        peaks = []
        for fit in fits:
            tracemalloc.start()
            rounds = fit().rounds
            peaks.append([tracemalloc.get_traced_memory()[1] / 1e6])
            tracemalloc.stop()
            report(loss, f"{rounds} rounds")
        compare("time", *in_turns(*(partial(timed, fit) for fit in fits), repeats=3))
        compare("peak of allocated memory", *peaks, unit="MB")
