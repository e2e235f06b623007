"""Mixed models on rows at several sites, against lme4 on the pooled rows."""

import dataclasses
import itertools
import math

import numpy as np
import pandas as pd
import pytest
from grouped import by_centre, fit, lme4_fits, visits
from numpy.testing import assert_allclose
from pytest import approx
from scipy import integrate, stats
from simulated import HOSTILE, run_until
from studies import column

import anylag
from anylag import FitWarning, InputError
from anylag.agent.source import Rows
from anylag.launch.simulator import Simulation
from anylag.launch.task import Task, make_spec
from anylag.models.mixed import cost
from anylag.results import result_of
from anylag.shards import table_from_arrays

pytestmark = pytest.mark.filterwarnings("ignore::anylag.DataWarning", "ignore::anylag.FitWarning")
LOSSES = ("squared", "logistic", "poisson", "binomial")
SHAPES = {
    "time + arm + (1 | id)": {},
    "time + arm + (time | id)": {"slope": 0.5},
    "time + (time || id)": {"slope": 0.5},
    "time + (1 | centre/ward/id)": {"wards": 0.9, "sites": 4},
    "time + (time | centre:ward) + (1 | id)": {"wards": 0.9},
    "1 + (time | id)": {"slope": 0.5},
    "0 + arm + (0 + arm | centre:ward)": {"wards": 0.9},
    "x + offset(shift) + (1 | id)": {"spread": 0},
}


def label(loss):
    return "cbind(y, trials - y)" if loss == "binomial" else "y"


def deviations(result):
    return [effect.std_dev for effect in result.inference.random]


def assert_is_lme4s(result, expected):
    inference, errors = result.inference, column(result, "std_error")
    assert inference.deviance <= expected["deviance"] + 1e-5
    assert inference.aic - inference.deviance == approx(expected["aic"] - expected["deviance"])
    if inference.deviance < expected["deviance"] - 1e-5:
        return False
    assert_allclose(column(result, "estimate") / errors, expected["estimates"] / errors, atol=2e-3)
    size = max(*deviations(result), 1.0)
    assert_allclose(sorted(deviations(result)), sorted(expected["deviations"]), atol=3e-3 * size)
    if inference.dispersion:  # otherwise lme4's errors come from rough differences
        assert_allclose(errors, expected["errors"], rtol=1e-3)
        assert math.sqrt(inference.dispersion) == approx(expected["sigma"], rel=1e-4)
    return True


def test_each_family_and_shape_gives_the_fit_of_lme4(tmp_path):
    cases = [
        (visits(loss, people=40, **shape), f"{label(loss)} ~ {terms}", loss, {})
        for at, (terms, shape) in enumerate(SHAPES.items())
        for loss in ("squared", LOSSES[1 + at % 3])
    ]
    weighted = visits("squared", slope=0.5), "y ~ time + (time | id)", "squared"
    cases += [(*weighted, {"weights": "trials", "reml": reml}) for reml in (True, False)]
    singular = 0
    for (table, formula, loss, options), expected in zip(
        cases, lme4_fits(tmp_path, cases), strict=True
    ):
        result = fit(table, formula, loss, **options)
        assert assert_is_lme4s(result, expected), formula
        assert any(e.singular for e in result.inference.random) == expected["singular"]
        singular += expected["singular"]
        if not expected["singular"] and formula.count("|") == 1:
            assert_allclose(column(result, "std_error"), expected["errors"], rtol=1e-2)
            correlations = [value for e in result.inference.random for value in e.correlations]
            assert_allclose(correlations, expected["correlations"], atol=1e-3)
    assert 2 <= singular < len(cases) / 2


