"""Whole runs in the simulator, against scikit-learn and SciPy on the pooled rows."""

import functools

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from oracles import (
    classes_problem,
    classification_objective,
    pooled_classifier,
    regression_problem,
    squared_objective,
    strength,
)
from scipy.special import huber
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.linear_model import ElasticNet, LinearRegression, LogisticRegression, Ridge
from sklearn.preprocessing import MaxAbsScaler, StandardScaler
from user_code import Bowl

import anylag

EXACT = "newton", "relay", "admm"
pytestmark = pytest.mark.filterwarnings("ignore::anylag.FitWarning")


def converged(*data, **options):
    result = anylag.solve(*data, transport="sim", **options)
    assert result.status == "converged"
    return result


@pytest.fixture(params=EXACT)
def solve(request):
    return functools.partial(converged, method=request.param)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *(
            {"method": method} | options
            for method in EXACT
            for options in (
                {},
                {"agents": 1},
                {"agents": 2},
                {"intercept": False},
                {"l2": 0},
                {"topology": "paper", "partition": "by-label"},
                {"topology": "path", "agents": 9, "sync": True},
            )
        ),
        {"metric": "diagonal"},
        {"metric": "identity"},
        {"method": "pg-extra", "sync": True, "l2": 0.05},
        {"method": "pg-extra", "l2": 0.3, "intercept": False},
        {"method": "dgd", "agents": 1},
        {"method": "atc", "topology": "complete"},
    ],
    ids=str,
)
def test_logistic_regression_matches_scikit_learn(options):
    X, y = classes_problem()
    result = converged(X, y, **options)
    l2 = options.get("l2", 1e-3)
    model, optimum = pooled_classifier(X, y, l2, options.get("intercept", True))
    own = classification_objective(X, y, result.coef, result.intercept, l2)
    assert result.objective == pytest.approx(own, abs=1e-14)
    assert -1e-14 <= own - optimum <= 1e-8
    np.testing.assert_allclose(result.coef, model.coef_[0], atol=1e-3)
    assert result.intercept == pytest.approx(np.ravel(model.intercept_)[0], abs=1e-3)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("scale", "scaler"), [("maxabs", MaxAbsScaler), ("standard", StandardScaler)]
)
def test_a_scaled_model_is_reported_in_the_columns_own_units(solve, scale, scaler, sparse):
    X, y = classes_problem()
    X = np.column_stack(
        [np.maximum(X, 0) * [1, 10, 1e3, 1e-3, 5, 1], np.zeros(len(y)), np.ones(len(y))]
    )
    result = solve(scipy.sparse.csr_array(X) if sparse else X, y, scale=scale, tol=1e-13)
    scaled = scaler().fit_transform(X)
    model, optimum = pooled_classifier(scaled, y)
    assert result.objective == pytest.approx(optimum, abs=1e-12)
    margins = X @ result.coef + result.intercept
    np.testing.assert_allclose(margins, model.decision_function(scaled), atol=1e-4)


def test_a_timestamp_column_does_not_hide_behind_the_intercept(solve):
    X, y = classes_problem()
    result = solve(X + np.eye(6)[0] * 1.7e9, y)
    assert result.objective == pytest.approx(pooled_classifier(X, y)[1], abs=1e-6)


def test_ridge_matches_scikit_learn(solve):
    X, y = regression_problem()
    result, model = solve(X, y, loss="squared", l2=0.1), Ridge(0.1 * len(y)).fit(X, y)
    optimum = squared_objective(X, y, model.coef_, model.intercept_, 0.1)
    assert -1e-13 <= result.objective - optimum <= result.gap_bound + 1e-13 <= 1e-8


def test_least_squares_with_collinear_columns_matches_scikit_learn(solve):
    X, y = regression_problem()
    X = np.column_stack([X, X[:, 0] + X[:, 1], np.zeros(len(y)), np.ones(len(y))])
    result = solve(X, y, loss="squared", l2=0)
    np.testing.assert_allclose(
        result.predict(X), LinearRegression().fit(X, y).predict(X), atol=1e-4
    )
    assert result.gap_bound is None


@pytest.mark.slow
@pytest.mark.parametrize("metric", [None, "dense", "diagonal"])
@pytest.mark.parametrize(("l1", "l2", "rows"), [(0.3, 0.0, 200), (0.2, 0.1, 200), (0.3, 0.0, 11)])
def test_lasso_and_elastic_net_match_scikit_learn_with_the_same_zeros(l1, l2, rows, metric):
    X, y = regression_problem(rows=rows)
    result = converged(X, y, loss="squared", l1=l1, l2=l2, metric=metric)
    model = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), tol=1e-14, max_iter=10**6).fit(X, y)
    optimum = squared_objective(X, y, model.coef_, model.intercept_, l2, l1)
    assert result.objective == pytest.approx(optimum, abs=1e-8)
    assert 0 < np.count_nonzero(model.coef_) < X.shape[1]
    np.testing.assert_array_equal(result.coef == 0, model.coef_ == 0)


def test_sparse_logistic_regression_matches_scikit_learn_with_the_same_zeros(solve):
    X, y = classes_problem()
    result = solve(X, y, l1=0.03, l2=0)
    model = LogisticRegression(
        **strength(1 / (0.03 * len(y))), l1_ratio=1, solver="saga", tol=1e-12, max_iter=10**5
    ).fit(X, y)
    optimum = classification_objective(X, y, model.coef_, model.intercept_, 0, 0.03)
    assert result.objective == pytest.approx(optimum, abs=1e-8)
    np.testing.assert_array_equal(result.coef == 0, model.coef_[0] == 0)


