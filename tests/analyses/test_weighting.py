"""Columns that a fit predicts, and the weighted table that shows the balance."""

import json

import numpy as np
import pandas as pd
import pytest
from consortium import ward
from numpy.testing import assert_allclose
from pytest import approx
from statsmodels.stats.weightstats import DescrStatsW

import anylag
from anylag import InputError
from anylag.cli.options import given
from anylag.runs.settings import make_settings, read_config
from anylag.shards import table_from_arrays
from anylag.shards.features.cohorts.deriving import derive

pytestmark = pytest.mark.filterwarnings("ignore::anylag.DataWarning")
FRAMES = {site: ward(site).assign(old=lambda rows: rows.age > 60) for site in "abc"}
POOLED = pd.concat(FRAMES.values(), ignore_index=True)
WEIGHT = "ifelse(died == 1, 1/p, 1/(1 - p))"


def derived(frame, columns, site=""):
    cohort = make_settings({"derive": columns}).cohort.at_site(site)
    table = derive(table_from_arrays(frame), cohort).table
    return table.column(table.layout.names.index("p") + 1)


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "died ~ sex*diagnosis + scale(log(age)):sex + poly(bmi, 3, raw=TRUE) + old"},
        {"formula": "died ~ 0 + old + C(round(bmi/10)) + I(age > 50) + C(bmi > 27)"},
        {"formula": "died ~ cut(age, c(0, 50, 60, Inf)) + age", "derive": "age = age + bmi/9"},
        {"formula": "bmi ~ ns(age, knots=c(50, 60)) + bs(days, knots=c(9, 30))", "loss": "squared"},
        {"formula": "visits ~ age + offset(bmi/30)", "loss": "poisson", "exposure": "days"},
        {"formula": "Surv(days, died) ~ age + sex"},
        {"formula": "visits ~ bmi + (1 | diagnosis)", "loss": "poisson"},
        {"formula": "sex ~ age", "positive": "f"},
        {"label": "died", "ignore": "name,record", "l1": 0.01},
    ],
    ids=lambda options: options.get("formula", "no formula"),
)
@pytest.mark.filterwarnings("ignore::anylag.FitWarning")
def test_a_predicted_column_is_the_fits_own_prediction(options):
    result = anylag.solve(POOLED, transport="sim", agents=2, **options)
    new = ward("d").assign(old=lambda rows: rows.age > 60)
    new.loc[0, ["age", "days"]] = 110, 900  # beyond the splines' boundaries
    expected = result.predict_proba(new)[:, 1] if result.classes else result.predict(new)
    # The request's own change of a column must not reach the prediction.
    assert_allclose(derived(new, {"age": "age/10", "p": result}), expected, rtol=1e-8, atol=1e-300)


def test_a_level_or_a_site_that_the_fit_never_saw_has_no_prediction():
    result = anylag.Study.local(FRAMES).fit(formula="died ~ diagnosis + site()")
    new = FRAMES["b"].copy()
    new.loc[[0, 1], "diagnosis"] = "gout", None
    values = derived(new, {"p": result}, "b")
    assert np.isnan(values[:2]).all() and np.isnan(derived(new, {"p": result}, "d")).all()
    assert_allclose(values[2:], result.predict_proba(new[2:], site="b")[:, 1])


def test_a_fit_with_no_single_sound_prediction_is_refused():
    options = {"transport": "sim", "agents": 2}
    for result, reason in (
        (anylag.solve(POOLED, formula="diagnosis ~ age", **options), "several classes"),
        (anylag.solve(POOLED, formula="died ~ age", max_updates=4, **options), "ended as budget"),
        ('1/predict("run")', "needs a column of its own"),
        (3, "text, or a fit's result"),
    ):
        with pytest.raises(InputError, match=reason):
            derived(POOLED, {"p": result})


def test_a_result_is_repeated_without_the_fit_that_predicted_its_weights(tmp_path):
    study = anylag.Study.local(FRAMES, folder=tmp_path / "study")
    study.fit(formula="died ~ age + sex", out=tmp_path / "first")
    columns = [f'p = predict("{tmp_path / "first"}")', f"w = {WEIGHT}"]
    options = {"formula": "bmi ~ died", "loss": "squared", "weights": "w", "errors": "robust"}
    result = study.fit(derive=columns, out=tmp_path / "second", **options)
    (tmp_path / "first/result.json").unlink()
    with pytest.raises(InputError, match="first"):  # one that is given again is read again
        make_settings(given({"config": tmp_path / "second", "derive": columns}))
    again = study.fit(**read_config(tmp_path / "second") | {"agents": None})
    assert again.inference.terms == result.inference.terms
    assert "p = predict(died ~ age + sex)" in repr(result.summary())
    (log,) = (tmp_path / "study").rglob("b/audit.jsonl")
    asked = [json.loads(line).get("request", "") for line in log.read_text().splitlines()]
    assert any("p=predict(died ~ age + sex)" in words for words in asked)
    assert str(tmp_path) not in log.read_text()


def test_a_weighted_table_has_the_figures_of_the_pooled_rows():
    frames = {site: frame.copy() for site, frame in FRAMES.items()}
    frames["a"].loc[:5, "bmi"] = frames["b"].loc[:5, "age"] = None
    study, rows = anylag.Study.local(frames), pd.concat(frames.values()).dropna(subset="age")
    fit = study.fit(formula="died ~ age + sex", missing="drop", secure_sums=True)
    weighting = {"weights": "w", "derive": {"p": fit, "w": WEIGHT}}
    table = study.table(["age", "bmi", "sex"], "died", **weighting)
    chances = fit.predict_proba(rows)[:, 1]
    rows["w"] = 1 / np.where(rows.died, chances, 1 - chances)
    groups = [*(part for _, part in rows.groupby("died")), rows]
    assert [(g.rows, g.weight) for g in table.groups] == [
        (len(g), approx(g.w.sum())) for g in groups
    ]
    for column in ("age", "bmi"):
        records = [record for record in table if record.column == column]
        for record, group in zip(records, groups, strict=True):
            count, held = group[column].count(), group.dropna(subset=column)
            moments = DescrStatsW(held[column], held.w * count / held.w.sum(), ddof=1)
            assert (record.mean, record.deviation) == approx((moments.mean, moments.std), 1e-9)
            assert (record.count, record.median, record.withheld) == (count, None, False)
        spread = np.sqrt((records[0].deviation ** 2 + records[1].deviation ** 2) / 2)
        assert records[0].smd == approx(abs(records[0].mean - records[1].mean) / spread)
    shares = np.array([np.average(group.sex == "m", weights=group.w) for group in groups])
    men = [record for record in table if record.level == "m"]
    assert [record.share for record in men] == approx(shares)
    assert men[0].smd == approx(np.ptp(shares[:2]) / np.sqrt((shares * (1 - shares))[:2].mean()))
    assert table[0].smd < 0.3 * study.table("age", "died")[0].smd
    assert "sum of weights" in repr(table) and "median" not in repr(table)


def test_weights_cannot_make_a_groups_mean_one_persons_value():
    study, person = anylag.Study.local(FRAMES), POOLED[POOLED.died == 1].iloc[0]
    spike = f"ifelse(died == 1, 1e-9 + 0^abs(record - {person.record}), 1)"
    with pytest.raises(InputError, match="carry nearly all the weight"):
        study.table("bmi", "died", weights="w", derive={"w": spike})
    with pytest.raises(InputError, match="has no tests"):
        study.table("bmi", "died", weights="days", tests=True)
