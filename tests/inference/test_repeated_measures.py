"""Clustered errors, late entry and the test of proportional hazards, against R."""

import numpy as np
import pandas as pd
import pytest
from grouped import by_centre, fit, visits
from numpy.testing import assert_allclose
from pytest import approx
from r import ask_r, save_for_r
from studies import assert_agrees, column, study

import anylag
from anylag import InputError

pytestmark = pytest.mark.filterwarnings("ignore::anylag.DataWarning")
R = """
library(survival); library(sandwich)
d <- read.csv("rows.csv", stringsAsFactors = TRUE)
close <- glm.control(epsilon = 1e-13, maxit = 100)
clustered <- function(m) list(I(unname(coef(m))),
  I(unname(sqrt(diag(vcovCL(m, cluster = d$id, type = "HC1"))))))
cox <- function(...) coxph(..., data = d, control = coxph.control(eps = 1e-12, toler.chol = 1e-13))
figures <- function(m) list(I(unname(coef(m))), I(unname(sqrt(diag(vcov(m))))), tail(m$loglik, 1))
"""


def spells(seed=0, people=90):
    """Each person has up to four spells, some late and some after a gap, with tied times."""
    rng = np.random.default_rng(seed)
    person = np.repeat(np.arange(people), rng.integers(1, 5, people))
    rows, frailty = len(person), rng.normal(0, 0.5, people)[person]
    table = pd.DataFrame({"id": person, "centre": person % 3, "dose": rng.normal(size=rows)})
    table["arm"] = rng.choice([*"abc"], people)[person]
    length = np.ceil(rng.exponential(8 * np.exp(-0.5 * table.dose - frailty)))
    table["stop"] = pd.Series(length + rng.choice([0, 0, 3], rows)).groupby(person).cumsum()
    table = table.assign(start=table.stop - length, died=1 * (rng.random(rows) < 0.7))
    table = table.assign(shift=rng.normal(0, 0.3, rows), w=rng.integers(1, 4, people)[person])
    return table.assign(sex=rng.choice([*"fm"], people)[person])


def test_clustered_errors_are_those_of_sandwich(tmp_path):
    table = visits("poisson").assign(high=lambda t: 1 * (t.y > 1), size=lambda t: t.y + t.time)
    models = {
        ("y", "squared"): "lm(y ~ time + arm, d, weights = trials)",
        ("y", "poisson"): "glm(y ~ time + arm, poisson, d, weights = trials, control = close)",
        ("high", "logistic"): "glm(high ~ time + arm, binomial, d, trials, control = close)",
    }
    save_for_r(table, tmp_path / "rows.csv")
    answers = ask_r(tmp_path, [f"clustered({call})" for call in models.values()], R)
    for (name, loss), expected in zip(models, answers, strict=True):
        options = {"cluster": "id", "weights": "trials", "secure_sums": loss == "poisson"}
        result = fit(table, f"{name} ~ time + arm", loss, **options)
        assert_agrees(result, *map(np.array, expected))
        assert (result.inference.errors, result.inference.clusters) == ("cluster", 60)


@pytest.mark.parametrize("loss", ["huber", "softmax", "gamma", "tweedie", "negative-binomial"])
def test_every_loss_clusters_by_a_column_as_it_does_by_site(loss):
    table = study("poisson" if loss == "negative-binomial" else loss, sites=6)
    sites = [rows for _, rows in table.groupby("site")]
    options = {"loss": loss, "transport": "sim"}
    with pytest.warns(anylag.FitWarning):
        by_site = anylag.solve(sites, formula="y ~ age + dose", errors="site", **options)
    with pytest.warns(anylag.FitWarning, match="clustered by 6 clusters are rough"):
        by_column = anylag.solve(
            table, formula="y ~ age + dose + cluster(site)", agents=3, **options
        )
    assert_allclose(column(by_column, "p_value"), column(by_site, "p_value"), rtol=1e-4)


