"""The negative binomial against MASS's glm.nb and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from r import ask_r, save_for_r
from scipy import stats
from simulated import HOSTILE
from studies import TERMS, assert_agrees, column, design, fit, pooled_glm, study

import anylag
from anylag.models.negative_binomial import NegativeBinomial

LOSS = "negative-binomial"
GLM_NB = """
described <- function(f) list(
  estimate = coef(f), error = sqrt(diag(vcov(f))), covariance = vcov(f), theta = f$theta,
  loglik = f$twologlik / 2, aic = AIC(f), deviance = deviance(f))
nb <- function(...) described(eval(substitute(MASS::glm.nb(..., control = tight))))
tight <- glm.control(1e-12, 200)
"""


def counts(seed, theta, scale=3.0):
    table, rng = study("poisson", seed), np.random.default_rng(seed)
    means = scale * np.exp(table["shift"] + (table.age - 50) / 30)
    return table.assign(y=rng.poisson(rng.gamma(theta, means / theta)))


def assert_is(result, expected):
    inference = result.inference
    assert_agrees(result, np.array(expected["estimate"]), np.array(expected["error"]))
    found = inference.theta, inference.log_likelihood, inference.aic, inference.deviance
    assert_allclose(found, [expected[key] for key in ("theta", "loglik", "aic", "deviance")], 1e-6)
    assert_allclose(inference.covariance, expected["covariance"], rtol=1e-5, atol=1e-12)


def test_quine_gives_the_fit_of_glm_nb_plain_and_masked(data, tmp_path):
    quine, formula = pd.read_csv(data / "grouped/quine.csv"), "Days ~ Eth + Sex + Age + Lrn"
    (expected,) = ask_r(tmp_path, [f"nb({formula}, MASS::quine)"], GLM_NB)
    study = anylag.Study.local({name: quine[at::3] for at, name in enumerate("abc")})
    for secure in (False, True):
        result = study.fit(formula=formula, loss=LOSS, secure_sums=secure)
        assert_is(result, expected)
        assert result.inference.theta == pytest.approx(1.2748927, abs=2e-7)
        assert -2 * result.inference.log_likelihood == pytest.approx(1093.151018, abs=1e-6)


def test_seeded_counts_with_weights_and_offsets_give_the_fits_of_glm_nb(tmp_path):
    cases = [counts(0, 0.3), counts(1, 2), counts(2, 30, scale=200), counts(3, 1, scale=1e5)]
    for at, table in enumerate(cases):
        save_for_r(table, tmp_path / f"{at}.csv")
    call = f"nb(y ~ {TERMS} + offset(shift), read.csv('{{}}.csv'), weights = w)"
    for table, expected in zip(
        cases, ask_r(tmp_path, map(call.format, range(4)), GLM_NB), strict=True
    ):
        assert_is(fit(table, LOSS, weights="w", offset="shift"), expected)


def test_it_claims_no_proof_and_its_model_keeps_theta_through_a_bad_network(tmp_path):
    table = counts(4, 1.5)
    result = fit(table, LOSS, out=tmp_path, **HOSTILE)
    expected = sm.NegativeBinomial(table.y, design(table)).fit(method="newton", disp=0)
    assert result.gap_bound is None and result.gap_estimate <= result.tol
    assert result.inference.theta == pytest.approx(1 / expected.params["alpha"], rel=1e-6)
    stored = anylag.load(tmp_path)
    assert_allclose(stored.predict(table), expected.predict(), rtol=1e-6)
    assert f"{result.inference.theta:.6g}" in str(stored.summary())


def test_counts_with_less_spread_than_poissons_give_that_fit_and_say_so():
    table = study("poisson")
    table["y"] = np.random.default_rng(0).binomial(6, 0.5, len(table))
    with pytest.warns(anylag.FitWarning, match="θ is infinite"):
        result = fit(table, LOSS)
    expected = pooled_glm(table, "poisson")
    assert_agrees(result, expected.params, expected.bse)
    assert result.inference.log_likelihood == pytest.approx(expected.llf, rel=1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_a_large_count_that_fits_closely_does_not_hide_the_others_spread(seed):
    """The likelihood then has a second maximum at Poisson's end."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": np.append(rng.normal(size=39), 7), "site": np.arange(40) % 2})
    table["y"] = rng.poisson(rng.gamma(1, np.exp(1 + table.x)))
    rows = sm.add_constant(table.x)
    profile = [
        sm.GLM(table.y, rows, sm.families.NegativeBinomial(alpha=1 / theta)).fit(method="bfgs").llf
        for theta in np.geomspace(0.2, 1e4, 12)
    ]
    assert fit(table, LOSS, "y ~ x").inference.log_likelihood >= max(profile) - 1e-6


def test_of_two_maxima_the_higher_is_taken_at_either_end():
    table = pd.DataFrame(
        {"y": [0, 0, 1, 2, 20, 30, 0, 9, 1000, 1001], "g": [*"aaaaaaaabb"], "site": 0}
    )
    assert fit(table, LOSS, "y ~ g").inference.theta == pytest.approx(0.454, abs=1e-3)  # glm.nb's
    close = pd.DataFrame({"y": [1000, 1001] * 3, "g": "b", "site": 0})
    table = pd.concat([table.assign(y=[0, 0, 0, 0, 9, 9, 0, 1, 1000, 1001]), close])
    with pytest.warns(anylag.FitWarning, match="θ is infinite"):
        result = fit(table, LOSS, "y ~ g")
    assert result.inference.aic == pytest.approx(fit(table, "poisson", "y ~ g").inference.aic + 2)


def test_a_level_with_only_zeros_is_named_and_the_other_terms_keep_their_estimates():
    table = counts(5, 2)
    rest = fit(table[table.group != "c"], LOSS)
    table.loc[table.group == "c", "y"] = 0
    with pytest.warns(anylag.FitWarning, match="separated by the column group=c"):
        result = fit(table, LOSS)
    assert_allclose(np.delete(column(result, "estimate"), 3), column(rest, "estimate"), rtol=1e-4)
    assert result.inference.theta == pytest.approx(rest.inference.theta, rel=1e-4)


@pytest.mark.parametrize("theta", [1e-3, 0.7, 29.0, 31.0, 1e4])
def test_the_likelihood_and_its_derivatives_by_theta_are_those_of_scipys_density(theta):
    labels, means = np.array([0.0, 1, 7, 300]), np.array([2.0, 0.01, 7, 90])
    known = np.log(means)[:, None], labels

    def likelihood(step):
        size = theta * np.exp(step)
        return stats.nbinom.logpmf(labels, size, size / (size + means)).sum()

    family, (low, middle, high) = NegativeBinomial(theta), map(likelihood, (-1e-3, 0, 1e-3))
    _, constant, slope, bend = family.statistics(*known, np.ones(4))[:4]
    assert constant - family.values(*known).sum() == pytest.approx(middle, rel=1e-10)
    assert (slope, bend) == pytest.approx(
        ((high - low) / 2e-3, (high + low - 2 * middle) / 1e-6), 1e-3
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cv": 3}, "another theta"),
        ({"method": "admm"}, "needs newton"),
        ({"power": 1.2}, "tweedie"),
    ],
)
def test_what_would_fit_another_model_is_refused(options, words):
    with pytest.raises(anylag.InputError, match=words):
        fit(counts(0, 1), LOSS, **options)