@pytest.mark.slow
def test_the_deviance_is_never_above_that_of_lme4_on_awkward_tables(tmp_path):
    rng, cases = np.random.default_rng(1), []
    for seed in range(32):
        loss, terms = LOSSES[seed % 4], rng.choice(list(SHAPES)[:6])
        spread = rng.choice([0, 0.1, 2, 300 if loss == "squared" else 3])
        table = visits(loss, seed, 30, spread=spread, slope=rng.choice([0, 0.8]), most=12)
        cases.append((table, f"{label(loss)} ~ {terms}", loss, {}))
    pairs = zip(cases, lme4_fits(tmp_path, cases), strict=True)
    assert sum(assert_is_lme4s(fit(*case[:3]), expected) for case, expected in pairs) >= 26


@pytest.mark.parametrize("loss", ["poisson", "binomial"])
def test_quadrature_gives_the_integral_and_its_curvature(loss):
    table = visits(loss, people=12, spread=1.2, most=3)
    result = fit(table, f"{label(loss)} ~ time + (1 | id)", loss, quadrature=40)
    effects = np.linspace(-9, 9, 721)[:, None]

    def log_likelihood(point):
        margins = point[0] + point[1] * table.time.to_numpy() + point[2] * effects
        rows = (
            stats.poisson.logpmf(table.y, np.exp(margins))
            if loss == "poisson"
            else stats.binom.logpmf(table.y, table.trials, 1 / (1 + np.exp(-margins)))
        )
        densities = np.exp(rows @ pd.get_dummies(table.id).to_numpy()) * stats.norm.pdf(effects)
        return np.log(integrate.trapezoid(densities, effects[:, 0], axis=0)).sum()

    best, steps = np.append(column(result, "estimate"), deviations(result)), 1e-3 * np.eye(3)
    assert result.inference.log_likelihood == approx(log_likelihood(best), abs=1e-7)

    def slopes(point):
        return (
            np.array([log_likelihood(point + s) - log_likelihood(point - s) for s in steps]) / 2e-3
        )

    assert_allclose(slopes(best), 0, atol=2e-4)
    information = np.array([slopes(best - s) - slopes(best + s) for s in steps]) / 2e-3
    assert_allclose(result.inference.covariance, np.linalg.inv(information)[:2, :2], rtol=1e-3)


