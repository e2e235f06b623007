import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from processes import command
from studies import assert_agrees, column, fit, study

import anylag
from anylag import DataWarning, InputError

EPOCH = pd.Timestamp("1970-01-01")


def varied(seed=0):
    table = study("poisson", seed, rows=300)
    rng = np.random.default_rng(seed)
    seen = EPOCH + pd.to_timedelta(rng.integers(18_000, 19_000, 300), "D")
    table = table.assign(stage=rng.choice([2, 3, 10], 300), days=(seen - EPOCH).days)
    table = table.assign(seen=seen.strftime("%Y-%m-%d"), local=seen.strftime("%d/%m/%Y"))
    table.loc[table.site == 0, "group"] = table.group.replace("a", "b")
    return table.assign(**{"body mass": table.w * 20})


# Ours, and the same columns in patsy's words. patsy puts categories first, so they lead here.
FORMULAS = {
    "group * age": "group * age",
    "group + group:age": "group + group:age",
    "group:C(stage) - 1": "group:C(stage) - 1",
    "0 + group + C(stage)": "0 + group + C(stage)",
    "group * factor(stage)": "group * C(stage)",
    "group / age": "group / age",
    "(age + w + shift)^2": "(age + w + shift)**2",
    "age * w - age": "age * w - age",
    'C(group, ref="c") + C(stage, ref=10)': "C(group, Treatment('c')) + C(stage, Treatment(10))",
    "log(dose) + sqrt(w) + I(age^2 / 100)": "np.log(dose) + np.sqrt(w) + I(age**2 / 100)",
    "center(log(w)) + scale(age)": "center(np.log(w)) + standardize(age, ddof=1)",
    "poly(w, 3, raw=TRUE)": "w + I(w**2) + I(w**3)",
    "bs(age, knots=c(45, 60))": "bs(age, knots=[45, 60])",
    "bs(age, knots=50, degree=1)": "bs(age, knots=[50], degree=1)",
    "C(stage) + I(stage):age": "C(stage) + stage:age",
    "log(stage) + C(stage):center(w)": "np.log(stage) + C(stage):center(w)",
    "C(stage) + stage": "C(stage)",
    "stage + C(stage) - stage": "C(stage)",
    'C(group, ref="c") + age + group:age': "C(group, Treatment('c')) * age",
    "date(seen)": "days",
    'date(local, "%d/%m/%Y")': "days",
    "site() * age": "C(site) * age",
    "`body mass`": "Q('body mass')",
}


@pytest.mark.parametrize("ours", FORMULAS)
def test_a_formula_gives_the_columns_that_patsy_makes_of_the_pooled_rows(ours):
    table = varied()
    result = fit(table, "poisson", f"y ~ {ours}")
    theirs = smf.glm(f"y ~ {FORMULAS[ours]}", table, family=sm.families.Poisson()).fit(tol=1e-13)
    assert_agrees(result, theirs.params, theirs.bse)
    few = table.site == 2  # centres and knots must not be learned again from these
    predicted = result.predict(table[few].drop(columns="y").iloc[:, ::-1], site="agent-2")
    assert_allclose(predicted, theirs.fittedvalues[few], rtol=1e-6)


def test_a_natural_spline_spans_patsys_and_is_linear_beyond_its_ends():
    table = varied()
    result = fit(table, "squared", "y ~ ns(age, knots=c(45, 55, 60))")
    basis = patsy.dmatrix("0 + cr(age, knots=[45, 55, 60])", table)
    assert_allclose(result.predict(table), sm.OLS(table.y, basis).fit().fittedvalues, rtol=1e-8)
    far = result.predict(pd.DataFrame({"age": [120, 140, 160]}))
    assert far[1] == pytest.approx((far[0] + far[2]) / 2)


@pytest.mark.parametrize(
    "terms", ["stage + C(stage):age", "C(stage) + stage:age", ".^2 + C(stage)"]
)
def test_a_column_of_numbers_both_bare_and_in_c_is_refused(terms):
    with pytest.raises(InputError, match=r"C\(stage\) for the category, and I\(stage\) for"):
        fit(varied()[["y", "age", "stage", "site"]], "poisson", f"y ~ {terms}")


