"""The grouped binomial against R's glm and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from r import ask_r
from studies import TERMS, assert_agrees, column, design, fit, study

import anylag

PAIRED = f"cbind(yes, no) ~ {TERMS}"


def grouped(seed=0):
    table, rng = study("logistic", seed), np.random.default_rng(seed)
    trials = rng.integers(1, 30, len(table))
    yes = rng.binomial(trials, 1 / (1 + np.exp((50 - table.age) / 10 - table["shift"])))
    return table.drop(columns="y").assign(yes=yes, no=trials - yes, n=trials, p=yes / trials)


def pooled(table, **keywords):
    return sm.GLM(table[["yes", "no"]], design(table), sm.families.Binomial(), **keywords).fit(
        tol=1e-13
    )


@pytest.mark.parametrize(
    ("label", "options"),
    [
        ("cbind(incidence, size - incidence)", {}),
        ("cbind(incidence, size - incidence)", {"loss": "logistic", "secure_sums": True}),
        ("incidence/size", {"weights": "size"}),
        ("share", {"weights": "size", "loss": "logistic"}),
        ("share", {"weights": "size", "loss": "binomial", "secure_sums": True}),
    ],
)
def test_cbpp_gives_the_fit_of_glm_however_it_is_written(data, glm_of_cbpp, label, options):
    cbpp = pd.read_csv(data / "grouped/cbpp.csv").eval("share = incidence / size")
    sites = anylag.Study.local({f"farm{at}": cbpp[at::3] for at in range(3)})
    inference = (result := sites.fit(formula=f"{label} ~ C(period)", **options)).inference
    assert_agrees(result, np.array(glm_of_cbpp["estimate"]), np.array(glm_of_cbpp["error"]))
    assert_allclose([inference.deviance, inference.aic, inference.df_residual], glm_of_cbpp["fit"])
    assert_allclose(result.predict(cbpp[["period"]]), glm_of_cbpp["fitted"], rtol=1e-7)


@pytest.fixture(scope="module")
def glm_of_cbpp(data, tmp_path_factory):
    model = "cbind(incidence, size - incidence) ~ factor(period)"
    rows = f"read.csv('{data}/grouped/cbpp.csv')"
    call = (
        f"f <- glm({model}, binomial, {rows}, epsilon = 1e-14); list(estimate = coef(f), "
        "error = sqrt(diag(vcov(f))), fit = c(deviance(f), AIC(f), f$df.residual), "
        "fitted = fitted(f))"
    )
    return ask_r(tmp_path_factory.mktemp("r"), [call])[0]


def test_rows_with_no_trials_or_a_gap_are_left_out_and_offsets_count():
    table = grouped()
    table.loc[3, ["yes", "no"]], table.loc[5, "no"] = 0, np.nan
    with pytest.warns(anylag.DataWarning, match="weight is 0|left out 1 row"):
        result = fit(table, None, PAIRED, offset="shift", missing="drop")
    expected = pooled(used := table.drop([3, 5]), offset=used["shift"])
    assert_agrees(result, expected.params, expected.bse)
    assert result.inference.log_likelihood == pytest.approx(expected.llf, rel=1e-10)
    assert result.inference.rows == len(used) and result.gap_bound <= result.tol


@pytest.mark.parametrize("secure", [False, True])
def test_a_site_whose_shares_have_two_values_joins_those_that_have_more(secure):
    table = grouped(1)
    first = table.site == 0
    table.loc[first, "n"], table.loc[first, "yes"] = 4, 1 + 3 * (table.p > 0.5)
    table = table.eval("no = n - yes").eval("p = yes / n")
    result, expected = (
        fit(table, None, f"p ~ {TERMS}", weights="n", secure_sums=secure),
        pooled(table),
    )
    assert_agrees(result, expected.params, expected.bse)


def test_two_values_stay_classes_and_large_weights_make_no_shares():
    table = grouped().eval("half = (p > 0.5) / 2").eval("whole = 2 * half").eval("n = 1000 * n + 7")
    halves, wholes = (fit(table, None, f"{y} ~ age", weights="n") for y in ("half", "whole"))
    assert halves.inference.terms == wholes.inference.terms
    with pytest.raises(anylag.InputError, match="labels are continuous"):
        fit(table, None, "p ~ age", weights="n")


def test_shares_that_count_nothing_are_fitted_only_on_request_and_with_a_warning():
    table = grouped().eval("p = 0.9 * p + 0.013")
    with pytest.raises(anylag.InputError, match="labels are continuous"):
        fit(table, "logistic", f"p ~ {TERMS}", weights="n")
    with pytest.warns(anylag.FitWarning, match="no whole numbers of successes"):
        result = fit(table, "binomial", f"p ~ {TERMS}", weights="n")
    expected = sm.GLM(table.p, design(table), sm.families.Binomial(), var_weights=table.n).fit()
    assert_allclose(column(result, "estimate"), expected.params, rtol=1e-6)


def test_a_level_with_no_failures_is_separated():
    table = grouped()
    table.loc[table.group == "b", "no"] = 0
    with pytest.warns(anylag.FitWarning, match="separated by the column group=b"):
        assert fit(table.query("yes + no > 0"), None, PAIRED).inference.terms[2].note == "separated"


@pytest.mark.parametrize(
    ("label", "options", "words"),
    [
        ("cbind(yes, no - yes)", {}, "0 or more"),
        ("cbind(yes + age, no)", {}, "one column"),
        ("I(yes*0^abs(n - 8) + w)", {"loss": "squared"}, "one column"),
        ("yes/n", {"loss": "squared", "weights": "n"}, "is a share"),
        ("cbind(yes, no)", {"weights": "w"}, "takes no weights"),
        ("cbind(yes, no)", {"loss": "poisson"}, "does not take"),
        ("cbind(yes, no)", {"class_weight": "balanced"}, "is for classes"),
        ("cbind(yes, no, n)", {}, "two columns"),
        ("cbind(yes, none)", {}, "no column 'none'"),
        ("yes", {"loss": "binomial"}, "from 0 to 1"),
        ("p", {"weights": "n", "loss": "softmax"}, "holds shares"),
        ("yes + no", {}, "one column"),
    ],
)
def test_what_is_no_grouped_binomial_is_refused(label, options, words):
    with pytest.raises(anylag.InputError, match=words):
        fit(grouped(), options.pop("loss", None), f"{label} ~ age", **options)


@pytest.mark.parametrize(
    ("policy", "formula", "words"),
    [
        ({"deny_columns": ["no"]}, PAIRED, "deny_columns"),
        ({}, "cbind(nearly_five, n) ~ age", "count of successes has a value"),
    ],
)
def test_a_policy_covers_every_column_of_the_label(policy, formula, words):
    table = grouped().assign(nearly_five=5)
    table.loc[0, "nearly_five"] = 12
    sites = {f"s{at}": part for at, part in table.groupby("site")}
    with pytest.raises(anylag.InputError, match=words):
        anylag.Study.local(sites, policy=policy).fit(formula=formula)
