import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from oracles import strength
from sklearn import linear_model, metrics
from studies import fit, study

import anylag
from anylag import InputError

ROWS, FOLDS = 300, 5
PATH = np.geomspace(0.5, 1e-4, 20)


def folded(loss):
    table = study(loss, rows=ROWS)
    noise = np.random.default_rng(0).normal(size=(ROWS, 5))
    X = np.column_stack([(table.age - 55) / 10, table["shift"] * 3, noise])
    names = [f"x{at}" for at in range(X.shape[1])]
    table = table.assign(**dict(zip(names, X.T, strict=True)), fold=np.arange(ROWS) % FOLDS + 1)
    return table, X, "y ~ " + " + ".join(names)


def theirs_and_score(loss, penalty, value, rows):
    exact = {"tol": 1e-12, "max_iter": 10_000}
    if loss == "squared":
        model = (
            linear_model.Lasso(value, **exact)
            if penalty == "l1"
            else linear_model.Ridge(value * rows)
        )
        return model, lambda X, y: metrics.mean_squared_error(y, model.predict(X)) / 2
    if loss == "poisson":
        model = linear_model.PoissonRegressor(alpha=value, solver="newton-cholesky", **exact)
        return model, lambda X, y: metrics.mean_poisson_deviance(y, model.predict(X)) / 2
    model = linear_model.LogisticRegression(
        **strength(1 / (value * rows)), solver="newton-cholesky", **exact
    )
    return model, lambda X, y: metrics.log_loss(y, model.predict_proba(X))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "penalty"),
    [
        ("squared", "l1"),
        ("squared", "l2"),
        ("logistic", "l2"),
        ("softmax", "l2"),
        ("poisson", "l2"),
    ],
)
def test_the_curve_is_scikit_learns_within_fifteen_times_the_rounds_of_one_fit(loss, penalty):
    table, X, formula = folded(loss)
    result = fit(table, loss, formula, cv=FOLDS, fold="fold", **{penalty: PATH})
    scores = np.empty((len(PATH), FOLDS))
    for at, fold in np.ndindex(scores.shape):
        held = (table.fold == fold + 1).to_numpy()
        model, score = theirs_and_score(loss, penalty, PATH[at], (~held).sum())
        model.fit(X[~held], table.y[~held])
        scores[at, fold] = score(X[held], table.y[held])
    curve = result.cross_validation
    assert_allclose(curve.mean, scores.mean(axis=1), rtol=1e-6)
    assert_allclose(curve.std_error, scores.std(axis=1, ddof=1) / np.sqrt(FOLDS), atol=1e-6)
    assert curve.best == PATH[scores.mean(axis=1).argmin()] and not curve.unconverged
    alone = fit(table, loss, formula, errors="none", **{penalty: curve.best})
    assert result.objective == pytest.approx(alone.objective, abs=1e-8)
    assert result.rounds <= 15 * alone.rounds


@pytest.mark.slow
@pytest.mark.parametrize("baseline", ["site", "shared"])
@pytest.mark.filterwarnings("ignore:.*the least that was tried")
def test_cox_is_scored_by_what_the_held_out_rows_add_to_the_partial_likelihood(baseline):
    table, X, formula = folded("cox")
    result = fit(table, "cox", formula, cv=FOLDS, fold="fold", l2=[1.0, 1e-2], baseline=baseline)

    def likelihood(rows, coef):
        part = table[rows]
        return sm.PHReg(
            part.y, X[rows], part.died, strata=part.site * (baseline == "site"), ties="efron"
        ).loglike(coef)

    scores = np.zeros(2)
    for at, fold in np.ndindex(2, FOLDS):
        kept = (table.fold != fold + 1).to_numpy()
        coef = fit(
            table[kept],
            "cox",
            formula,
            l2=[1.0, 1e-2][at],
            baseline=baseline,
            errors="none",
            tol=1e-13,
        ).coef
        scores[at] += (likelihood(kept, coef) - likelihood(kept | True, coef)) / ROWS
    # Ours is measured from the saturated model, which shifts the whole curve.
    assert np.diff(result.cross_validation.mean) == pytest.approx(np.diff(scores), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"l1": "auto"}], ids=["l2", "l1"])
def test_its_own_path_brackets_the_best_value_and_the_seed_fixes_the_folds(options):
    table, _, formula = folded("logistic")
    first, again, other = (
        fit(table, "logistic", formula, cv=4, seed=s, **options).cross_validation for s in (0, 0, 1)
    )
    assert len(first.values) == 20 and min(first.values) < first.best < max(first.values)
    assert first == again and first.mean != other.mean


def test_a_best_value_at_the_end_of_the_path_is_pointed_out():
    table, _, formula = folded("squared")
    table["y"] += table.age  # so strong an effect that a lesser penalty wins on any folds
    with pytest.warns(anylag.FitWarning, match="the least that was tried"):
        fit(table, "squared", formula, cv=3, l2=[1000, 100, 10])


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"l2": [1, 2]}, "need --cv"),
        ({"cv": 3, "l1": "auto", "l2": "auto"}, "chooses one penalty"),
        ({"cv": 3, "l2": 0.1}, "nothing to choose"),
        ({"cv": 1}, "from 2 to"),
        ({"cv": 3, "fold": "fold"}, "a fold is one of 1 to 3"),
        ({"cv": 6, "fold": "fold"}, "fold"),
        ({"cv": 3, "method": "relay"}, "needs newton"),
        ({"cv": 3, "method": "admm"}, "needs newton"),
    ],
)
def test_refusals(options, reason):
    table, _, formula = folded("squared")
    with pytest.raises(InputError, match=reason):
        fit(table, "squared", formula, **options)


def test_folds_that_count_from_zero_may_not_reach_their_number():
    table, _, formula = folded("squared")
    with pytest.raises(InputError, match="from 0 to 4, which are 5, but --cv is 4"):
        fit(table.assign(fold=table.fold - 1), "squared", formula, cv=4, fold="fold")


@pytest.mark.filterwarnings("ignore::anylag.FitWarning")
def test_a_run_that_ends_while_it_cross_validates_says_so():
    table, _, formula = folded("squared")
    limits = {"slow": {"agent-0": 1.0}, "max_seconds": 5, "transport": "sim"}
    result = anylag.solve(table, loss="squared", formula=formula, cv=3, agents=2, **limits)
    assert result.status == "budget" and "cross-validation had not finished" in result.message


@pytest.mark.parametrize("as_sites", [False, True])
def test_the_folds_follow_the_seed_and_the_rows_and_not_the_formula(as_sites):
    table = study("squared").assign(zero=0.0, same=lambda t: t.age)
    rows = [part for _, part in table.groupby("site")] if as_sites else table

    def losses(terms, seed=0):
        options = {"loss": "squared", "cv": 4, "l2": [10.0, 0.0], "seed": seed, "transport": "sim"}
        return anylag.solve(rows, formula=f"y ~ {terms}", **options).cross_validation.mean

    assert_allclose(losses("same + zero"), losses("age"), rtol=1e-8)
    assert not np.allclose(losses("age", seed=1), losses("age"), rtol=1e-5)
