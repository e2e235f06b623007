import re

import numpy as np
import pytest
import scipy.linalg
import statsmodels.api as sm
from numpy.testing import assert_allclose
from studies import FAMILIES, assert_agrees, column, design, fit, pooled_glm, study

import anylag
from anylag import FitWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore:Errors clustered by 4 sites are rough")
ERRORS = ("model", "robust", "site")


@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("loss", FAMILIES)
def test_estimates_and_errors_are_those_of_statsmodels(loss, errors):
    for seed, (weights, offset) in enumerate(
        [(None, None), ("w", None), (None, "shift"), ("w", "shift")]
    ):
        table = study(loss, seed + 4 * ERRORS.index(errors))
        result = fit(table, loss, errors=errors, weights=weights, offset=offset)
        theirs = pooled_glm(
            table, loss, errors, var_weights=table.get(weights), offset=table.get(offset)
        )
        assert [term.name for term in result.inference.terms] == list(theirs.params.index)
        assert_agrees(result, theirs.params, theirs.bse)
        assert result.inference.deviance == pytest.approx(theirs.deviance, rel=1e-9)
        assert result.rounds <= 12


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_tests_intervals_and_the_likelihood_are_those_of_statsmodels(loss):
    table = study(loss)
    result = fit(table, loss)
    theirs = sm.OLS(table.y, design(table)).fit() if loss == "squared" else pooled_glm(table, loss)
    assert_allclose(column(result, "p_value"), theirs.pvalues, rtol=1e-5)
    assert_allclose(np.c_[column(result, "low"), column(result, "high")], theirs.conf_int(), 1e-6)
    assert result.inference.log_likelihood == pytest.approx(theirs.llf, rel=1e-9)
    # R counts the variance as a parameter, and statsmodels does not.
    assert result.inference.aic == pytest.approx(theirs.aic + 2 * (loss == "squared"), rel=1e-9)


@pytest.mark.parametrize("errors", ERRORS)
def test_softmax_is_statsmodels_multinomial_logit(errors):
    table = study("softmax", rows=400)
    theirs = sm.MNLogit(table.y, design(table)).fit(disp=0, tol=1e-12)
    x = theirs.params.to_numpy().ravel("F")
    variance, scores = np.linalg.inv(-theirs.model.hessian(x)), theirs.model.score_obs(x)
    if errors == "site":
        scores = np.eye(4)[table.site].T @ scores * np.sqrt(4 / 3 * 399 / 390)
    if errors != "model":
        variance = variance @ scores.T @ scores @ variance
    assert_agrees(fit(table, "softmax", errors=errors), x, np.sqrt(variance.diagonal()))


def test_huber_has_the_sandwich_of_its_scores():
    table = study("huber")
    X, result = design(table).to_numpy(), fit(table, "huber")
    theirs = sm.RLM(table.y, X, sm.robust.norms.HuberT(1.0)).fit(
        update_scale=False, start_scale=1.0, conv="coefs", tol=1e-13, maxiter=2000
    )
    residuals = theirs.resid.to_numpy()
    inside, scores = X[np.abs(residuals) < 1], X * residuals.clip(-1, 1)[:, None]
    spread = scores @ np.linalg.inv(inside.T @ inside)
    assert_agrees(result, theirs.params, np.linalg.norm(spread, axis=0))
    assert result.inference.errors == "robust" and result.inference.aic is None


@pytest.mark.parametrize("power", [1.0, 1.1, 1.9, 2.0])
def test_tweedie_at_any_power_with_exposure(power):
    table = study("gamma" if power == 2 else "tweedie")
    family = sm.families.Tweedie(var_power=power)
    theirs = sm.GLM(table.y, design(table), family, exposure=table.w).fit(
        tol=1e-12, tol_criterion="params"
    )
    assert_agrees(fit(table, "tweedie", power=power, exposure="w"), theirs.params, theirs.bse)


