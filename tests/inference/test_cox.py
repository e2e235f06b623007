import lifelines
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from studies import TERMS, assert_agrees, design, fit, study

import anylag
from anylag import InputError

pytestmark = pytest.mark.filterwarnings("ignore:::lifelines")


def strata_of(table, baseline, column=None):
    return table.site * (baseline == "site") + (10 * table[column] if column else 0)


def by_lifelines(table, baseline, **keywords):
    rows = (
        design(table)
        .iloc[:, 1:]
        .assign(y=table.y, died=table.died, part=strata_of(table, baseline))
    )
    rows = rows.assign(
        **{name: table[name] for key, name in keywords.items() if key.endswith("_col")}
    )
    exact = {"precision": 1e-12, "r_precision": 1e-16}
    return lifelines.CoxPHFitter().fit(
        rows, "y", "died", strata="part", fit_options=exact, **keywords
    )


@pytest.mark.slow
@pytest.mark.parametrize("baseline", ["site", "shared"])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_is_that_of_statsmodels(ties, baseline):
    for seed, (strata, offset) in enumerate([(None, None), ("ward", None), ("ward", "shift")]):
        table = study("cox", seed).assign(ward=lambda t: 1 * (t.w > 1))
        result = fit(table, "cox", ties=ties, baseline=baseline, strata=strata, offset=offset)
        groups, X = strata_of(table, baseline, strata), design(table).iloc[:, 1:]
        model = sm.PHReg(table.y, X, table.died, strata=groups, offset=table.get(offset), ties=ties)
        theirs = model.fit(tol=1e-12)
        assert_agrees(result, theirs.params, theirs.bse)
        assert result.inference.log_likelihood == pytest.approx(theirs.llf, rel=1e-9)
        assert result.inference.events == table.died.sum() and result.rounds <= 12
        assert_allclose(result.predict(table), X @ theirs.params + table.get(offset, 0), atol=1e-6)


@pytest.mark.parametrize("baseline", ["site", "shared"])
@pytest.mark.parametrize("weights", [None, "count"])
def test_cox_with_ties_is_that_of_lifelines(baseline, weights):
    table = study("cox", 3).assign(count=lambda t: np.ceil(t.w))
    theirs = by_lifelines(table, baseline, **({"weights_col": weights} if weights else {}))
    result = fit(table, "cox", baseline=baseline, weights=weights)
    assert_agrees(result, theirs.params_, theirs.standard_errors_)


@pytest.mark.parametrize("baseline", ["site", "shared"])
@pytest.mark.parametrize("errors", ["robust", "site"])
@pytest.mark.filterwarnings("ignore:Errors clustered by 4 sites are rough")
def test_sandwich_errors_are_those_of_lifelines(baseline, errors):
    """Without ties, which lifelines' score residuals ignore."""
    table = study("cox", 4).assign(y=lambda t: t.y + t.w / 4)
    keywords = {"robust": True} if errors == "robust" else {"cluster_col": "site"}
    theirs = by_lifelines(table, baseline, weights_col="w", **keywords)
    result = fit(table, "cox", baseline=baseline, errors=errors, weights="w")
    assert_agrees(result, theirs.params_, theirs.standard_errors_)


def test_sites_have_their_own_baselines_by_default_and_parts_of_a_table_share_one():
    table = study("cox")
    apart, together = fit(table, "cox"), fit(table, "cox", baseline="shared")
    split = anylag.solve(table, loss="cox", formula=f"y ~ {TERMS}", event="died", transport="sim")
    assert (apart.settings.baseline, split.settings.baseline) == ("site", "shared")
    assert_allclose(split.coef, together.coef, rtol=1e-7)
    assert not np.allclose(apart.coef, together.coef, rtol=1e-3)


def test_a_site_without_events_takes_part():
    table = study("cox").assign(died=lambda t: t.died * (t.site != 1))
    theirs = by_lifelines(table, "shared")
    assert_agrees(fit(table, "cox", baseline="shared"), theirs.params_, theirs.standard_errors_)
    assert_allclose(fit(table, "cox").coef, fit(table[table.site != 1], "cox").coef, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "options", "reason"),
    [
        ({"died": 0}, {}, "event"),
        ({"died": 2}, {}, "an event is 1 or true"),
        ({}, {"event": None}, "needs --event"),
        ({}, {"formula": "y ~ age + site()"}, "absorbs site"),
        ({}, {"formula": "Surv(y, died) ~ age", "event": "w"}, "Leave out --event"),
    ],
)
def test_refusals(change, options, reason):
    with pytest.raises(InputError, match=reason):
        fit(study("cox").assign(**change), "cox", **options)


@pytest.mark.parametrize("baseline", ["site", "shared"])
def test_an_offset_whose_exponential_overflows_is_named(baseline):
    table = study("cox", 0)
    table["shift"] *= 10_000
    with pytest.raises(InputError, match=r"An offset of size .* log hazard ratio"):
        fit(table, "cox", baseline=baseline, offset="shift")