@pytest.mark.parametrize(
    ("cell", "reason"), [(np.nan, "must hold a number"), ("x", "not a number")]
)
def test_a_category_that_is_computed_with_needs_a_number_in_each_cell(cell, reason):
    table = varied()
    table["stage"] = table.stage.where(table.index != 5, cell)
    with pytest.raises(InputError, match=reason):
        fit(table, "poisson", "y ~ C(stage) + I(stage):age", missing="fill")


@pytest.mark.parametrize("terms", ["group * age", "group / age", "0 + group + age"])
def test_an_unseen_level_is_predicted_as_the_reference(terms):
    result = fit(varied(), "poisson", f"y ~ {terms}")
    with pytest.warns(DataWarning, match="reference level"):
        first, second, unseen = result.predict(pd.DataFrame({"group": list("abz"), "age": 50}))
    assert unseen == first != second


def test_a_transform_of_centred_values_that_is_undefined_blames_no_cell():
    with pytest.raises(InputError, match="no finite value in some rows"):
        fit(varied(), "poisson", "y ~ log(center(age))")


@pytest.mark.parametrize("penalty", ["l1", "l2"])
def test_a_penalty_leaves_a_lone_intercept_alone(penalty):
    table = varied()
    result = fit(table, "poisson", "y ~ 1", errors="none", **{penalty: 0.1})
    assert result.intercept == pytest.approx(np.log(table.y.mean()))


@pytest.mark.parametrize("shift", [-800, 800])
@pytest.mark.parametrize("loss", ["poisson", "gamma", "tweedie"])
def test_an_offset_whose_exponential_overflows_is_named(loss, shift):
    table = study(loss)
    with pytest.raises(InputError, match=r"offset of size 80[01].*--exposure"):
        fit(table.assign(shift=table["shift"] + shift), loss, offset="shift")


def test_a_site_whose_rows_all_weigh_nothing_is_told_so_and_not_counted():
    table = varied()
    with pytest.warns(DataWarning) as caught:
        result = fit(table.assign(w=table.w * (table.site > 0)), "poisson", weights="w")
    said = " ".join(str(warning.message) for warning in caught)
    assert "weight above 0" in said and "missing" not in said
    assert "used at 3 sites" in str(result.summary())


def test_names_and_a_transformed_label():
    table = varied()
    result = fit(table, "squared", "log(w) ~ group * log(dose) + C(stage)")
    assert [term.name for term in result.inference.terms] == [
        *("Intercept", "group=b", "group=c", "log(dose)", "stage=3", "stage=10"),
        *("group=b:log(dose)", "group=c:log(dose)"),
    ]
    theirs = smf.ols("np.log(w) ~ group * np.log(dose) + C(stage)", table).fit()
    assert result.inference.deviance == pytest.approx(theirs.ssr)


def test_a_dot_is_every_column_without_another_role_and_a_one_is_none():
    table = varied()[["y", "age", "group", "w", "site"]]
    dotted = fit(table, "poisson", "y ~ . - site", exposure="w")
    assert dotted.features == ["age", "group=b", "group=c"]
    constant = fit(table, "poisson", "y ~ 1", exposure="w")
    assert column(constant, "estimate") == pytest.approx(np.log(table.y.sum() / table.w.sum()))
    assert column(constant, "std_error") == pytest.approx(table.y.sum() ** -0.5)


def test_columns_that_the_formula_does_not_use_are_neither_checked_nor_told(tmp_path):
    table, paths = varied(), []
    for site, part in table.groupby("site"):
        own = {f"private{site}": [f"Patient {at}" for at in part.index], "w": np.nan, "dose": "inf"}
        paths.append(tmp_path / f"{site}.csv")
        part.assign(**own).to_csv(paths[-1], index=False)
    result = anylag.solve(
        paths, loss="poisson", formula="y ~ age", transport="sim", out=tmp_path / "run"
    )
    assert result.inference.rows == len(table) and not result.notes
    stored = (tmp_path / "run" / "result.json").read_text()
    assert not any(word in stored for word in ("Patient", "private", "dose"))


