"""Time to a verified answer, against other solvers on the pooled rows."""

import itertools
import math
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse

import anylag
from benchmarks import cases
from benchmarks.cases import ACCURACY, COVERTYPE, covertype, data_file, mnist, reuters
from benchmarks.harness import (
    ANYLAG,
    REPEATS,
    compare,
    in_turns,
    most_updates,
    report,
    spread,
    timed,
)

PEER_SCRIPT = """
import sys, numpy, pandas
from sklearn.linear_model import LogisticRegression
table = pandas.read_csv(sys.argv[1], header=None).to_numpy()
largest = abs(table[:, :-1]).max(axis=0)
model = LogisticRegression(C=1e3 / len(table), solver="{}", tol={})
model.fit(table[:, :-1] / largest, table[:, -1] == 2)
numpy.save(sys.argv[2], numpy.append(model.coef_[0], model.intercept_))
"""
_LONG_SECONDS = 5.0
_DENSE_BYTES = 1e9


def layouts_of(case):
    """Dense rows, unless they would take gigabytes, and sparse ones."""
    sparse = scipy.sparse.csr_matrix(case.X)
    if 8 * math.prod(case.X.shape) > _DENSE_BYTES:
        return {"CSR": sparse} | ({"CSC": sparse.tocsc()} if case.l1 else {})
    return {"dense": case.X if isinstance(case.X, np.ndarray) else case.X.toarray(), "CSR": sparse}


def loosest_tolerance(fit, give_up_seconds, first=0.01):
    """The first half-decade at which `fit`, which returns seconds and error, is accurate."""
    halves = round(-2 * math.log10(first))
    while halves < 26:
        seconds, error = fit(tol := 10 ** (-halves / 2))
        if error <= ACCURACY:
            return tol, seconds
        if seconds > give_up_seconds:
            break
        # The error falls about tenfold for each half-decade, so this skips none that passes.
        halves += max(1, int(math.log10(error / ACCURACY) / 2))
    return None, math.inf


def fastest_peer(case, solvers=None, layouts=None):
    """The quickest solver and layout, at the loosest tolerance that reaches the accuracy."""
    best, layouts = (math.inf,), layouts or layouts_of(case)
    for solver, (layout, rows) in itertools.product(solvers or case.solvers, layouts.items()):

        def fit(tol, solver=solver, rows=rows):
            model = case.peer(solver, tol)
            with warnings.catch_warnings(action="ignore"):
                seconds = timed(model.fit, rows, case.y)
            return seconds, case.error(model.coef_, model.intercept_)

        tol, seconds = loosest_tolerance(fit, min(1.2 * best[0], 120.0))
        if seconds < min(2 * best[0], _LONG_SECONDS):
            seconds = min(seconds, fit(tol)[0])
        best = min(best, (seconds, solver, tol, layout), key=lambda entry: entry[0])
    seconds, solver, tol, layout = best
    report(f"{case.name}: the peer", f"{solver}, tol {tol:.0e}, {layout}")
    return case.peer(solver, tol), layouts[layout], seconds


def against_the_peer(case, solvers=None):
    peer, rows, seconds = fastest_peer(case, solvers)
    *ours, theirs = in_turns(
        case.solve,
        partial(case.solve, partition="by-label"),
        partial(timed, peer.fit, rows, case.y),
        repeats=3 if seconds > _LONG_SECONDS else REPEATS,
    )
    for title, results in zip(("shuffled", "split by label"), ours, strict=True):
        compare(f"  {title}", [result.solve_seconds for result in results], theirs)
        report("", spread([most_updates(result) for result in results], "jobs"))


def logistic():
    """solve_seconds ÷ scikit-learn's fit"""
    for case in (covertype(), covertype("weak"), mnist()):
        against_the_peer(case)


def softmax():
    """solve_seconds ÷ scikit-learn's fit"""
    for case in (covertype("classes"), mnist("classes")):
        against_the_peer(case)


def lasso():
    """solve_seconds ÷ scikit-learn's fit, with the class number as the target"""
    for case in (covertype("lasso"), mnist("lasso")):
        against_the_peer(case)


def wide():
    """solve_seconds ÷ the fit of scikit-learn, liblinear or skglm, on wide sparse rows"""
    for case in (reuters("TF-IDF"), reuters("word counts"), cases.a9a_pairs()):
        against_the_peer(case)
    for solver in reuters("l1").solvers:
        against_the_peer(reuters("l1"), [solver])


def small():
    """solve_seconds ÷ scikit-learn's fit, on small data"""
    for case in (cases.libsvm("a9a"), cases.libsvm("mushrooms"), cases.breast_cancer()):
        against_the_peer(case)


def relay():
    """solve_seconds with relay ÷ with newton"""
    for case in (covertype(), mnist()):
        runs = in_turns(partial(case.solve, method="relay"), case.solve)
        compare(case.name, *([result.solve_seconds for result in results] for results in runs))
        report("", spread([most_updates(result) for result in runs[0]], "updates of relay"))


def whole_command():
    """file to model ÷ a script with pandas and scikit-learn"""
    case, path = covertype(), data_file(COVERTYPE)
    peer, *_ = fastest_peer(case, case.solvers[:3], {"dense": case.X})
    with tempfile.TemporaryDirectory() as name:
        words = f"--positive 2 --scale maxabs --topology paper --overwrite --out {name}"
        commands = (
            [ANYLAG, "run", path, *words.split()],
            [sys.executable, "-c", PEER_SCRIPT.format(peer.solver, peer.tol), path, f"{name}/peer"],
        )
        run = partial(subprocess.run, check=True, capture_output=True)
        compare(case.name, *in_turns(*(partial(timed, run, command) for command in commands)))
        ours, theirs = anylag.load(name), np.load(Path(name, "peer.npy"))
        assert case.is_accurate(ours.coef * case.divisor, ours.intercept)
        assert case.is_accurate(theirs[:-1], theirs[-1])


def dask_glm():
    """the whole call ÷ dask-glm's, on one cluster of 2 workers that hold the rows already"""
    import dask.array as da
    from dask_glm.algorithms import lbfgs
    from distributed import Client, LocalCluster, wait

    # dask-glm would penalise an intercept.
    case = covertype().but("no intercept", intercept=False)
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        parts = [np.array_split(array, 2) for array in (case.X, case.y * 1.0)]
        X, y = (
            da.concatenate(
                [
                    da.from_delayed(client.scatter(part, workers=[worker]), part.shape, part.dtype)
                    for part, worker in zip(halves, sorted(client.nthreads()), strict=True)
                ]
            ).persist()
            for halves in parts
        )
        wait([X, y])

        # Its newton takes no penalty, and its admm had not ended after seven minutes.
        def theirs(tol):
            started = time.perf_counter()
            coef = lbfgs(X, y, "l2", case.l2 * len(case.y), 500, tol, normalize=False)
            return time.perf_counter() - started, case.error(np.asarray(coef), 0.0)

        tol, _ = loosest_tolerance(theirs, math.inf, first=100.0)
        report(f"{case.name}: the peer", f"lbfgs, tol {tol:.0e}")
        ours = partial(anylag.solve, X, y, client=client, intercept=False)
        assert case.is_accurate(ours().coef, 0.0)
        compare(case.name, *in_turns(partial(timed, ours), lambda: theirs(tol)[0], repeats=3))
