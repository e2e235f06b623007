"""Data sets read without anylag, the accuracy check, and timing in turns."""

import gzip
import os
import statistics
import sys
import time
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from sklearn.linear_model import LogisticRegression

import anylag

L2, ACCURACY, REPEATS = 1e-3, 1e-8, 5
ANYLAG = str(Path(sys.executable).with_name("anylag"))
COVERTYPE, MNIST = "covtype/covtype.data.gz", "mnist/train-images-idx3-ubyte.gz"


def data_file(name):
    if "ANYLAG_DATA" not in os.environ:
        sys.exit("Set ANYLAG_DATA to the folder of public data sets: see docs/development.md.")
    return Path(os.environ["ANYLAG_DATA"], name).resolve()


@dataclass
class Case:
    """One problem: as scikit-learn takes it (X, y), and as anylag does (data, options)."""

    name: str
    X: np.ndarray
    y: np.ndarray
    data: tuple
    options: dict
    divisor: np.ndarray | float = 1.0
    intercept: bool = False

    def peer(self, solver, tol):
        strength = 1 / (L2 * len(self.y))
        return LogisticRegression(
            C=strength, fit_intercept=self.intercept, solver=solver, tol=tol, max_iter=5000
        )

    def objective(self, coef, intercept):
        margins = self.X @ np.atleast_2d(coef).T + intercept
        if margins.shape[1] == 1:
            margins = np.hstack([0 * margins, margins])
        own = margins[np.arange(len(self.y)), np.unique(self.y, return_inverse=True)[1]]
        return np.mean(logsumexp(margins, axis=1) - own) + L2 / 2 * np.sum(coef**2)

    @cached_property
    def optimum(self):
        solver = "newton-cg" if len(set(self.y)) > 2 else "newton-cholesky"
        model = self.peer(solver, 1e-10).fit(self.X, self.y)
        return self.objective(model.coef_, model.intercept_)

    def is_accurate(self, coef, intercept):
        return self.objective(coef, intercept) - self.optimum <= ACCURACY

    def solve(self, **options):
        """anylag's result, with 8 agents on the paper's graph, once its model is checked."""
        options = {"topology": "paper", "intercept": self.intercept} | self.options | options
        result = anylag.solve(*self.data, **options)
        assert result.status == "converged", result.message
        assert self.is_accurate(result.coef * self.divisor, result.intercept), self.name
        return result


@cache
def covertype():
    table = pd.read_csv(data_file(COVERTYPE), header=None).to_numpy()
    rows, largest = np.ascontiguousarray(table[:, :-1]), np.abs(table[:, :-1]).max(axis=0)
    options = {"positive": 2, "scale": "maxabs"}
    return Case(
        "Covertype", rows / largest, table[:, -1] == 2, (rows, table[:, -1]), options, largest
    )


@cache
def mnist(all_classes=False):
    def read(name, offset):
        return np.frombuffer(gzip.decompress(data_file(name).read_bytes()), np.uint8, offset=offset)

    pixels = read(MNIST, 16).reshape(-1, 784) / 255
    digits = read("mnist/train-labels-idx1-ubyte.gz", 8)
    if all_classes:
        return Case("MNIST, ten classes", pixels, digits, (data_file(MNIST),), {}, intercept=True)
    return Case("MNIST", pixels, digits > 4, (data_file(MNIST),), {"positive": "5,6,7,8,9"})


def timed(function, *arguments):
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def in_turns(*measures, repeats=REPEATS):
    """A list of samples for each measure. Taking turns spreads the machine's noise over all."""
    return list(zip(*([measure() for measure in measures] for _ in range(repeats)), strict=True))


def spread(samples, unit="s"):
    form = ",.0f" if min(samples) >= 100 else ".3g"
    middle, low, high = statistics.median(samples), min(samples), max(samples)
    return f"{middle:{form}} {unit} ({low:{form}}–{high:{form}})"


def report(title, text):
    print(f"  {title:<44} {text}", flush=True)


def compare(title, first, second, unit="s"):
    ratio = statistics.median(first) / statistics.median(second)
    report(title, f"{spread(first, unit)} ÷ {spread(second, unit)} = {ratio:.2f}")


def most_updates(result):
    return max(agent.updates for agent in result.agents)
