"""Truth values, long formulas, and what a formula cannot have."""

import contextlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from studies import fit, study

import anylag
from anylag import InputError
from anylag.shards import parse_formula

WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "jsonl": lambda table, path: table.to_json(path, orient="records", lines=True),
}


def with_truths():
    table = study("squared")
    return table.assign(old=table.age > 55, treated=table.w > 1.5)


@pytest.mark.parametrize("form", WRITERS)
def test_a_nested_truth_value_has_an_effect_in_both_groups(form, tmp_path):
    table = with_truths()
    WRITERS[form](table, path := tmp_path / f"table.{form}")
    result = anylag.solve(path, formula="y ~ old/treated", loss="squared", transport="sim")
    assert result.features == ["old", "old=False:treated", "old=True:treated"]
    means = table.groupby(["old", "treated"]).y.transform("mean")
    assert_allclose(result.predict(path), means, rtol=1e-7)


@pytest.mark.parametrize("secure", [False, True])
def test_ones_and_zeros_are_truth_values_only_beside_a_site_that_writes_them_so(secure):
    def features(*codes):
        parts = [part for _, part in with_truths().groupby("site")]
        parts = [part.assign(old=part.old * code) for part, code in zip(parts, codes, strict=True)]
        options = {"formula": "y ~ 0 + old", "loss": "squared", "secure_sums": secure}
        return anylag.solve(parts, transport="sim", **options).features

    assert features(1, True, 1, 1) == ["old=False", "old=True"]
    assert features(1, 1, 1, 1) == features(2, True, True, True) == ["old"]


def test_a_stored_model_that_took_a_truth_value_as_a_number_predicts_as_it_did():
    result = anylag.load(Path(__file__).parents[1] / "stored/truths")
    assert result.features == ["flag", "flag:x"]
    (step, slope), rows = result.coef, pd.DataFrame({"flag": [False, True], "x": [3.0, 2.0]})
    assert_allclose(result.predict(rows), result.intercept + np.array([0, step + 2 * slope]))


@pytest.mark.slow
def test_a_formula_may_have_thousands_of_terms():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(40, 3000))).add_prefix("x").assign(y=rng.normal(size=40))
    options = {"loss": "squared", "l2": 1.0, "errors": "none", "transport": "sim", "agents": 2}
    written = anylag.solve(table, formula="y ~ " + " + ".join(table.columns[:-1]), **options)
    assert_allclose(written.coef, anylag.solve(table, **options).coef, atol=1e-5)
    pairs = parse_formula(f"y ~ ({' + '.join(table.columns[:200])})^2")
    assert len(pairs.terms) == 200 * 201 // 2


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("Surv(shift, y, died, type='interval') ~ age", "Other censoring cannot be fitted"),
        ("Surv(y, died, type='left') ~ age", "not supported. Its form is Surv"),
        ("y ~ age:cluster(site)", r"cluster\(\) can only be added"),
        ("y ~ age + (1 | group)", "Random effects are for --loss"),
        ("y ~ I(age %/% 10)", "%/% inside .* not supported"),
        ("y ~ bs(age, knots=40:42)", "not supported"),
        ("y ~ splines::ns(age, knots=50)", "packages are not supported"),
        ("y ~ factor(group, c('b', 'a'))", "lists levels, which is not supported"),
        ("y ~ s(age)", r"s\(\), which is not supported"),
        (
            "cbind(y, died) ~ age",
            r"cbind\(\) gives successes and failures, which --loss cox does not",
        ),
        ("y ~ age:1", "R would drop"),
        ("y ~ age^0.5", r"I\(a\^2\)"),
    ],
)
def test_what_is_not_supported_says_so_and_advises_no_other_analysis(formula, reason):
    with pytest.raises(InputError, match=reason) as refusal:
        fit(with_truths(), "cox", formula)
    assert not any(words in str(refusal.value) for words in ("brackets", "--errors", "time alone"))


@pytest.mark.parametrize(
    ("formula", "options", "note"),
    [
        ("w ~ arm", {"loss": "squared"}, "reference of arm is 'Placebo'.*R would take 'active'"),
        ("arm ~ age", {}, "reference class is 'Placebo'.*R would take 'active'"),
        ("w ~ band", {"loss": "squared"}, "reference of band is '40-60'.*R would take '<40'"),
        ('w ~ C(arm, ref="Placebo")', {"loss": "squared"}, None),
        ("w ~ 0 + arm", {"loss": "squared"}, None),
        ("w ~ declared", {"loss": "squared"}, None),
        ("arm ~ age", {"positive": "active"}, None),
    ],
)
def test_a_note_says_when_r_would_take_another_reference(formula, options, note):
    table = with_truths().assign(arm=lambda t: np.where(t.y > 0, "Placebo", "active"))
    table["band"] = np.resize(["<40", "40-60", ">60"], len(table))
    table["declared"] = pd.Categorical(table.arm, ["Placebo", "active"])
    with pytest.warns(anylag.DataWarning, match=note) if note else contextlib.nullcontext():
        result = anylag.solve(table, formula=formula, transport="sim", **options)
    assert len(result.notes) == bool(note)


@pytest.mark.parametrize("baseline", [None, "site", "shared"])
def test_a_note_says_when_surv_gets_a_baseline_for_each_site_unasked(baseline):
    result = fit(study("cox"), "cox", "Surv(y, died) ~ age", baseline=baseline)
    assert any("strata(site)" in note for note in result.notes) == (baseline is None)
    by_flags = fit(study("cox"), "cox", "y ~ age", baseline=baseline)
    assert_allclose(result.coef, by_flags.coef)


@pytest.mark.parametrize(
    ("term", "holds"),
    [
        ("I(age >= 65)", lambda table: table.age >= 65),
        ("I(!old)", lambda table: ~table.old),
        ("I(group %in% c('a', 'b'))", lambda table: table.group != "c"),
    ],
)
def test_a_condition_is_a_term(term, holds):
    table = with_truths()
    means = table.y.groupby(holds(table)).mean()
    assert_allclose(fit(table, "squared", f"y ~ {term}").coef, means[True] - means[False])