def test_balanced_classes_weigh_alike_over_all_sites():
    table = study("logistic").query("y == 1 or age > 55")
    weights = table.w / table.groupby("y").w.transform("sum")
    theirs = pooled_glm(table, "logistic", "robust", var_weights=weights)
    assert_agrees(
        fit(table, "logistic", class_weight="balanced", weights="w"), theirs.params, theirs.bse
    )


@pytest.mark.parametrize("scale", ["none", "standard", "maxabs"])
def test_errors_without_a_formula_leave_out_each_first_level(scale):
    table = study("poisson")
    result = fit(
        table, "poisson", None, errors="model", label="y", ignore="w,shift,site,died", scale=scale
    )
    theirs = pooled_glm(table, "poisson")
    assert_agrees(result, theirs.params, theirs.bse)
    assert_allclose(result.predict(table), theirs.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("loss", ["squared", "logistic", "gamma"])
def test_an_aliased_column_is_named_and_the_rest_are_as_without_it(loss):
    table = study(loss).assign(months=lambda t: 12 * t.age + 5, one=1.0)
    with pytest.warns(FitWarning, match="months"):
        result = fit(table, loss, "y ~ age + months + group + one + dose")
    theirs, terms = pooled_glm(table, loss), result.inference.terms
    aliased = {term.name: (term.estimate, term.std_error) for term in terms if term.note}
    assert aliased == {"months": (None, None), "one": (None, None)}
    assert_allclose([term.std_error for term in terms if not term.note], theirs.bse, rtol=1e-6)
    assert result.inference.df_residual == theirs.df_resid


@pytest.mark.parametrize("loss", ["logistic", "poisson", "cox"])
def test_a_level_without_events_is_named_and_gets_no_error(loss):
    table = study(loss)
    table.loc[table.group == "c", "died" if loss == "cox" else "y"] = 0
    with pytest.warns(FitWarning, match="group=c"):
        result = fit(table, loss)
    assert [t.name for t in result.inference.terms if t.note == "separated"] == ["group=c"]
    assert np.isnan(column(result, "std_error")).sum() == 1
    rest = fit(table[table.group != "c"], loss)
    kept = ~np.isnan(column(result, "std_error"))
    assert_allclose(column(result, "std_error")[kept], column(rest, "std_error"), rtol=1e-4)


def test_wholly_separated_classes_get_no_errors():
    table = study("logistic").assign(y=lambda t: 1 * (t.age > 52))
    with pytest.warns(FitWarning, match="separat"):
        result = fit(table, "logistic")
    assert {term.note for term in result.inference.terms} == {"separated"}


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"l2": 0.1, "errors": "model"}, "biases the estimates"),
        ({"l1": 0.1, "errors": "robust"}, "biases the estimates"),
        ({"lower": 0, "errors": "site"}, "biases the estimates"),
        ({"cv": 3, "errors": "model"}, "biases the estimates"),
        *(
            ({"method": m}, "bound on each row's curvature")
            for m in ("relay", "atc", "dgd", "pg-extra")
        ),
        ({"class_weight": "balanced"}, "is for classes"),
        ({"event": "died"}, "is for --loss cox"),
        ({"weights": "shift"}, r"row \d+.*'shift'.*a weight must be"),
        ({"exposure": "died"}, r"row \d+.*'died'.*above 0"),
        ({"weights": "weight"}, "weight"),
    ],
)
def test_what_would_be_false_is_refused_with_the_reason(options, reason):
    with pytest.raises(InputError, match=reason):
        fit(study("poisson"), "poisson", **options)


