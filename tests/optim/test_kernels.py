"""The sums that newton asks for, on every path through the kernels, against plain NumPy."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
from scipy.special import expit, log_softmax, softmax
from test_costs import LOSSES, make_cost

from anylag.models.kernels import HABIT_RUNS
from anylag.optim.blocks import CurvatureRequest, unpack_upper
from anylag.optim.sums import Query

pytestmark = pytest.mark.slow

STORAGE = [
    pytest.param(37, {}, id="tiny"),
    pytest.param(2000, {}, id="numpy"),
    pytest.param(9001, {"dtype": np.uint8}, id="kernel"),
    pytest.param(2000, {"sparse": True, "density": 0.02}, id="scipy"),
    pytest.param(9001, {"sparse": True, "density": 0.1}, id="sparse kernel"),
    pytest.param(9001, {"sparse": True}, id="densified"),
]


def row_hessians(name, margins, y):
    if name == "softmax":
        p = softmax(margins, axis=1)
        return p[:, :, None] * (np.eye(3) - p[:, None, :])
    if name == "logistic":
        return (expit(margins) * expit(-margins))[:, :, None]
    return 1.0 * (np.abs(margins - y[:, None]) <= LOSSES[name][0].delta)[:, :, None]


def problem(name, rows, storage):
    cost, features, y = make_cost(name, rows, 45, **storage)
    x = np.random.default_rng(1).normal(size=(LOSSES[name][0].outputs, 46)) / 5
    blocks = row_hessians(name, features @ x.T, y)
    hessian = np.einsum("kce,ki,kj->ciej", blocks, features, features, optimize=True) / (2 * rows)
    return cost, x.ravel(), hessian


def whole(packed):
    upper = unpack_upper(packed)
    return upper + np.triu(upper, 1).T


@pytest.mark.parametrize(("rows", "storage"), STORAGE)
@pytest.mark.parametrize("name", LOSSES)
def test_each_form_of_the_curvature_is_the_hessian(name, rows, storage):
    cost, x, hessian = problem(name, rows, storage)
    flat, columns = hessian.reshape(len(x), -1), (0, 7, 8, 30, 45)
    close = {"atol": 1e-12, "rtol": 0}

    def answer(**request):
        query = Query(x, CurvatureRequest(**request))
        sums = cost.answer(query)
        assert sums.has_sizes(query.answer_sizes(len(hessian)))
        return sums

    np.testing.assert_allclose(whole(answer().curvature.triangles), flat, **close)
    np.testing.assert_allclose(
        whole(answer(single=True).curvature.rough_triangles), flat, atol=1e-5
    )
    root = unpack_upper(answer(form="factor").curvature.factor)
    np.testing.assert_allclose(root.T @ root, flat, **close)
    part = answer(form="by-class", columns=columns)
    np.testing.assert_allclose(part.curvature.diagonal, flat.diagonal(), **close)
    for c, packed in enumerate(part.curvature.triangles.reshape(len(hessian), -1)):
        np.testing.assert_allclose(
            whole(packed), hessian[c, :, c][np.ix_(columns, columns)], **close
        )


@pytest.mark.parametrize("sparse", [False, True])
def test_a_sample_of_the_rows_gives_a_hessian_that_is_right_in_every_direction(sparse):
    cost, x, hessian = problem("logistic", 40_000, {"sparse": sparse, "density": 0.1})
    sample = whole(cost.answer(Query(x, CurvatureRequest(share=0.1))).curvature.triangles)
    ratios = scipy.linalg.eigvalsh(sample, hessian[0, :, 0])
    assert 0.7 < ratios[0] < 0.99 and 1.01 < ratios[-1] < 1.3


@pytest.mark.parametrize(("rows", "storage"), STORAGE)
@pytest.mark.parametrize("name", ["logistic", "squared", "softmax"])
def test_the_coupling_is_the_hessian_at_the_intercepts(name, rows, storage):
    cost, x, hessian = problem(name, rows, storage)
    expected = hessian[0, :, 0, -1]
    if name == "softmax":
        expected = np.append(hessian.reshape(138, -1).diagonal(), hessian[:, -1, :, -1])
    np.testing.assert_allclose(
        cost.answer(Query(x, coupling=True)).parts["coupling"], expected, atol=1e-12
    )


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("size", [1e-3, 1, 30, 1e8])
def test_the_softmax_kernel_matches_scipy_at_any_margin(size, sparse):
    cost, features, y = make_cost("softmax", 9001, 45, sparse=sparse)
    x = size * np.random.default_rng(2).normal(size=(3, 46))
    logs, own = log_softmax(features @ x.T, axis=1), np.eye(3)[y.astype(int)]
    sums = cost.answer(Query(x.ravel()))
    assert sums.value == pytest.approx(-np.sum(logs * own) / 18002, rel=1e-13)
    expected = (np.exp(logs) - own).T @ features / 18002
    np.testing.assert_allclose(sums.gradient, expected.ravel(), rtol=1e-10, atol=1e-14)


def test_a_recurring_fit_comes_to_compile_and_says_so_once(tmp_path):
    script = """
import numpy as np, anylag
X = np.random.default_rng(0).normal(size=(9000, 30))
assert anylag.solve(X, X[:, 0] + X[:, 1] ** 3 > 0, agents=1).status == "converged"
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    (tmp_path / "ndarray-float64.runs").write_text("." * (HABIT_RUNS - 1))
    before, first, second = (
        subprocess.run(
            [sys.executable, "-c", script], env=environment, capture_output=True, text=True
        )
        for _ in range(3)
    )
    assert (before.stderr, before.returncode) == ("", 0)
    assert first.stderr.count("Compiling anylag's kernels") == 1 and not first.returncode
    assert (second.stderr, second.returncode) == ("", 0)
