"""admm on rows and on smooth costs, against scikit-learn, statsmodels and closed forms."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import statsmodels.api as sm
from oracles import classes_problem, classification_objective, pooled_classifier, regression_problem
from sklearn.datasets import load_breast_cancer, load_iris
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression
from studies import design, fit, pooled_glm, study

import anylag
from anylag.agent.contents import count_values
from anylag.agent.gate import DISCLOSURES
from anylag.optim.admm.links import Pair
from anylag.protocol.admm_messages import LatestUpdate, Offer
from anylag.protocol.messages import Counters

ADMM = {"method": "admm", "transport": "sim", "max_seconds": 20}
CENTRES = np.array([[1.0, -4, 0.5], [3, 0, -0.2], [2, 1, 0.3]])


class Distance:
    dimension = 3

    def __init__(self, centre):
        self.centre = centre

    def value(self, x):
        return (x - self.centre) @ (x - self.centre) / 2

    def gradient(self, x):
        return x - self.centre


class NotNegative:
    dimension = 3

    def value(self, x):
        return 0.0

    def prox(self, point, step):
        return np.maximum(point, 0)


def converged(*data, **options):
    result = anylag.solve(*data, **ADMM | options)
    assert result.status == "converged", result.message
    return result


@pytest.mark.parametrize("load", [load_breast_cancer, load_iris])
def test_unscaled_classes_match_scikit_learn_with_a_true_bound(load):
    X, y = load(return_X_y=True)
    result = converged(X, y, loss="softmax" if y.max() > 1 else "logistic")
    assert -1e-13 <= result.objective - pooled_classifier(X, y)[1] <= result.gap_bound <= 1e-8


def test_the_columns_scales_do_not_change_the_count_of_updates():
    X, y = classes_problem()
    mixed = X @ np.triu(np.ones((6, 6))) * np.logspace(-4, 4, 6)
    plain, scaled = (converged(rows, y, l2=0).agents[0].updates for rows in (X, mixed))
    assert scaled <= 1.5 * plain


@pytest.mark.parametrize("loss", ["poisson", "gamma", "tweedie"])
def test_weights_and_offsets_match_statsmodels(loss):
    table = study(loss)
    result = fit(table, loss, method="admm", errors="none", weights="w", offset="shift", tol=1e-13)
    pooled = pooled_glm(table, loss, var_weights=table.w, offset=table["shift"])
    np.testing.assert_allclose([result.intercept, *result.coef], pooled.params, rtol=1e-3)


def test_cox_with_a_baseline_for_each_site_matches_statsmodels():
    table = study("cox")
    pooled = sm.PHReg(
        table.y, design(table).iloc[:, 1:], table.died, strata=table.site, ties="efron"
    )
    result = fit(table, "cox", method="admm", errors="none", tol=1e-13)
    np.testing.assert_allclose(result.coef, pooled.fit().params, rtol=1e-3)


def test_l1_gives_exact_zeros_and_bounds_are_met_exactly():
    X, y = regression_problem()
    lasso, positive = Lasso(0.2, tol=1e-12), LinearRegression(positive=True)
    for model, options in (lasso, {"l1": 0.2}), (positive, {"lower": 0}):
        coef = converged(X, y, loss="squared", l2=0, **options).coef
        np.testing.assert_allclose(coef, model.fit(X, y).coef_, atol=1e-3)
        assert np.array_equal(coef == 0, model.coef_ == 0) and not coef.all()


def test_agents_without_rows_only_pass_values_on():
    X, y = classes_problem()
    parts = [(X[rows], y[rows]) for rows in (slice(40), slice(0), slice(40, None))]
    with pytest.warns(anylag.DataWarning, match="no rows"):
        result = converged(parts, topology="path")
    assert abs(result.objective - pooled_classifier(X, y)[1]) <= 1e-8


def test_a_row_that_overflows_at_the_others_model_does_not_end_the_run():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 1))
    y = rng.poisson(np.exp(2 * X[:, 0]))
    X[0], y[0] = 1e4, 1
    root = scipy.optimize.brentq(lambda w: X[:, 0] @ (np.exp(w * X[:, 0]) - y), 0, 0.01)
    result = converged(X, y, loss="poisson", l2=0, intercept=False, agents=2)
    assert result.coef[0] == pytest.approx(root, rel=1e-2)


@pytest.mark.slow
def test_wide_sparse_rows_get_a_diagonal_metric():
    X = scipy.sparse.random(100, 2100, density=0.02, random_state=0, format="csr")
    y = X @ np.random.default_rng(0).normal(size=2100) > 0
    result = converged(X, y, l2=0.01, agents=2)
    assert result.metric == "diagonal"
    pooled = LogisticRegression(tol=1e-12).fit(X, y)
    optimum = classification_objective(X, y, pooled.coef_, pooled.intercept_, 0.01)
    assert abs(result.objective - optimum) <= 1e-8


def test_costs_without_a_hessian_or_a_smoothness_share_l1_and_l2():
    result = converged([Distance(centre) for centre in CENTRES], l1=1.0, l2=1.0)
    np.testing.assert_allclose(result.coef, [5 / 4, -2 / 4, 0], atol=1e-4)
    assert result.coef[2] == 0


def test_smooth_costs_work_beside_a_prox():
    result = converged([*map(Distance, CENTRES), NotNegative()], l2=1.0)
    np.testing.assert_allclose(result.coef, [6 / 4, 0, 0.6 / 4], atol=1e-4)


def test_a_run_that_is_out_of_time_reports_its_best_point():
    result = anylag.solve(*load_breast_cancer(return_X_y=True), **ADMM | {"max_seconds": 0.05})
    assert result.status == "budget"
    assert result.objective == min(point.objective for point in result.trace)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"step": 1.0}, "admm has no --step"),
        ({"metric": "dense"}, "admm has no --metric"),
        ({"errors": "model", "l2": 0}, "--errors needs newton"),
        ({"loss": "cox", "event": "died"}, "Use --baseline site"),
    ],
    ids=str,
)
def test_what_admm_cannot_do_is_refused(options, reason):
    with pytest.raises(anylag.InputError, match=reason):
        anylag.solve(study("cox"), formula="y ~ age", **ADMM | {"loss": "squared"} | options)


def test_the_audit_log_names_what_admm_sends():
    three = np.ones(3)
    offer = Offer(Pair(three, three, np.ones(1)), 0.5, 60.0, 7, 0)
    update = LatestUpdate(three, None, three, three, 0.5, Counters(), False, serial=1)
    assert DISCLOSURES[type(offer)] == DISCLOSURES[type(update)] == "iterate"
    assert count_values(offer) == {"coefficients": 3, "gradient": 3, "curvature": 1}
    assert count_values(update) == {"coefficients": 3, "gradient": 3, "curvature": 3, "loss": 1}
