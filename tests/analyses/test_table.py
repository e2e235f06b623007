"""Table 1 against R on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
from pooled_r import UNPROTECTED, assert_within, pooled, random_table, study_of
from r import ask_r

import anylag
from anylag.analyses import refining

NUMBERS = ["age", "crp", "change", "score", "stamp"]
SEEDS = range(8)
R_CODE = """
figures <- function(x) {
  x <- x[!is.na(x)]
  c(length(x), mean(x), sd(x), unname(quantile(x, 1:3/4)))
}
pairs <- function(k, f) mean(combn(k, 2, function(p) f(p[1], p[2])))
numbers <- function(x, g) {
  m <- tapply(x, g, mean, na.rm = TRUE); v <- tapply(x, g, var, na.rm = TRUE); two <- length(m) == 2
  test <- function(t) unname(c(t$statistic, t$p.value))
  y <- x - median(x, na.rm = TRUE)
  list(figures = c(lapply(split(x, g), figures), list("(all)" = figures(x))),
       smd = pairs(length(m), function(i, j) abs(m[i] - m[j]) / sqrt((v[i] + v[j]) / 2)),
       welch = test(if (two) t.test(y ~ g) else oneway.test(y ~ g)),
       anova = test(oneway.test(y ~ g, var.equal = TRUE)),
       rank = test(if (two) wilcox.test(x ~ g) else kruskal.test(x ~ g)))
}
categories <- function(x, g) {
  t <- table(x, g); p <- prop.table(t, 2)[-1, , drop = FALSE]
  S <- function(a) diag(a, length(a)) - a %o% a
  list(counts = c(t(t)), chi = chisq.test(t)$p.value,
       fisher = if (length(t) == 4) fisher.test(t)$p.value else NA,
       smd = pairs(ncol(t), function(i, j) { d <- p[, i] - p[, j]
         sqrt(drop(d %*% solve((S(p[, i]) + S(p[, j])) / 2, d))) }))
}
"""


def by_of(seed):
    return ["arm", "stage"][seed % 2]


@pytest.fixture(scope="module")
def from_r(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    calls = [
        f"{{d <- {pooled(random_table(seed), folder, seed)}; g <- d${by_of(seed)}; "
        f"d <- d[!is.na(g), ]; g <- g[!is.na(g)]; c(lapply(d[c{tuple(NUMBERS)}], numbers, g), "
        'lapply(d[c("smoker", "status")], categories, g))}'
        for seed in SEEDS
    ]
    return ask_r(folder, calls, R_CODE)


def assert_numbers(table, expected, test):
    for record in (record for record in table if record.column in NUMBERS):
        column = expected[record.column]
        count, mean, deviation, *quartiles = column["figures"][record.group]
        assert record.count == count
        assert_within(record.mean, mean)
        assert_within(record.deviation, deviation)
        found = record.lower_quartile, record.median, record.upper_quartile
        for value, quartile in zip(found, quartiles, strict=True):
            if value is not None or count > 12:
                assert_within(value, quartile, record.bound + 1e-15)
        assert record.smd == pytest.approx(column["smd"], rel=1e-9, abs=1e-9)
        statistic, p_value = column[test]
        assert_within(record.p_value, p_value, record.p_bound)
        if not record.p_bound and record.test != "mann-whitney":
            assert record.statistic == pytest.approx(statistic, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("policy", [None, UNPROTECTED], ids=["default", "unprotected"])
def test_numbers_and_their_tests_are_rs(from_r, seed, policy):
    study = study_of(random_table(seed), policy)
    for test in ("rank", ["welch", "anova"][seed // 2 % 2]):
        table = study.table(NUMBERS, by_of(seed), tests=dict.fromkeys(NUMBERS, test))
        assert_numbers(table, from_r[seed], test)
        assert table.rounds <= 12 and table.secure_sums
        assert not any(record.bound for record in table)
        assert (test == "rank" and not policy) or not any(record.p_bound for record in table)


@pytest.mark.parametrize("seed", SEEDS)
def test_categories_and_their_tests_are_rs(from_r, seed):
    study, by = study_of(random_table(seed), UNPROTECTED), by_of(seed)
    tests = {"smoker": "chi-squared", "status": "fisher" if by == "arm" else "chi-squared"}
    table = pd.DataFrame(study.table(["smoker", "status"], by, categorical="status", tests=tests))
    for column, records in table[table.group != "(all)"].groupby("column"):
        expected = from_r[seed][column]
        assert records["count"].tolist() == expected["counts"]
        assert records.groupby("group").share.sum().tolist() == pytest.approx([1] * (2 + seed % 2))
        assert_within(
            records.p_value.iloc[0], expected["fisher" if tests[column] == "fisher" else "chi"]
        )
        assert records.smd.iloc[0] == pytest.approx(expected["smd"], rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("seed", [0, 3])
def test_a_grid_that_is_too_small_states_bounds_that_hold(from_r, seed, monkeypatch):
    monkeypatch.setattr(refining, "MOST_NUMBERS", 64)
    monkeypatch.setattr(refining, "MOST_ROUNDS", 3)
    table = study_of(random_table(seed)).table(
        NUMBERS, by_of(seed), tests=dict.fromkeys(NUMBERS, "rank")
    )
    assert any(record.bound for record in table) and any(r.p_bound > 1e-3 for r in table)
    assert_numbers(table, from_r[seed], "rank")


def test_sixty_columns_of_any_size_take_no_more_rounds_than_one():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 60)) * 10.0 ** np.linspace(-100, 100, 60)
    frame = pd.DataFrame(values).add_prefix("x").assign(age=rng.integers(20, 90, 200))
    table = study_of(frame).table(list(frame), where="age >= 30")
    found, kept = pd.DataFrame(table).set_index("column"), frame[frame.age >= 30]
    assert table.rounds <= 12
    np.testing.assert_allclose(found["median"], kept.median(), rtol=1e-15)
    np.testing.assert_allclose(found.deviation, kept.std(), rtol=1e-12)


def test_the_usual_test_follows_the_column_and_the_groups():
    frame = random_table(0, rows=150).assign(rare=[1] * 4 + [0] * 142 + [1] * 4)
    study = study_of(frame.assign(arm=["active"] * 75 + ["placebo"] * 75))
    tests = {r.column: r.test for r in study.table("age,smoker,rare", "arm", tests=True)}
    assert tests == {"age": "welch", "smoker": "chi-squared", "rare": "fisher"}
    assert study.table("age", "stage", tests=True)[0].test == "anova"
    assert study.table("age", "stage")[0].p_value is None


def test_sites_may_spell_and_type_a_column_otherwise():
    frame = random_table(1, rows=150)
    sites = {
        "a": frame[:50].assign(arm=frame.arm.str.upper(), smoker=frame.smoker == 1),
        "b": frame[50:100].rename(columns=str.title).assign(Crp=np.nan),
        "c": frame[100:],
    }
    table = anylag.Study.local(sites).table("arm,smoker,crp", where='arm == "active"')
    kept = frame[frame.arm == "active"]
    counts = [(record.level and record.level.lower(), record.count) for record in table]
    present = kept.crp.drop(range(50, 100), errors="ignore").count()
    smokers = kept.smoker.sum()
    assert counts == [
        ("active", len(kept)),
        ("false", len(kept) - smokers),
        ("true", smokers),
        (None, present),
    ]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"columns": []}, "Name the table's columns"),
        ({"columns": "agee"}, "has no column 'agee'"),
        ({"tests": True}, "Name their column with --by"),
        ({"by": "arm", "tests": {"age": "sign"}}, "the tests are"),
        ({"by": "arm", "tests": {"age": "fisher"}}, "holds numbers"),
        ({"by": "arm", "tests": {"crp": "rank"}}, "not among the columns"),
        ({"columns": "stage", "by": "arm", "tests": {"stage": "fisher"}}, "two by two"),
        ({"by": "crp"}, "cut"),
        ({"where": "age > 200"}, "No site has a usable row"),
        ({"derive": {"age": 'ifelse(site() == "nort", 1, age)'}}, "'nort', but the sites are"),
    ],
)
def test_bad_input_is_named_and_the_study_goes_on(options, words):
    study = study_of(random_table(0, rows=150))
    with pytest.raises(anylag.InputError, match=words):
        study.table(**{"columns": "age"} | options)
    assert study.table("age")[0].count == 150


def test_an_empty_column_and_a_site_without_rows_are_named():
    frame = random_table(0, rows=90).assign(blank=np.nan, place=np.arange(90))
    study = anylag.Study.local({name: frame[30 * at :][:30] for at, name in enumerate("abc")})
    with pytest.raises(anylag.InputError, match="'blank' has no value at any site"):
        study.table(["age", "blank"])
    with pytest.raises(anylag.InputError, match="No row is left at a: check --where"):
        study.table("age", where="place >= 30")