def test_cox_with_late_entry_strata_clusters_and_offsets_is_that_of_coxph(tmp_path):
    table, spell = spells(), "Surv(start, stop, died) ~ "
    cases = [
        (spell + "dose + arm", {}),
        (spell + "dose + strata(sex) + offset(shift) + cluster(id)", {"secure_sums": True}),
        (spell + "dose + arm + cluster(id)", {"baseline": "shared", "weights": "w"}),
        (spell + "dose + cluster(id)", {"baseline": "shared", "ties": "breslow"}),
        ("Surv(stop, died) ~ arm + cluster(id)", {}),
        (spell + "1", {}),
        (spell + "offset(shift)", {"baseline": "shared"}),
    ]
    calls = [
        f"cox({formula}{'' if 'baseline' in options else ' + strata(centre)'}, "
        f"ties = '{options.get('ties', 'efron')}')"
        for formula, options in cases
    ]
    calls[2] = f"coxph({cases[2][0]}, d, weights = w)"
    calls[:5] = (f"figures({call})" for call in calls[:5])
    calls[5:] = (f"list(list(), list(), {call}$loglik[1])" for call in calls[5:])
    save_for_r(table, tmp_path / "rows.csv")
    for (formula, options), expected in zip(cases, ask_r(tmp_path, calls, R), strict=True):
        result = fit(table, formula, **options)
        assert_agrees(result, *map(np.array, expected[:2]))
        assert result.inference.log_likelihood == approx(expected[2], abs=1e-7)
        assert "Cox" in repr(result.summary()) and result.summary().as_html()
    ratio = anylag.likelihood_ratio(fit(table, spell + "1"), fit(table, cases[0][0]))
    assert ratio.df == 3 and ratio.statistic > 20


def test_a_spell_that_ends_before_it_starts_is_refused_by_its_place():
    table = spells()
    table.loc[5, "start"] = table.stop[5]
    with pytest.raises(InputError, match=r"row 6, .*is not after its row's start"):
        anylag.solve(table, formula="Surv(start, stop, died) ~ dose", transport="sim")


def test_the_test_of_proportional_hazards_is_that_of_cox_zph(tmp_path):
    table, terms = spells(), "dose + arm + strata(sex)"
    table["stop"], table["start"] = table.stop / 10, table.start / 10  # logarithms of both signs
    cases = [
        (f"Surv(start, stop, died) ~ {terms}", "identity", {}),
        (f"Surv(stop, died) ~ {terms} + offset(shift)", "log", {"weights": "w"}),
    ]
    save_for_r(table, tmp_path / "rows.csv")
    calls = [
        f"cox.zph(coxph({formula} + strata(centre), d{', w + 0' * bool(more)}), '{scale}')$table"
        for formula, scale, more in cases
    ]
    sites = dict(zip("abc", by_centre(table), strict=True))
    local = anylag.Study.local(sites, folder=tmp_path / "study")
    for (formula, transform, options), expected in zip(
        cases, ask_r(tmp_path, calls, R), strict=True
    ):
        found = local.check_hazards(local.fit(formula=formula, **options), transform=transform)
        tests = [(test.statistic, test.df, test.p_value) for test in (*found, found)]
        assert_allclose(tests, expected, rtol=1e-5)
        assert found.secure_sums and [record.term for record in found] == ["dose", "arm"]
    assert anylag.load(tmp_path / "study/fits" / f"{found.fit:04}") == found
    assert "(all terms)" in repr(found) and len(found.summary().as_csv().splitlines()) == 4


def test_hazards_are_checked_only_on_the_rows_of_the_fit_and_under_its_rules():
    table, formula = spells(), "Surv(stop, died) ~ dose"
    result = fit(table, formula)
    changed = table.assign(dose=table.dose + table.died / 10)
    local = anylag.Study.local(dict(zip("abc", by_centre(changed), strict=True)))
    with pytest.raises(InputError, match="rows are not those of that fit"):
        local.check_hazards(result)
    with pytest.raises(InputError, match="for a Cox model"):
        local.check_hazards(fit(table, "died ~ dose"))
    table["row"] = range(len(table))
    row = table.row[(table.died == 1) & (table.stop > 5)].iloc[0]
    prying = fit(table, f"{formula} + I(dose + 0^abs(row - {row}))")
    local = anylag.Study.local(dict(zip("abc", by_centre(table), strict=True)))
    with pytest.raises(InputError, match="single a row out"):
        local.check_hazards(prying)


@pytest.mark.parametrize("baseline", ["site", "shared"])
def test_a_drift_that_changes_no_risk_set_gives_the_same_fit_or_none(baseline):
    rng, interval = np.random.default_rng(0), np.tile(np.arange(10), 60)
    z = rng.normal(size=600)
    wait = rng.exponential(6 / np.exp(z))
    table = pd.DataFrame({"start": interval, "stop": interval + wait.clip(max=1), "died": wait < 1})
    table["centre"], statuses = np.arange(600) // 200, []
    options = {"formula": "Surv(start, stop, died) ~ z", "baseline": baseline}
    expected = fit(table.assign(z=z), **options)
    for drift in (1.5, 3, 6):
        parts = by_centre(table.assign(z=z + drift * interval))
        result = anylag.solve(parts, transport="sim", **options)
        statuses.append(result.status)
        if result.status == "converged":
            assert_agrees(result, column(expected, "estimate"), column(expected, "std_error"))
        else:
            assert "Late rows" in result.message and result.inference is None
    assert statuses[0] == "converged"