def test_rows_used_and_dropped_are_counted_at_each_site():
    table = varied()
    table.loc[::7, "age"] = table.loc[::11, "w"] = table.loc[::2, "dose"] = np.nan
    with pytest.warns(DataWarning, match="left out"):
        result = fit(table, "poisson", "y ~ center(age)", weights="w", missing="drop")
    whole = table[["age", "w"]].notna().all(axis=1).groupby(table.site)
    counted = [(site.rows, site.dropped_rows) for site in result.inference.sites]
    assert counted == list(zip(whole.sum(), whole.size() - whole.sum(), strict=True))


@pytest.mark.parametrize(
    "term",
    [
        "__import__('pathlib').Path('{path}').touch()",
        "I(open('{path}', 'w'))",
        "{{open('{path}', 'w')}}",
        "C(group, ref=open('{path}', 'w'))",
        "log(age.to_csv('{path}'))",
        "I([open('{path}', 'w') for _ in age])",
        "I((lambda: open('{path}', 'w'))())",
        "bs(age, knots=eval(\"open('{path}', 'w')\"))",
    ],
)
def test_a_formula_is_never_run_as_code(tmp_path, term):
    with pytest.raises(InputError, match="formula"):
        fit(varied(), "poisson", "y ~ " + term.format(path=tmp_path / "ran"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("age + w", "~"),
        ("y ~ agee", "'age'"),
        ("y ~ age +", "formula"),
        ("y ~ (age", "formula"),
        ("y ~ log(shift)", r"row \d+.*log\(shift\)"),
        ("y ~ log(group)", "group"),
        ("y ~ date(group)", "date"),
        ('y ~ C(group, ref="z")', "'a', 'b', 'c'"),
        ("y ~ age - offset(w)", "can only be added"),
        ("y ~ bs(age, 4)", "knots"),
        ("y ~ bs(age, knots=500)", "knot"),
        ("y ~ poly(age, 2)", "raw=TRUE"),
        ("y ~ " + "*".join(f"x{at}" for at in range(40)), "too many terms"),
        ("y ~ y + age", "label"),
        ("y ~ I" + "(" * 3000 + "age" + ")" * 3000, "formula"),
        ("y ~ (" + "+".join(f"x{at}" for at in range(40)) + ")^30", "too many terms"),
    ],
    ids=lambda text: text[:24],
)
def test_a_wrong_formula_is_refused_with_the_reason(formula, reason):
    with pytest.raises(InputError, match=reason):
        fit(varied(), "poisson", formula)


def test_the_command_predicts_means_with_the_same_terms_exposure_and_site(tmp_path):
    table = varied()
    result = fit(table, "poisson", "y ~ site() + scale(age)", exposure="w", out=tmp_path / "run")
    theirs = smf.glm(
        "y ~ C(site) + age", table, family=sm.families.Poisson(), exposure=table.w
    ).fit()
    (own := table[table.site == 1]).to_csv(rows := tmp_path / "rows.csv", index=False)
    done = command(
        "predict", tmp_path / "run", rows, "--site", "agent-1", "--out", tmp_path / "p.csv"
    )
    means = theirs.fittedvalues[own.index]
    assert_allclose(pd.read_csv(tmp_path / "p.csv").prediction, means, rtol=1e-6)
    assert f"mean deviance {theirs.family.deviance(own.y, means) / len(own):.6g}" in done.stdout
    with pytest.raises(InputError, match="--site: agent-0"):
        result.predict(own)
    with pytest.raises(InputError, match="no column 'w', which is the model's exposure"):
        result.predict(own.drop(columns="w"), site="agent-1")


def test_a_few_counts_with_an_open_top_are_categories_and_many_are_a_mistake():
    table = study("squared")
    counts = np.resize(["0", "1", "2", "3+"], len(table))
    result = fit(table.assign(children=counts), "squared", "y ~ children")
    assert result.features == ["children=1", "children=2", "children=3+"]
    ages = table.age.round().clip(upper=70).astype(int).astype(str).replace("70", "70+")
    with pytest.raises(InputError, match="looks numeric"):
        fit(table.assign(age=ages), "squared", "y ~ age")
