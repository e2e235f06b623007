import numpy as np
import pytest
from oracles import classes_problem, regression_problem
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from anylag import AnylagClassifier, AnylagRegressor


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
    theirs = scores(LogisticRegression(tol=1e-10), {"logisticregression__C": 1 / (160 * penalties)})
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