@pytest.mark.parametrize(
    ("loss", "label"), [("poisson", -1), ("gamma", 0), ("tweedie", -0.5), ("cox", -1)]
)
def test_a_label_outside_the_domain_is_an_error_that_names_the_cell(tmp_path, loss, label):
    table = study(loss).astype({"y": float})
    table.loc[6, "y"] = label
    table.to_csv(path := tmp_path / "rows.csv", index=False)
    event = "died" if loss == "cox" else None
    with pytest.raises(InputError, match=r"rows.csv, line 8, column.*'y'"):
        anylag.solve(path, loss=loss, formula="y ~ age", event=event, transport="sim")


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "logistic", "softmax", "huber"])
@pytest.mark.parametrize("method", ["newton", "relay", "admm", "pg-extra"])
def test_whole_weights_are_repeated_rows_under_every_exact_method(loss, method):
    table = study(loss, rows=80)
    X, counts = table[["shift", "w"]].to_numpy(), np.ceil(table.w).astype(int).to_numpy()
    options = {"loss": loss, "l2": 0.1, "transport": "sim"}
    repeated = anylag.solve(X.repeat(counts, 0), table.y.repeat(counts), **options)
    weighed = anylag.solve(X, table.y, sample_weight=counts, method=method, sync=True, **options)
    assert weighed.status == "converged"
    assert weighed.objective == pytest.approx(repeated.objective, abs=1e-8)


def test_arrays_stand_for_columns_in_one_table_and_in_shards():
    table = study("poisson")
    X, options = (
        design(table).iloc[:, 1:],
        {"loss": "poisson", "errors": "model", "transport": "sim"},
    )
    arrays = {"sample_weight": table.w, "offset": table["shift"], "exposure": table.age}
    theirs = pooled_glm(
        table, "poisson", var_weights=table.w, offset=table["shift"], exposure=table.age
    )
    halves = slice(70), slice(70, None)
    by_shard = {name: [values[half] for half in halves] for name, values in arrays.items()}
    for result in (
        anylag.solve(X, table.y, **arrays, **options),
        anylag.solve([(X[half], table.y[half]) for half in halves], **by_shard, **options),
    ):
        assert_agrees(result, theirs.params, theirs.bse)
        predicted = result.predict(X, offset=table["shift"], exposure=table.age)
        assert_allclose(predicted, theirs.fittedvalues, rtol=1e-6)
    with pytest.warns(FitWarning, match="fitted with an array as offset="):
        result.predict(X)
    with pytest.raises(InputError, match="a number for each of the"):
        anylag.solve(X, table.y, sample_weight=table.w[1:], **options)
    with pytest.raises(InputError, match="a list of 2 arrays"):
        anylag.solve([(X, table.y)] * 2, exposure=table.w, **options)
    with pytest.raises(InputError, match="--exposure is for"):
        anylag.solve(X, table.y, loss="squared", exposure=table.w)


NIST = "Norris Pontius NoInt1 NoInt2 Filip Longley Wampler1 Wampler2 Wampler3 Wampler4 Wampler5"


@pytest.mark.parametrize("name", NIST.split())
@pytest.mark.filterwarnings("ignore:.*looks like an identifier:anylag.DataWarning")
def test_nists_certified_errors_match_as_well_as_its_coefficients(data, name):
    text = (data / "nist" / f"{name}.dat").read_text()
    lines = re.findall(r"^\s+B(\d+)\s+(\S+)\s+(\S+)\s*$", text, re.M)
    powers, estimates, errors = np.array(lines, float).T
    table, intercept = np.loadtxt(text.splitlines()[60:]), bool(powers[0] == 0)
    y, X = table[:, 0], table[:, 1:]
    X = X if X.shape[1] > 1 else X ** powers[int(intercept) :]
    result = anylag.solve(
        X, y, loss="squared", errors="model", intercept=intercept, agents=3, transport="sim"
    )
    q, r = scipy.linalg.qr(np.column_stack([np.ones((len(y), int(intercept))), X]), mode="economic")
    by_qr = np.abs(scipy.linalg.solve_triangular(r, q.T @ y) / estimates - 1).max()
    assert_allclose(column(result, "estimate"), estimates, rtol=max(100 * by_qr, 1e-12))
    # Wampler1 and 2 fit exactly, so their certified errors are 0.
    assert_allclose(column(result, "std_error"), errors, rtol=1e-6, atol=1e-8 * (not errors.any()))