@pytest.mark.slow
def test_softmax_is_the_default_for_many_classes_and_matches_scikit_learn_on_digits(solve):
    X, y = load_digits(return_X_y=True)
    result = solve(X, y)
    model, optimum = pooled_classifier(X, y)
    assert result.objective == pytest.approx(optimum, abs=1e-8)
    assert result.coef.shape == (10, 64) and result.classes == list(range(10))
    np.testing.assert_allclose(result.predict_proba(X), model.predict_proba(X), atol=1e-4)


def test_huber_matches_scipy(solve):
    X, y = regression_problem()

    def objective(x):
        residuals = X @ x[:-1] + x[-1] - y
        slopes = np.clip(residuals, -0.5, 0.5) / len(y)
        value = huber(0.5, residuals).mean() + 5e-4 * x[:-1] @ x[:-1]
        return value, np.append(X.T @ slopes + 1e-3 * x[:-1], slopes.sum())

    best = scipy.optimize.minimize(objective, np.zeros(13), jac=True, tol=1e-12)
    assert solve(X, y, loss="huber", huber_delta=0.5).objective == pytest.approx(best.fun, abs=1e-8)


@pytest.mark.parametrize("scale", ["none", "standard"])
@pytest.mark.parametrize(
    ("lower", "upper"), [(0, np.inf), (0.1, 0.4), (np.linspace(-0.1, 0.1, 12), 0.2)]
)
def test_box_bounds_match_scipy_in_the_columns_own_units(solve, lower, upper, scale):
    X, y = regression_problem()
    result = solve(X, y, loss="squared", l2=0, lower=lower, upper=upper, scale=scale)
    best = scipy.optimize.lsq_linear(X - X.mean(0), y - y.mean(), (lower, upper), method="bvls")
    assert result.objective == pytest.approx(best.cost / len(y), abs=1e-8)
    assert best.active_mask.any()
    assert (lower <= result.coef).all() and (result.coef <= upper).all()


@pytest.mark.slow
def test_refreshing_the_metric_rescues_nearly_separable_data():
    X, y = load_breast_cancer(return_X_y=True)
    result = converged(X, y, method="relay", topology="paper")
    assert result.objective == pytest.approx(pooled_classifier(X, y)[1], abs=1e-8)
    assert max(agent.updates for agent in result.agents) <= 300
    fixed = anylag.solve(X, y, topology="paper", transport="sim", refresh=False, max_seconds=1)
    assert fixed.status == "budget" and fixed.agents[0].updates > 300


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_reported_gap_is_never_below_the_true_gap(solve, seed):
    rng = np.random.default_rng(seed)
    X, y = classes_problem(seed, rows=150, width=int(rng.integers(2, 9)))
    X = X * 10 ** rng.uniform(-1, 2, X.shape[1]) + rng.normal(size=X.shape[1])
    l2, intercept = [1e-3, 0, 1e-1][seed % 3], bool(seed % 4)
    result = solve(X, y, l2=l2, intercept=intercept, partition="by-label")
    optimum = pooled_classifier(X, y, l2, intercept)[1]
    assert result.gap_bound is not None
    assert all(point.objective - optimum <= point.gap + 1e-14 for point in result.trace)


def test_a_flat_direction_behind_a_steep_one_is_not_taken_for_convergence():
    costs = [Bowl(np.array([1.0, 1e-6]), np.ones(2))] * 2
    result = anylag.solve(costs, method="relay", transport="sim", max_seconds=1)
    assert result.objective > 1e-7 and result.status == "budget"
    assert converged(costs).objective <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"method": "pg-extra", "sync": True}, {"method": "atc"}], ids=str
)
@pytest.mark.parametrize(("offset", "scale", "l2"), [(1e6, 1, 1e-3), (0, 1e-7, 0)])
def test_a_column_that_the_method_cannot_move_is_not_taken_for_settled(offset, scale, l2, options):
    rng = np.random.default_rng(0)
    signal, other = rng.normal(size=(2, 200))
    X = np.column_stack([offset + scale * signal, other * (not offset)])
    run = {"loss": "squared", "l2": l2, "transport": "sim", "max_seconds": 1}
    result = anylag.solve(X, signal + 0.1 * rng.normal(size=200), **run, **options)
    assert result.objective > 0.4 and result.status == "budget"


def nearly_collinear(kind):
    rng = np.random.default_rng(0)
    if kind == "powers of a year":
        year = rng.integers(1990, 2021, 200) * 1.0
        return np.column_stack([year, year**2, year**3]), ((year - 2005) / 5) ** 3
    start, duration = 1.7e9 + rng.uniform(0, float(kind), 200), rng.uniform(0, 10, 200)
    return np.column_stack([start, start + duration]), duration


@pytest.mark.parametrize("kind", ["powers of a year", "3e7"])
def test_an_exact_fit_on_nearly_collinear_columns_is_found(solve, kind):
    assert solve(*nearly_collinear(kind), loss="squared", l2=0).objective <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["powers of a year", "3e7", "3e8", "3e9"])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("method", EXACT)
def test_rounding_in_the_curvature_never_passes_for_a_proof(kind, intercept, method):
    X, y = nearly_collinear(kind)
    result = anylag.solve(
        X, y, loss="squared", intercept=intercept, method=method, transport="sim", max_seconds=0.3
    )
    model = Ridge(1e-3 * len(y), solver="svd", fit_intercept=intercept).fit(X, y)
    optimum = squared_objective(X, y, model.coef_, model.intercept_, 1e-3)
    assert result.gap_bound is None or result.objective - optimum <= result.gap_bound + 1e-8
    assert result.status == "budget" or result.objective - optimum <= 1e-7
