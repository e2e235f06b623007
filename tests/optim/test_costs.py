import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from scipy.special import expit, huber, logsumexp

from anylag.common.arrays import STORAGE_TYPES
from anylag.models.huber import Huber
from anylag.models.linear.cost import LinearCost
from anylag.models.linear.datafit import Datafit
from anylag.models.linear.design import Design
from anylag.models.linear.gram import Gram
from anylag.models.logistic import Logistic
from anylag.models.softmax import Softmax
from anylag.models.squared import Squared
from anylag.optim.metric import make_metric, pack
from anylag.optim.penalty import Penalty
from anylag.optim.scaling import Scaling

L2 = 0.01
LOSSES = {
    "logistic": (Logistic(), lambda z, y: np.logaddexp(0, -y * z[:, 0])),
    "squared": (Squared(), lambda z, y: (z[:, 0] - y) ** 2 / 2),
    "huber": (Huber(0.7), lambda z, y: huber(0.7, z[:, 0] - y)),
    "softmax": (Softmax(3), lambda z, y: logsumexp(z, 1) - z[np.arange(len(y)), y.astype(int)]),
}


def make_cost(name, rows, width, *, sparse=False, dtype=np.float64, density=0.7, intercept=True):
    """A cost, and the explicit scaled matrix that it stands for."""
    rng = np.random.default_rng(0)
    stored = (rng.integers(1, 9, (rows, width)) * (rng.random((rows, width)) < density)).astype(
        dtype
    )
    scaling = Scaling(rng.uniform(0.1, 0.3, width), rng.random(width) * intercept, intercept)
    y = rng.integers(0, 3, rows) * 1.0 if name == "softmax" else rng.choice([-1.0, 1.0], rows)
    design = Design(scipy.sparse.csr_array(stored) if sparse else stored, scaling)
    features = (stored - scaling.shift) * scaling.gain
    features = np.column_stack([features, np.ones(rows)]) if intercept else features
    return LinearCost(design, Datafit(LOSSES[name][0], y), L2, 2 * rows), features, y


@pytest.mark.slow
@pytest.mark.parametrize("rows", [37, 9001], ids=["numpy", "kernel"])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("name", LOSSES)
def test_value_and_gradient_match_the_formula(name, sparse, rows):
    cost, features, y = make_cost(name, rows, 45, sparse=sparse)

    def value(x):
        table = x.reshape(-1, 46)
        return LOSSES[name][1](features @ table.T, y).mean() / 2 + L2 / 4 * np.sum(
            table[:, :-1] ** 2
        )

    x, direction = np.random.default_rng(1).normal(size=(2, 46 * LOSSES[name][0].outputs)) / 5
    slope = (value(x + 1e-6 * direction) - value(x - 1e-6 * direction)) / 2e-6
    assert cost.evaluate(x)[0] == pytest.approx(value(x), rel=1e-12)
    assert cost.gradient(x) @ direction == pytest.approx(slope, rel=1e-6)
    np.testing.assert_allclose(cost.evaluate(x)[1], cost.gradient(x), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", STORAGE_TYPES)
@pytest.mark.parametrize("size", [1e-3, 1, 30, 1e8])
def test_the_kernel_matches_scipy_in_each_storage_type_and_at_any_margin(dtype, size):
    cost, features, y = make_cost("logistic", 6003, 45, dtype=dtype, intercept=False)
    x = size * np.random.default_rng(2).normal(size=45)
    margins = y * (features @ x)
    value, gradient = cost.evaluate(x)
    assert value == pytest.approx(np.logaddexp(0, -margins).mean() / 2 + L2 / 4 * x @ x, rel=1e-12)
    expected = features.T @ (-y * expit(-margins)) / (2 * len(y)) + L2 / 2 * x
    np.testing.assert_allclose(gradient, expected, rtol=1e-11, atol=1e-14)


def test_a_small_run_does_not_import_numba_and_importing_anylag_is_light(table):
    script = f"""
import sys, anylag
assert "numpy" not in sys.modules
assert anylag.solve({str(table)!r}, transport="sim").status == "converged"
assert "numba" not in sys.modules and "sklearn" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("kind", ["dense", "diagonal", "identity"])
@pytest.mark.parametrize(("width", "sparse", "density"), [(8, False, 0.7), (300, True, 0.02)])
def test_the_smoothness_bounds_the_true_eigenvalue_closely(kind, width, sparse, density):
    cost, features, _ = make_cost("logistic", 500, width, sparse=sparse, density=density)
    bound = features.T @ features / 4000 + np.diag([L2 / 2] * width + [0])
    shared = bound + np.diag(np.random.default_rng(3).random(width + 1))
    entries = {"dense": pack, "diagonal": np.diag, "identity": lambda _: np.zeros(0)}[kind]
    matrix = {"dense": shared, "diagonal": np.diag(np.diag(shared)), "identity": None}[kind]
    curvature = cost.curvature(kind)
    np.testing.assert_allclose(curvature.entries(kind), entries(bound), atol=1e-13)
    largest = scipy.linalg.eigvalsh(bound, matrix)[-1]
    smoothness, _ = curvature.bounds(make_metric(kind, entries(shared)))
    assert largest * (1 - 1e-12) <= smoothness <= 1.06 * largest


def test_the_gram_matrix_of_bytes_is_exact():
    pixels = np.random.default_rng(5).integers(250, 256, (1100, 300), dtype=np.uint8)
    pixels[:, ::7] = 0
    rows = np.column_stack([pixels, np.ones(len(pixels), np.int64)])
    design = Design(pixels, Scaling(np.ones(300), np.zeros(300), intercept=True))
    np.testing.assert_array_equal(Gram(design).matrix(None), rows.T @ rows)


@pytest.mark.parametrize("name", ["logistic", "softmax"])
def test_a_refreshed_curvature_with_theta_zero_is_the_hessian(name):
    cost, _, _ = make_cost(name, 60, 4)
    x = np.random.default_rng(4).normal(size=5 * LOSSES[name][0].outputs)
    hessian = scipy.optimize.approx_fprime(x, cost.gradient, 1e-7)
    np.testing.assert_allclose(cost.curvature("dense", x, 0.0).matrix, hessian, atol=1e-7)
    np.testing.assert_allclose(cost.curvature("diagonal", x, 0.0).times(x), hessian @ x, atol=1e-6)


@pytest.mark.parametrize("seed", range(30))
def test_the_dense_prox_meets_the_optimality_conditions_from_any_guess(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 25)
    root = rng.normal(size=(size + 1, size)) * 10 ** rng.uniform(-2, 2, size) + rng.normal()
    matrix, point, guess = root.T @ root, rng.normal(size=size), rng.normal(size=size)
    l1 = rng.random(size) * (rng.random(size) < 0.8)
    lower = np.where(rng.random(size) < 0.5, rng.choice([-0.5, 0.0, 0.1], size), -np.inf)
    upper = np.where(rng.random(size) < 0.5, 0.3, np.inf)
    x = Penalty(l1, lower, upper).prox(point, 2.0, make_metric("dense", pack(matrix)), guess)
    # A minimiser is exactly a point that a plain proximal gradient step leaves alone.
    scale = np.diag(matrix)
    moved = x - matrix @ (x - point) / scale
    again = np.clip(np.sign(moved) * np.maximum(abs(moved) - 2 * l1 / scale, 0), lower, upper)
    np.testing.assert_allclose(x, again, atol=1e-8)
    np.testing.assert_array_equal(x == 0, again == 0)
