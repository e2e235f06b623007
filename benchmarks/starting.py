"""Whole commands whose fit is short, so that starting is most of their time."""

import itertools
import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import scipy.sparse

import anylag
from anylag.models.kernels import is_habit
from anylag.models.linear.design import kind_of
from benchmarks.cases import data_file
from benchmarks.harness import ANYLAG, compare, in_turns, timed

FORMULA = "ID14 ~ RXASP + AGE + SEX + RCONSC"
PEER_SCRIPT = """
import sys, pandas, statsmodels.formula.api as smf
fit = smf.logit(sys.argv[2], pandas.read_csv(sys.argv[1])).fit()
print(fit.summary(), fit.params["AGE"], sep="\\n")
"""
_REPEATS = 11
run = partial(subprocess.run, check=True, capture_output=True)


def form_habits():
    """Mid-sized problems then have the kernels, as on a host that fits them often."""
    kinds = np.uint8, np.int8, np.uint16, np.int16, np.int32, np.float32, np.float64
    for layout, dtype in itertools.product((np.asarray, scipy.sparse.csr_array), kinds):
        kind = kind_of(layout(np.ones((1, 1), dtype)))
        any(is_habit(kind) for _ in range(100))


def stroke_trial():
    """file to printed table ÷ a script with pandas and statsmodels"""
    path = data_file("sites/ist.csv.gz")
    with tempfile.TemporaryDirectory() as out:
        ours = [ANYLAG, "run", path, "--formula", FORMULA, "--overwrite", "--out", out]
        theirs = [sys.executable, "-c", PEER_SCRIPT, path, FORMULA]
        run(ours)
        result = anylag.load(out)
        age = dict(zip(result.features, result.coef, strict=True))["AGE"]
        assert abs(age - float(run(theirs).stdout.split()[-1])) < 1e-7
        turns = (partial(timed, run, command) for command in (ours, theirs))
        compare("The stroke trial", *in_turns(*turns, repeats=_REPEATS))


def new_host():
    """the command with an empty cache of kernels ÷ the next one"""
    path = data_file("csv/adult.data")

    def first_and_next():
        with tempfile.TemporaryDirectory() as name:
            words = [
                ANYLAG,
                "run",
                path,
                "--missing",
                "fill",
                "--overwrite",
                "--out",
                f"{name}/run",
            ]
            on_host = partial(run, words, env=os.environ | {"NUMBA_CACHE_DIR": name})
            return timed(on_host), timed(on_host)

    compare("adult.data", *zip(*(first_and_next() for _ in range(_REPEATS)), strict=True))
