"""Criteria and derived columns against R, and in fits and predictions."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pooled_r import pooled, random_table
from r import ask_r

import anylag
from anylag.shards import TextColumn, read_table, table_from_arrays
from anylag.shards.features.cohorts.deriving import derive
from anylag.shards.formula.cohort import parse_cohort

FRAME = random_table(2, rows=120).assign(
    seen=pd.date_range("2019-12-01", periods=120).astype(str),
    left=pd.date_range("2020-06-01", periods=120, freq="3D").strftime("%d/%m/%Y"),
)
EXPRESSIONS = [
    "age >= 65 & crp < 1",
    "age > 70 | crp > 1",
    "!crp > 1 | !is.na(change) & smoker == 1",
    "-age^2 < -3600",
    'stage == "II"',
    'stage != "II"',
    '"I" == stage',
    "stage == arm",
    '!stage %in% c("I", "III")',
    'stage %in% c("I", NA)',
    "visits %in% c(0, 2) + 1",
    "(visits*2) %in% 4",
    "ifelse(crp > 1, log(crp - 1), -age)",
    'ifelse(is.na(stage), "unknown", stage)',
    'ifelse(age > 60, "old", ifelse(change > 0, "rising", NA))',
    "ifelse(smoker, change > 0, FALSE)",
    "cut(age, c(-Inf, 50, 60, Inf))",
    "cut(age, c(50, 60, 70), right = FALSE)",
    "cut(age, c(50, 60, 70), include.lowest = TRUE)",
    "cut(age, breaks = c(50, 60, 70), right = FALSE, include.lowest = TRUE)",
    'cut(change, c(-1, 0, 1), labels = c("down", "up"))',
    'as.numeric(as.Date(left, "%d/%m/%Y") - as.Date(seen))/7',
    'as.Date(seen) >= "2020-02-01"',
    'seen < "2020-01-15"',
    "pmin(crp, 2, age) + pmax(change, 0)",
    "floor(change) + ceiling(crp) + round(change) + round(change/2 + 0.15, 1) + round(age, -1)",
    "(age > 60) + (crp > 1)",
]


def values_of(expression, table):
    table = derive(table, parse_cohort((), (f"new = {expression}",))).table
    column = table.column(table.layout.last)
    if not isinstance(column, TextColumn):
        return [None if np.isnan(value) else value for value in column.tolist()]
    words = [{"True": True, "False": False}.get(word, word) for word in column.words]
    return [[*words, None][code] for code in column.codes]


def test_expressions_follow_r_in_each_row(tmp_path):
    data = pooled(FRAME, tmp_path, "all")
    calls = [f"as.list(with({data}, as.vector({expression})))" for expression in EXPRESSIONS]
    table = read_table(tmp_path / "all.csv")
    for expression, expected in zip(EXPRESSIONS, ask_r(tmp_path, calls), strict=True):
        expected = [pytest.approx(x, rel=1e-13) if type(x) is float else x for x in expected]
        assert values_of(expression, table) == expected, expression


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ('recode(x, a = "b")', ["b", "b", "c", None]),
        ('recode(x, "A" = "B", c = NA)', ["b", "b", None, None]),
        ('recode(x, a = "b", b = "a")', ["b", "a", "c", None]),
        ('recode(x, a = "first", .default = "later")', ["first", "later", "later", None]),
        ("recode(x, a = 1, .default = 0) * 2", [2, 0, 0, None]),
        ('recode(n, 1 = "m", "2" = "f")', ["m", "f", "9", None]),
        ("recode(n, 9 = NA)", [1, 2, None, None]),
        ('n == "2"', [False, True, False, None]),
        ('ifelse(low == "<5", 2.5, as.numeric(low))', [2.5, 7, 8, None]),
        ("yes & n < 9", [True, False, False, None]),
        ('yes == "true"', [True, False, True, None]),
    ],
)
def test_recoding(expression, expected):
    columns = {
        "x": ["a", "b", "c"],
        "n": [1, 2, 9],
        "low": ["<5", "7", "8"],
        "yes": ["Y", "N", "Y"],
    }
    frame = pd.DataFrame(columns).reindex(range(4))
    assert values_of(expression, table_from_arrays(frame)) == expected


def test_labelled_values_go_by_their_label_or_their_code(tmp_path):
    frame = pd.DataFrame({"sex": [1, 2, 2], "y": [0.5, 1, 2]})
    frame.to_stata(
        tmp_path / "a.dta", write_index=False, value_labels={"sex": {1: "Male", 2: "Female"}}
    )
    for expression in ('sex == "female"', "sex == 2", "sex %in% 2", "sex > 1"):
        assert values_of(expression, read_table(tmp_path / "a.dta")) == [False, True, True]


def solve(data=FRAME, **options):
    return anylag.solve(data, transport="sim", **options)


def test_a_fit_uses_the_cohort_and_predicts_from_the_raw_columns(tmp_path):
    options = {"where": ["age >= 45", 'arm == "active" | crp < 5'], "derive": {"c": "log(crp)"}}
    formula = "died ~ c + I(age >= 65) + C(cut(days, c(-1, 5, Inf)), ref = '(5,Inf]')"
    with pytest.warns(anylag.DataWarning, match="left out 6 rows"):
        result = solve(formula=formula, missing="drop", out=tmp_path / "run", **options)
    first = FRAME[FRAME.age >= 45]
    second = first[(first.arm == "active") | (first.crp < 5)]
    kept = second.dropna(subset="crp")
    expected = smf.logit("died ~ np.log(crp) + I(1*(age >= 65)) + I(1*(days <= 5))", kept).fit(
        disp=0
    )
    np.testing.assert_allclose([result.intercept, *result.coef], expected.params, rtol=1e-5)
    assert [(step.step, step.rows) for step in result.flow] == [
        ("all rows", 120),
        ("age >= 45", len(first)),
        ('arm == "active" | crp < 5', len(second)),
        ("c is missing", len(kept)),
    ]
    levels = {(level.factor, level.level): level.rows for level in result.levels}
    assert levels["I(age>=65)", "True"] == (kept.age >= 65).sum() and sum(
        levels.values()
    ) == 2 * len(kept)
    chances = anylag.load(tmp_path / "run").predict_proba(kept[["crp", "age", "days"]])[:, 1]
    np.testing.assert_allclose(chances, expected.predict(kept), rtol=1e-5)


def test_each_gap_counts_once_for_the_first_column_that_has_it():
    with pytest.warns(anylag.DataWarning):
        result = solve(formula="died ~ stage + crp", missing="drop", weights="smoker")
    removed = {step.step: step.removed for step in result.flow}
    whole = FRAME.dropna(subset=["stage", "crp"])
    assert removed["stage is missing"] == FRAME.stage.isna().sum()
    assert removed["crp is missing"] == FRAME.dropna(subset="stage").crp.isna().sum()
    assert removed["the weight is 0"] == (whole.smoker == 0).sum()
    assert result.flow[-1].rows == result.inference.rows


def test_without_a_formula_the_label_stays_and_a_column_may_be_replaced():
    frame = FRAME[["age", "visits", "died"]]
    result = solve(frame, derive=["age = age/10", "old = age > 6"], where="visits > 0")
    by_hand = frame.assign(age=frame.age / 10, old=frame.age > 60).query("visits > 0")
    assert result.features == ["age", "visits", "old"]
    np.testing.assert_allclose(result.coef, solve(by_hand, label="died").coef, rtol=1e-6)


def test_surv_takes_other_codes_and_a_dot_leaves_their_columns_out():
    frame = FRAME[["days", "status", "age", "arm"]].assign(
        fate=FRAME.status.map({1: "alive", 2: "dead"})
    )
    flags = {"loss": "cox", "event": "event", "strata": "arm"}
    expected = solve(frame.assign(event=frame.status - 1), formula="days ~ age", **flags)
    for formula in (
        'Surv(days*7, fate == "dead") ~ strata(arm) + age',
        "Surv(days, status == 2) ~ . - fate + strata(arm)",
    ):
        result = solve(frame, formula=formula)
        assert result.features == ["age"] and result.coef == pytest.approx(expected.coef)
    assert result.predict(frame[["age"]]) == pytest.approx(expected.predict(frame))


def test_one_site_alone_can_be_recoded_and_predict_asks_for_the_site():
    frame = FRAME[["age", "died"]]
    months = pd.DataFrame({"months": frame.age * 12, "died": frame.died})
    study = anylag.Study.local({"a": frame[:40], "b": months[40:80], "c": frame[80:]})
    result = study.fit(
        formula="died ~ age", derive={"age": 'ifelse(site() == "b", months/12, age)'}
    )
    expected = solve(frame, formula="died ~ age")
    assert result.coef == pytest.approx(expected.coef, rel=1e-5)
    assert (result.predict(months, site="b") == expected.predict(frame)).all()
    with pytest.raises(anylag.InputError, match="--site"):
        result.predict(frame)


def test_codes_keep_their_zeros_and_errors_their_line_after_a_criterion(tmp_path):
    lines = [f"{['042', '42', '7'][at % 3]},{at},{at % 2}" for at in range(60)]
    (path := tmp_path / "a.csv").write_text("\n".join(["code,x,y", *lines]))
    options = {"formula": "y ~ C(code) + z", "where": "x >= 10"}
    with pytest.warns(anylag.DataWarning, match="both '042' and '42'"):
        assert solve(path, derive="z = log(x - 9)", **options).features == [
            "code=042",
            "code=42",
            "z",
        ]
    with pytest.raises(anylag.InputError, match=r"line 12, column 2 .* gives log no finite result"):
        solve(path, derive="z = log(x - 10)", **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"where": "age = 65"}, "To compare, write =="),
        ({"where": "40 < age < 65"}, "Join two comparisons with &"),
        ({"where": "crp == NA"}, r"Use is.na\(\)"),
        ({"where": "age + 1"}, "is no condition"),
        ({"where": "age"}, "neither true nor false"),
        ({"where": "arm > 1"}, "is not a number"),
        ({"where": 'stage > "I"'}, "use == or %in%"),
        ({"where": "arm == active"}, "no column 'active', which --where names"),
        ({"where": "arm %in% c(active)"}, "Put a category in quotes"),
        ({"where": "age/2 %in% 3"}, "needs brackets"),
        ({"where": "1 > 0"}, "uses no column"),
        ({"where": ""}, "is empty"),
        ({"where": "age > 200"}, "no row meets"),
        ({"where": "age > mean(age)"}, r"mean\(\), which is not supported"),
        ({"where": "__import__('os').system('true')"}, "cannot be read|not supported"),
        ({"where": 'site() == "a"'}, "cannot hold site"),
        ({"where": 5}, "--where cannot be 5"),
        ({"derive": "age/10"}, "takes NAME=EXPRESSION"),
        ({"derive": {"x": 3}}, "an expression as text"),
        ({"derive": "x = left - seen"}, "but a date: put it in date"),
        ({"derive": "x = scale(age)"}, "need all sites' rows"),
        ({"derive": "x = cut(age, 3)"}, "different numbers as its breaks"),
        ({"derive": "x = cut(age, c(0, 50, 99), labels = 'a')"}, "needs 2 labels"),
        ({"derive": "x = recode(arm, a = 'b', a = 'c')"}, "one new value for each"),
        ({"derive": "x = age %/% 10"}, r"floor\(a/b\)"),
        ({"derive": 'x = ifelse(site() == "a", 1, age)'}, "a table of its own"),
        ({"formula": "Surv(days, died) ~ age", "loss": "poisson"}, "needs Cox's model"),
        ({"formula": "Surv(days, died) ~ age", "event": "smoker"}, "Leave out --event"),
        ({"formula": "Surv(days, died) ~ age:strata(arm)"}, "can only be added"),
        ({"formula": "died ~ age + strata(arm)"}, "--strata is for --loss cox"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(anylag.InputError, match=words):
        solve(**{"formula": "died ~ age"} | options)


@pytest.mark.parametrize("stray", ["Active", "active.", "ａｃｔｉｖｅ"])
def test_a_stray_spelling_in_a_compared_column_brings_a_warning_until_it_is_recoded(stray):
    frame = FRAME.assign(arm=[stray, *FRAME.arm[1:]])
    options = {"formula": "died ~ age", "where": 'arm == "active"'}
    with pytest.warns(anylag.DataWarning, match=f"both '{stray}' and 'active'"):
        assert solve(frame, **options).flow[-1].rows == (frame.arm == "active").sum()
    mended = solve(frame, derive={"arm": f'recode(arm, "{stray}" = "active")'}, **options)
    assert mended.flow[-1].rows == (frame.arm != "placebo").sum() and not mended.notes


def test_a_missing_column_is_blamed_on_the_option_that_names_it():
    with pytest.raises(anylag.InputError, match="'weight', which --formula names"):
        solve(formula="died ~ I(weight > 80)")


@pytest.mark.parametrize("coding", [{"active": "A", "placebo": "P"}, {"active": 1, "placebo": 2}])
def test_a_site_that_codes_a_compared_column_otherwise_is_named(coding):
    other = FRAME.assign(arm=FRAME.arm.map(coding))
    study = anylag.Study.local({"a": FRAME[:40], "b": other[40:80], "c": FRAME[80:]})
    [note] = study.table("treated", derive={"treated": 'arm == "active"'}).notes
    assert note.startswith("b") and "'arm' holds none of the values" in note
    both = {"treated": 'arm == "active" | arm %in% c("A", 1)'}
    table = study.table("treated", derive=both)
    assert table[1].count == (FRAME.arm == "active").sum() and not table.notes


@pytest.mark.parametrize("form", ["frame", "dta", "csv"])
def test_dates_compare_as_dates_however_they_are_stored(form, tmp_path):
    days = pd.date_range("2020-01-01", periods=3)
    frame = pd.DataFrame({"day": days, "late": days + pd.Timedelta("23h"), "y": 1})
    path = tmp_path / f"a.{form}"
    if form == "dta":
        frame.to_stata(path, write_index=False, convert_dates={"day": "td"})
    else:
        frame.to_csv(path, index=False)
    table = table_from_arrays(frame) if form == "frame" else read_table(path)
    table = derive(table, parse_cohort((), ("copy = date(day)",))).table
    for column in ("day", "date(day)", "as.Date(late)"):
        assert values_of(f'{column} != "2020-01-02"', table) == [True, False, True]
        assert values_of(f'{column} %in% c("2020-01-03", NA)', table) == [False, False, True]
        assert values_of(f'{column} <= "2020-01-02"', table) == [True, True, False]
    assert values_of("as.Date(late) - as.Date(day)", table) == [0, 0, 0]
    cohort = parse_cohort(('d > "2020-01-01"', 'd != "2020-01-03"'), ("d = date(day)",))
    assert derive(table, cohort).left[-1].tolist() == [False, True, False]


def test_only_a_model_with_derived_columns_has_a_format_that_older_releases_refuse(tmp_path):
    for version, options in enumerate([{"where": "age > 50"}, {"derive": "age = age/10"}], 1):
        solve(formula="died ~ age", out=(out := tmp_path / str(version)), **options)
        assert json.loads((out / "result.json").read_text())["format"] == version
