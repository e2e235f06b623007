"""Fits over several sites have the estimates and the errors that R gives by default."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from r import ask_r, save_for_r
from studies import assert_agrees, column, fit, study

import anylag
from anylag.shards.features.ties import TimeRounding

pytestmark = pytest.mark.filterwarnings("ignore:Some weights are not whole numbers")

TERMS = [
    *("age + group + dose", "age*group", "old/treated", "old*age + log(dose)", "treated:age"),
    *("group + age %in% group", "(old + treated + age)^2", "0 + old + age", "old:treated - 1"),
]
FAMILIES = {"logistic": "binomial", "poisson": "poisson", "gamma": 'Gamma("log")'}
PREAMBLE = """
table_of <- function(f, variance = vcov(f)) list(estimate = unname(coef(f)),
                                                 error = unname(sqrt(diag(variance))))
tight <- glm.control(epsilon = 1e-15, maxit = 200)
"""


def trial(loss, seed, **keywords):
    table, rng = study(loss, seed, **keywords), np.random.default_rng(seed)
    table = table.assign(old=table.age > 55, treated=rng.random(len(table)) < 0.5)
    return table.assign(count=np.ceil(table.w), ward=rng.choice([*"pq"], len(table)))


def with_rounding_errors(times, rng, dtype=np.float64):
    """As when they are the difference of two ages."""
    entry = rng.integers(400, 800, len(times)) / 10
    return (entry + times).astype(dtype) - entry.astype(dtype)


def random_fit(seed):
    """A table, anylag's options for it, and R's call."""
    rng = np.random.default_rng([seed, 19])
    loss = rng.choice(["squared", "logistic", "poisson", "gamma", "cox", "cox"])
    table, terms = trial(loss, seed), rng.choice(TERMS[: -2 if loss == "cox" else None])
    weights, offset = rng.choice([None, "w", "count"]), rng.choice([None, "shift"])
    options = {"loss": loss, "formula": f"y ~ {terms}", "weights": weights, "offset": offset}
    terms += " + offset(shift)" if offset else ""
    rest = f"data = d, weights = {weights or 'NULL'}"
    if loss != "cox":
        family = f"family = {FAMILIES.get(loss, 'gaussian')}"
        call = f"f <- glm(y ~ {terms}, {family}, {rest}, control = tight)"
        # Its errors come from the weights of its last iteration but one, so it runs once more.
        return table, options, f"{call}; table_of(update(f, start = coef(f)))"
    times = [table.y, with_rounding_errors(table.y / 10, rng), table.y + rng.random(len(table))]
    options |= {
        "ties": rng.choice(["efron", "breslow"]),
        "baseline": rng.choice(["site", "shared"]),
        "strata": rng.choice([None, "ward"]),
    }
    strata = ["site"] * bool(options["baseline"] == "site") + ["ward"] * bool(options["strata"])
    terms += f" + strata({', '.join(strata)})" if strata else ""
    call = f"coxph(Surv(y, died) ~ {terms}, {rest}, ties = '{options['ties']}', eps = 1e-11)"
    return table.assign(y=times[rng.integers(3)]), options, f"table_of({call})"


def answers_of_r(folder, tables, calls):
    for at, table in enumerate(tables):
        save_for_r(table, folder / f"{at}.csv")
    calls = [f"d <- read.csv('{at}.csv'); {call}" for at, call in enumerate(calls)]
    survival = "library(survival)" if "coxph" in str(calls) else ""  # it takes seconds to load
    answers = ask_r(folder, calls, PREAMBLE + survival)
    return [(np.array(a["estimate"], float, ndmin=1), np.array(a["error"], float)) for a in answers]


@pytest.mark.parametrize(
    "seeds", [range(20), pytest.param(range(20, 200), marks=pytest.mark.slow)], ids=str
)
def test_random_fits_with_weights_offsets_and_ties_are_those_of_r(seeds, tmp_path):
    tables, each_options, calls = zip(*map(random_fit, seeds), strict=True)
    answers = answers_of_r(tmp_path, tables, calls)
    for table, options, theirs in zip(tables, each_options, answers, strict=True):
        assert_agrees(fit(table, **options), *theirs)


@pytest.mark.parametrize("secure", [False, True])
def test_fractional_weights_make_the_errors_of_cox_robust_with_a_note(secure):
    table = trial("cox", 1)
    table["count"] += 0.5 * (table.site == 2)
    options = {"weights": "count", "secure_sums": secure}
    with pytest.warns(anylag.FitWarning, match="not whole numbers, so the errors are robust"):
        result = fit(table, "cox", **options)
    asked = fit(table, "cox", errors="robust", **options)
    assert result.inference.errors == "robust" and result.inference.terms == asked.inference.terms
    assert fit(table, "cox", errors="model", **options).inference.errors == "model"
    assert fit(table[table.site != 2], "cox", **options).inference.errors == "model"


@pytest.mark.parametrize("baseline", ["site", "shared"])
@pytest.mark.parametrize(
    "rounded",
    [
        with_rounding_errors,
        lambda times, rng: with_rounding_errors(times, rng, np.float32),
        lambda times, rng: with_rounding_errors(times, rng, np.float32).astype(str).astype(float),
        lambda times, _: times.astype(np.float32),
    ],
    ids=["differences", "float32 differences", "those as text", "float32"],
)
def test_times_that_differ_only_by_rounding_are_tied(rounded, baseline):
    table, rng = trial("cox", 2).assign(y=lambda t: t.y / 10), np.random.default_rng(0)
    exact = fit(table, "cox", baseline=baseline)
    for sites in ([0, 1, 2, 3], [1]):
        times = np.where(table.site.isin(sites), rounded(table.y.to_numpy(), rng), table.y)
        result = fit(table.assign(y=times), "cox", baseline=baseline)
        assert_agrees(result, exact.coef, column(exact, "std_error"))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "recorded",
    [
        lambda y: y * 1e-12,
        lambda y: y / 4096,
        lambda y: y + 8e6,
        lambda y: 3000 + y / 4,
        lambda y: 5e6 + y / 2,
        lambda y: 2015 + y / 4096,
    ],
    ids=["tiny", "binary", "large", "quarters", "halves", "years"],
)
def test_times_that_are_close_but_apart_stay_so(recorded, dtype):
    table = trial("cox", 3)
    moved = fit(table.assign(y=recorded(table.y).astype(dtype)), "cox", baseline="shared")
    assert_allclose(moved.coef, fit(table, "cox", baseline="shared").coef, rtol=1e-7)


@pytest.mark.slow
def test_ties_do_not_chain_through_times_that_lie_densely():
    rng = np.random.default_rng(0)
    times = with_rounding_errors(rng.exponential(size=200_000), rng, np.float32).astype(float)
    kept = TimeRounding.of(times).among(times).distinct(times)
    assert len(kept) < len(np.unique(times))
    assert (times - kept[np.searchsorted(kept, times, "right") - 1]).max() < 1e-4


def test_a_slope_for_each_site_goes_with_a_baseline_for_each(tmp_path):
    table = trial("cox", 4)
    call = "table_of(coxph(Surv(y, died) ~ dose + age:factor(site) + strata(site), d, eps = 1e-11))"
    (theirs,) = answers_of_r(tmp_path, [table], [call])
    assert_agrees(fit(table, "cox", "y ~ dose + age:site()"), *theirs)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "terms", "with_errors"),
    [
        ("squared", "age + group + site()", ["age", "group=b", "group=c"]),
        ("poisson", "0 + group + site() + dose", ["dose"]),
        ("squared", "age*site() + dose", ["dose"]),
        ("logistic", "old + age:site()", ["Intercept", "old"]),
    ],
)
def test_with_site_terms_only_the_sites_own_get_no_clustered_error(
    loss, terms, with_errors, tmp_path
):
    table = trial(loss, 5, rows=1500, sites=20)
    model = f"y ~ {terms.replace('site()', 'factor(site)')}, {FAMILIES.get(loss, 'gaussian')}"
    call = f"f <- glm({model}, d, control = tight); f <- update(f, start = coef(f))"
    call += "; table_of(f, sandwich::vcovCL(f, d$site, 'HC1'))"
    # R's order of the sites is that of anylag's names.
    for_r = table.assign(site="agent-" + table.site.astype(str))
    ((estimates, errors),) = answers_of_r(tmp_path, [for_r], [call])
    with pytest.warns(anylag.FitWarning, match="sites' own terms have no errors"):
        result = fit(table, loss, f"y ~ {terms}", errors="site", out=tmp_path / "run")
    terms = pd.DataFrame(result.inference.terms)
    kept = terms.name.isin(with_errors)
    assert_allclose(terms.estimate, estimates, rtol=1e-6, atol=1e-9)
    assert_allclose(terms.std_error[kept], errors[kept], rtol=1e-6)
    assert terms[~kept][["std_error", "p_value", "low"]].isna().all(axis=None)
    summary = anylag.load(tmp_path / "run").summary()
    assert "nan" not in f"{summary}{summary.as_csv()}{summary.as_html()}"