def test_a_balanced_design_has_the_variances_of_its_analysis_of_variance():
    rng = np.random.default_rng(0)
    y = 2 * rng.normal(size=(12, 1)) + rng.normal(size=(12, 5))
    table = pd.DataFrame({"y": y.ravel(), "id": np.arange(60) // 5, "centre": np.arange(60) // 20})
    within = y.var(axis=1, ddof=1).mean()
    between = y.mean(axis=1).var(ddof=1) - within / 5
    inference = fit(table, "y ~ (1 | id)", "squared").inference
    assert (inference.random[0].std_dev ** 2, inference.dispersion) == approx((between, within))
    assert inference.icc == approx(between / (between + within))
    assert (inference.random[0].group, inference.random[0].term) == ("id", "Intercept")


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_units_change_neither_the_fit_nor_its_rounds(loss):
    table, formula = visits(loss, slope=0.8, people=90), "y ~ time + x + (time | id)"
    plain = fit(table, formula, loss, reml=False)
    scaled = table.assign(time=1.7e9 + 86400 * table.time, x=1e-7 * table.x)
    factor = 1e6 if loss == "squared" else 1
    found = fit(scaled.assign(y=factor * table.y), formula, loss, reml=False)
    jacobian = 2 * len(table) * math.log(factor)
    assert found.inference.deviance - jacobian == approx(plain.inference.deviance, abs=1e-6)
    assert_allclose(column(found, "statistic")[1:], column(plain, "statistic")[1:], rtol=1e-5)
    assert deviations(found)[1] * 86400 / factor == approx(deviations(plain)[1], rel=1e-4)
    assert found.rounds <= plain.rounds + 2


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_masks_faults_slabs_and_splits_change_nothing(loss, monkeypatch):
    table, formula = visits(loss, slope=0.5, wards=1), "y ~ time + (1 | centre:ward) + (time | id)"
    lone = table.id == table.id.value_counts().index[0]
    table = table.assign(centre=np.where(lone, 9, table.centre))  # a site with one group
    expected = fit(table, formula, loss)
    others = [fit(table, formula, loss, secure_sums=True), fit(table, formula, loss, **HOSTILE)]
    monkeypatch.setattr(cost, "_SLAB_ROWS", 16)
    others.append(anylag.solve(table, formula=formula, loss=loss, agents=5, transport="sim"))
    for result in others:
        assert result.inference.deviance == approx(expected.inference.deviance, abs=1e-8)
        assert_allclose(result.inference.covariance, expected.inference.covariance, rtol=1e-4)
        assert_allclose(deviations(result), deviations(expected), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("secure_sums", [False, True])
@pytest.mark.parametrize(
    ("name", "with_state"),
    [*itertools.product(["agent-0", "agent-1", "agent-2"], [False, True]), ("coordinator", True)],
)
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_restart_after_the_plain_fit_changes_nothing(
    loss, name, with_state, secure_sums, monkeypatch
):
    table, formula = visits(loss, slope=0.5), "y ~ time + (time | id)"
    expected, asked, slabs = fit(table, formula, loss), [], cost.GroupedRows.slabs
    monkeypatch.setattr(cost.GroupedRows, "slabs", lambda *of: asked.append(of) or slabs(*of))
    options = {"formula": formula, "loss": loss, "secure_sums": secure_sums, "delay": 0.05}
    spec = dataclasses.replace(make_spec(options, 3), restartable=True)
    tables = dict(zip(spec.graph.names, by_centre(table), strict=True))

    def rows(site):
        return Rows(table_from_arrays(tables[site], None))

    sim = Simulation(Task(spec, {site: rows(site) for site in tables}))
    assert run_until(sim, lambda: len(asked) > 9) is None
    if name in tables:
        sim.coordinator.roster.release(sim.coordinator.roster.members[name])
        sim.start_agent(name, rows(name), with_state=with_state)
    else:
        sim.start_coordinator()
    assert run_until(sim).status == "converged"
    result = result_of(sim.coordinator.outcome)
    assert result.inference.deviance == approx(expected.inference.deviance, abs=1e-8)
    assert_allclose(result.inference.covariance, expected.inference.covariance, rtol=1e-4)
    assert_allclose(deviations(result), deviations(expected), atol=1e-5)


def test_the_sites_as_groups_are_a_column_of_their_names():
    table = visits("logistic", sites=8, wards=1.5, spread=0, people=150)
    by_site, by_column = (fit(table, f"y ~ time + (1 | {g})") for g in ("site()", "centre"))
    assert by_site.inference.deviance == approx(by_column.inference.deviance, abs=1e-8)
    assert deviations(by_site) == approx(deviations(by_column)) and deviations(by_site)[0] > 0.1
    assert any("within one site" in note for note in by_column.notes)
    assert "local optimum" in by_site.message and by_site.gap_bound is None


def test_a_variance_of_zero_is_named_and_gives_the_plain_fit():
    table = visits("poisson").assign(y=lambda rows: 2 + (rows.x > 0))  # it varies less than chance
    with pytest.warns(FitWarning, match="singular: for id"):
        result = anylag.solve(
            by_centre(table), formula="y ~ time + arm + (1 | id)", loss="poisson", transport="sim"
        )
    plain = fit(table, "y ~ time + arm", "poisson")
    assert deviations(result) == [0] and result.inference.random[0].singular
    assert result.inference.log_likelihood == approx(plain.inference.log_likelihood)
    assert_allclose(result.inference.covariance, plain.inference.covariance, rtol=1e-4)


def test_variances_that_only_add_up_are_said_to_be_unidentified():
    table = visits("squared").assign(twin=lambda rows: rows.id)
    result = fit(table, "y ~ time + (1 | id) + (1 | twin)", "squared")
    assert any("do not tell the random effects' variances apart" in note for note in result.notes)


def test_an_aliased_column_is_left_out_as_in_a_plain_fit():
    table = visits("squared").assign(twice=lambda rows: 2 * rows.time)
    result, expected = (
        fit(table, f"y ~ {t} + (1 | id)", "squared") for t in ("time + twice", "time")
    )
    assert result.inference.terms[-1].note == "aliased"
    assert result.inference.deviance == approx(expected.inference.deviance)


def test_a_stored_model_predicts_from_its_fixed_terms_and_shows_its_variances(tmp_path):
    table = visits("squared", slope=0.6)
    result = fit(table, "y ~ arm + (time | id)", "squared", out=tmp_path / "run")
    loaded, (base, arm) = anylag.load(tmp_path / "run"), column(result, "estimate")
    assert loaded.inference == result.inference and loaded.features == ["arm=b"]
    assert_allclose(loaded.predict(table.drop(columns="id")), base + arm * (table.arm == "b"))
    text, slope = repr(loaded.summary()), result.inference.random[1]
    assert all(words in text for words in ("REML", "time | id", "Residual", "intraclass"))
    assert f"{slope.correlations[0]:.2f}" in text and "Random effects" in loaded.summary().as_html()
    assert f"sd(time | id),{slope.std_dev}," in loaded.summary().as_csv()
    assert "P00" not in (tmp_path / "run/result.json").read_text()


def test_a_run_that_is_cut_short_never_reports_the_plain_fit():
    options = {"formula": "y ~ time + (1 | id)", "transport": "sim", "max_updates": 3}
    result = anylag.solve(by_centre(visits("logistic")), **options)
    assert (result.status, result.objective, result.inference) == ("budget", None, None)


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("y ~ time + (1 | id) + (1 | trials)", {}, "are crossed, so the likelihood is no sum"),
        ("y ~ time + (1 | one)", {}, "one has one group"),
        ("y ~ time + (1 | row)", {}, "cannot be told from the residuals"),
        ("y ~ time + (1 | id) + (time | id)", {}, "same random effect twice"),
        ("y ~ time + (one | id)", {}, "slope for id is constant"),
        ("y ~ C(trials) + (trials | ward)", {}, r"I\(trials\) for the number"),
        ("y ~ time * (1 | id)", {}, "can only be added"),
        ("y ~ time + (1 | nobody)", {}, "no column 'nobody'"),
        ("time ~ I(2*x) + shift + exact + (1 | id)", {}, "fit each row exactly"),
        ("y ~ time + (1 | id)", {"l2": 0.1}, "no penalty"),
        ("y ~ time + (1 | id)", {"method": "dgd"}, "no --method dgd"),
        ("y ~ time + (1 | id)", {"errors": "robust"}, "no --errors robust"),
        ("y ~ time + (1 | id)", {"quadrature": 5}, "not linear"),
        ("y ~ time", {"reml": False}, "for a formula with a term such as"),
        ("ward ~ time + (1 | id)", {"loss": None}, "4 classes, and random effects take two"),
        ("high ~ y + (1 | id)", {"loss": "logistic"}, "separated by y"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_reason(formula, options, reason):
    table = visits("squared", people=30)
    table = table.assign(one=1, row=range(len(table)), high=table.y > 0, exact=table.time + table.x)
    with pytest.raises(InputError, match=reason):
        anylag.solve([table], formula=formula, transport="sim", **{"loss": "squared"} | options)


def test_a_model_without_terms_predicts_its_intercept():
    table = visits("poisson")
    for formula in ("y ~ (1 | id)", "y ~ 1"):
        result = fit(table, formula, "poisson")
        assert_allclose(result.predict(table), math.exp(result.intercept))


def test_a_label_that_never_varies_within_a_group_brings_a_warning():
    table = visits("logistic")
    result = fit(table.assign(y=table.groupby("id").y.transform("first")), "y ~ time + (1 | id)")
    assert any("no finite optimum" in note for note in result.notes)
