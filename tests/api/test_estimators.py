import numpy as np
import pytest
from oracles import classes_problem, regression_problem, strength
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LogisticRegression, TweedieRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from studies import study

from anylag import AnylagClassifier, AnylagRegressor


@pytest.mark.slow
@parametrize_with_checks([AnylagClassifier(), AnylagRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_a_grid_search_over_a_pipeline_scores_as_scikit_learns_model_does():
    X, y = classes_problem()
    y, penalties = np.where(y > 0, "sick", "well"), np.array([1e-3, 0.1, 10])

    def scores(model, grid):
        pipeline = make_pipeline(StandardScaler(), model)
        search = GridSearchCV(pipeline, grid, cv=3, scoring="neg_log_loss").fit(X, y)
        return search.cv_results_["mean_test_score"]

    ours = scores(AnylagClassifier(), {"anylagclassifier__l2": penalties})
    ((name, values),) = strength(1 / (160 * penalties)).items()
    theirs = scores(LogisticRegression(tol=1e-10), {f"logisticregression__{name}": values})
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_the_regressor_is_scikit_learns_lasso_over_real_processes():
    X, y = regression_problem()
    ours, theirs = (
        AnylagRegressor(l1=0.3, l2=0, transport="zmq").fit(X, y),
        Lasso(0.3, tol=1e-12).fit(X, y),
    )
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-4)


def test_running_out_of_time_warns():
    with pytest.warns(ConvergenceWarning, match="Out of time"):
        AnylagClassifier(max_seconds=0.005).fit(*classes_problem())


@pytest.mark.parametrize(("loss", "power"), [("poisson", 1), ("tweedie", 1.5), ("gamma", 2)])
def test_the_log_link_with_weights_is_scikit_learns(loss, power):
    table = study(loss)
    X, weights = table[["age", "shift"]], table.w * (table.group != "a")
    ours = AnylagRegressor(loss=loss, l2=0.1, tol=1e-13).fit(X, table.y, weights)
    theirs = TweedieRegressor(power=power, alpha=0.1, solver="newton-cholesky", tol=1e-12)
    np.testing.assert_allclose(ours.predict(X), theirs.fit(X, table.y, weights).predict(X), 1e-5)


@pytest.mark.parametrize("class_weight", ["balanced", {0: 3.0, 1: 0.5}], ids=str)
def test_class_weights_are_scikit_learns(class_weight):
    table = study("logistic")
    rows = table[["age", "shift"]], table.y, table.w
    ours = AnylagClassifier(class_weight=class_weight, l2=0, tol=1e-13).fit(*rows)
    theirs = LogisticRegression(
        class_weight=class_weight, **strength(np.inf), solver="newton-cholesky", tol=1e-12
    )
    np.testing.assert_allclose(ours.coef_, theirs.fit(*rows).coef_, 1e-5)
