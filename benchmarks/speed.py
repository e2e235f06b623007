"""Time to a verified answer, against scikit-learn on the pooled rows."""

import itertools
import math
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.special import expit
from sklearn.datasets import load_breast_cancer, load_svmlight_file
from sklearn.linear_model import Lasso
from threadpoolctl import threadpool_limits

import anylag
from anylag.optim.design import Design, Scaling
from anylag.optim.losses import Logistic
from benchmarks.harness import (
    ACCURACY,
    ANYLAG,
    COVERTYPE,
    Case,
    compare,
    covertype,
    data_file,
    in_turns,
    mnist,
    most_updates,
    report,
    spread,
    timed,
)

TOLERANCES = [10 ** (-half / 2) for half in range(4, 24)]
PEER_SCRIPT = """
import sys, numpy, pandas
from sklearn.linear_model import LogisticRegression
table = pandas.read_csv(sys.argv[1], header=None).to_numpy()
largest = abs(table[:, :-1]).max(axis=0)
model = LogisticRegression(C=1e3 / len(table), fit_intercept=False, solver="{}", tol={})
numpy.save(sys.argv[2], model.fit(table[:, :-1] / largest, table[:, -1] == 2).coef_[0])
"""


def fastest_peer(case, solvers=("newton-cholesky", "newton-cg", "lbfgs", "liblinear"), sparse=True):
    """The quickest solver and layout, at the loosest tolerance that reaches the accuracy."""
    best, layouts = (math.inf,), {"dense": case.X}
    layouts |= {"CSR": scipy.sparse.csr_array(case.X)} if sparse else {}
    for solver, (layout, rows) in itertools.product(solvers, layouts.items()):
        for tol in TOLERANCES:
            model = case.peer(solver, tol)
            seconds = timed(model.fit, rows, case.y)
            if case.is_accurate(model.coef_, model.intercept_):
                best = min(
                    best, (min(seconds, timed(model.fit, rows, case.y)), solver, tol, layout)
                )
                break
            if seconds > 1.5 * best[0]:
                break
    _, solver, tol, layout = best
    report(f"{case.name}: the peer", f"{solver}, tol {tol:.0e}, {layout}")
    return case.peer(solver, tol), layouts[layout]


def fit():
    """solve_seconds ÷ scikit-learn's fit"""
    for case in (covertype(), mnist()):
        peer, rows = fastest_peer(case)
        dense_peer, _ = fastest_peer(case, sparse=False)
        shuffled, by_label, theirs, on_dense = in_turns(
            case.solve,
            partial(case.solve, partition="by-label"),
            partial(timed, peer.fit, rows, case.y),
            partial(timed, dense_peer.fit, case.X, case.y),
        )
        for title, results in (("shuffled", shuffled), ("split by label", by_label)):
            ours = [result.solve_seconds for result in results]
            compare(f"{case.name}, {title}", ours, theirs)
            compare("  against dense rows only", ours, on_dense)
            report("", spread([most_updates(result) for result in results], "updates"))


def whole_command():
    """file to model ÷ a script with pandas and scikit-learn"""
    case, path = covertype(), data_file(COVERTYPE)
    peer, _ = fastest_peer(case, sparse=False)
    with tempfile.TemporaryDirectory() as name:
        words = (
            f"--positive 2 --scale maxabs --no-intercept --topology paper --overwrite --out {name}"
        )
        commands = (
            [ANYLAG, "run", path, *words.split()],
            [sys.executable, "-c", PEER_SCRIPT.format(peer.solver, peer.tol), path, f"{name}/peer"],
        )
        run = partial(subprocess.run, check=True, capture_output=True)
        compare(case.name, *in_turns(*(partial(timed, run, command) for command in commands)))
        assert case.is_accurate(anylag.load(name).coef * case.divisor, 0)
        assert case.is_accurate(np.load(Path(name, "peer.npy")), 0)


def separable():
    """updates of the busiest agent, on nearly separable data"""
    mushrooms, cancer = (
        load_svmlight_file(data_file("libsvm/mushrooms")),
        load_breast_cancer(return_X_y=True),
    )
    for case in (
        Case("mushrooms", *mushrooms, mushrooms, {}),
        Case("breast cancer, unscaled", *cancer, cancer, {}, intercept=True),
    ):
        peer = fastest_peer(case, ("newton-cholesky",), sparse=False)[0]
        results, theirs = in_turns(case.solve, partial(timed, peer.fit, case.X, case.y))
        report(case.name, spread([most_updates(result) for result in results], "updates"))
        compare("  solve_seconds ÷ fit", [result.solve_seconds for result in results], theirs)


def kernel():
    """NumPy's two passes ÷ the fused kernel, on an eighth of the rows and one thread"""

    def two_passes(rows, signs, x):
        return rows.T @ (-signs * expit(-signs * (rows @ x)))

    pixels = np.rint(mnist().X[::8] * 255).astype(np.uint8)
    for case, narrow in (
        (covertype(), covertype().data[0][::8].astype(np.int16)),
        (mnist(), pixels),
    ):
        rows, signs, width = narrow.astype(float), case.y[::8] * 2.0 - 1, narrow.shape[1]
        x = np.random.default_rng(0).normal(size=width) * 1e-4
        for stored in (narrow, rows):
            design = Design(stored, Scaling(np.ones(width), np.zeros(width), intercept=False))
            fused = partial(design.sweep, x, Logistic(), signs, with_value=False)
            np.testing.assert_allclose(fused()[1], two_passes(rows, signs, x), rtol=1e-9, atol=1e-9)
            with threadpool_limits(1):
                measures = partial(timed, two_passes, rows, signs, x), partial(timed, fused)
                samples = 1e3 * np.array(in_turns(*measures, repeats=51))
            compare(f"{case.name}, stored as {stored.dtype}", *samples, unit="ms")


def other_losses():
    """solve_seconds ÷ scikit-learn's fit, for softmax and the lasso"""
    case = mnist(all_classes=True)
    peer, rows = fastest_peer(case, ("newton-cg", "lbfgs"), sparse=False)
    results, theirs = in_turns(case.solve, partial(timed, peer.fit, rows, case.y))
    compare(case.name, [result.solve_seconds for result in results], theirs)
    report("", spread([most_updates(result) for result in results], "updates"))
    for case in (covertype(), mnist()):
        _lasso(case, alpha=1e-3)


def _lasso(case, alpha):
    """The class number as a regression target."""
    y = case.data[1] * 1.0 if len(case.data) > 1 else mnist(all_classes=True).y * 1.0

    def objective(coef, intercept):
        return np.mean((case.X @ coef + intercept - y) ** 2) / 2 + alpha * np.abs(coef).sum()

    def fitted(tol):
        return Lasso(alpha, tol=tol, precompute=True, max_iter=10**6).fit(case.X, y)

    def error(tol):
        model = fitted(tol)
        return objective(model.coef_, model.intercept_)

    def ours():
        options = {"scale": case.options.get("scale"), "topology": "paper"}
        result = anylag.solve(*case.data, loss="squared", l1=alpha, l2=0, **options)
        assert objective(result.coef * case.divisor, result.intercept) - optimum <= ACCURACY
        return result.solve_seconds

    optimum = error(1e-13)
    loosest = next(tol for tol in TOLERANCES if error(tol) - optimum <= ACCURACY)
    compare(f"{case.name}, lasso", *in_turns(ours, partial(timed, fitted, loosest)))
