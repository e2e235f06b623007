"""A stored model's measures against scikit-learn, statsmodels and R, on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pooled_r import UNPROTECTED, assert_within, pooled, random_table, study_of
from r import ask_r
from sklearn import metrics

import anylag


def fit(frame, formula, **options):
    return anylag.solve(frame, formula=formula, transport="sim", agents=1, **options)


def assert_calibration(found, labels, margins, family):
    slope = sm.GLM(labels, sm.add_constant(margins), family).fit(tol=1e-13).params
    intercept = sm.GLM(labels, np.ones(len(labels)), family, offset=margins).fit(tol=1e-13).params
    assert found.calibration_slope == pytest.approx(np.ravel(slope)[1], rel=1e-9)
    assert found.calibration_intercept == pytest.approx(np.ravel(intercept)[0], abs=1e-9)
    bins = pd.DataFrame(found)
    assert bins.rows.sum() == found.rows == len(labels) and bins.predicted.is_monotonic_increasing
    assert bins.rows @ bins.observed == pytest.approx(labels.sum(), rel=1e-12)
    assert bins.rows @ bins.predicted == pytest.approx(family.fitted(margins).sum(), rel=1e-12)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("policy", [None, UNPROTECTED], ids=["default", "unprotected"])
def test_a_classifier_on_sites_that_it_never_saw(seed, policy):
    terms = ["age + arm", "age + log(days + 1)"][seed % 2]
    result, frame = fit(random_table(100, rows=300), f"died ~ {terms}"), random_table(seed)
    found, chances = study_of(frame, policy).evaluate(result), result.predict_proba(frame)[:, 1]
    assert_within(found.auc, metrics.roc_auc_score(frame.died, chances.round(13)), found.auc_bound)
    assert found.auc_bound <= (0 if policy else 9 / frame.died.sum() / (1 - frame.died).sum())
    assert_within(found.brier, metrics.brier_score_loss(frame.died, chances))
    assert_within(found.log_loss, metrics.log_loss(frame.died, chances))
    assert_within(found.accuracy, metrics.accuracy_score(frame.died, chances > 0.5))
    assert (found.events, found.outcome) == (frame.died.sum(), "died is 1")
    assert_calibration(found, frame.died, np.log(chances / (1 - chances)), sm.families.Binomial())
    counts = [round(b.rows * share) for b in found for share in (b.observed, 1 - b.observed)]
    assert policy or not {1, 2} & set(counts)


def test_the_interval_of_the_auc_is_delongs():
    frame = random_table(2, rows=200)
    result = fit(frame, "died ~ age")
    ages = [frame.age[frame.died == side].to_numpy() for side in (1, 0)]
    wins = (np.sign(np.subtract.outer(*ages)) + 1) / 2
    error = np.sqrt(sum(wins.mean(axis).var(ddof=1) / wins.shape[1 - axis] for axis in (0, 1)))
    found = study_of(frame, UNPROTECTED).evaluate(result)
    assert_within(found.auc_high - found.auc, 1.959963984540054 * error)


@pytest.mark.parametrize(("loss", "family"), [("squared", "Gaussian"), ("poisson", "Poisson")])
def test_a_regression(loss, family):
    result, frame = (
        fit(random_table(7, rows=300), "visits ~ age + arm", loss=loss),
        random_table(8, 400),
    )
    found, predicted = study_of(frame).evaluate(result), result.predict(frame)
    assert_within(found.rmse, metrics.root_mean_squared_error(frame.visits, predicted))
    assert_within(found.mae, metrics.mean_absolute_error(frame.visits, predicted))
    assert_within(found.r_squared, metrics.r2_score(frame.visits, predicted))
    family = getattr(sm.families, family)()
    assert_calibration(found, frame.visits, family.link(predicted), family)
    assert found.auc is found.brier is None and 5 <= len(found) <= 10


def test_several_classes():
    frame = random_table(3, rows=300).dropna(subset="stage")
    result = fit(frame, "stage ~ age")
    found, chances = study_of(frame).evaluate(result), result.predict_proba(frame)
    assert_within(found.log_loss, metrics.log_loss(frame.stage, chances))
    assert_within(found.brier, np.square(pd.get_dummies(frame.stage) - chances).sum(axis=1).mean())
    assert_within(found.accuracy, np.mean(result.predict(frame) == frame.stage))


def test_coxs_concordance_is_rs_within_sites(tmp_path):
    frame = random_table(1, rows=300).assign(centre=np.arange(300) % 3)
    study = anylag.Study.local({f"c{name}": rows for name, rows in frame.groupby("centre")})
    result = study.fit(formula="Surv(days, status == 2) ~ age + smoker + strata(arm)")
    model = "Surv(days, status == 2) ~ age + smoker + strata(arm, centre)"
    call = (
        f"with(coxph({model}, {pooled(frame, tmp_path, 'all')}), c(coefficients, concordance[6]))"
    )
    [[*coefficients, concordance]] = ask_r(tmp_path, [call], "library(survival)")
    np.testing.assert_allclose(result.coef, coefficients, rtol=1e-6)
    assert_within(study.evaluate(result).concordance, concordance)


def test_the_models_criteria_and_columns_apply_and_a_new_site_can_be_mended(tmp_path):
    frame = random_table(5, rows=400)
    options = {"where": "age >= 50", "derive": {"decades": "age/10"}, "out": tmp_path / "model"}
    result = fit(frame, "died ~ decades + arm", **options)
    sites = {"a": frame[:150], "b": frame[150:300], "c": frame[300:].replace("active", "drug")}
    study = anylag.Study.local(sites)
    with pytest.raises(anylag.InputError, match=r"c failed: Column 'arm'.*never saw\. Recode"):
        study.evaluate(result)
    found = study.evaluate(tmp_path / "model", derive={"arm": 'recode(arm, drug = "active")'})
    kept = frame[frame.age >= 50]
    assert_within(
        found.brier, metrics.brier_score_loss(kept.died, result.predict_proba(kept)[:, 1])
    )
    assert [step.rows for step in found.flow] == [400, len(kept)]


def test_one_site_alone_serves_only_if_its_policy_says_so():
    frame = random_table(5, rows=200)
    result = fit(frame, "died ~ age")
    with pytest.raises(anylag.InputError, match="min_sites = 3"):
        anylag.Study.local({"a": frame}).evaluate(result)
    found = anylag.Study.local({"a": frame}, policy={"min_sites": 1}).evaluate(result)
    assert_within(found.auc, metrics.roc_auc_score(frame.died, frame.age), found.auc_bound)
    assert not found.secure_sums and any("unmasked" in note for note in found.notes)


def test_what_is_no_model_of_columns_is_refused():
    frame = random_table(5, rows=100)
    study = study_of(frame)
    arrays = anylag.solve(frame[["age"]].to_numpy(), frame.died, transport="sim")
    for given, words in ((arrays, "a model of a table's columns"), (3, "the result of a fit")):
        with pytest.raises(anylag.InputError, match=words):
            study.evaluate(given)


@pytest.mark.parametrize("options", [{"formula": "died ~ ."}, {"label": "died"}])
def test_a_model_of_all_columns_takes_only_its_own_at_a_new_site(options):
    frame = random_table(1, rows=300)[["age", "arm", "smoker", "died"]]
    model = study_of(frame).fit(ignore="smoker", secure_sums=True, **options)
    other = frame.drop(columns="smoker").assign(extra=frame.age**2)
    found = study_of(other).evaluate(model, derive={"old": "age > 50"}, where="old")
    old = frame[frame.age > 50]
    assert found.brier == pytest.approx(((model.predict_proba(old)[:, 1] - old.died) ** 2).mean())
    with pytest.raises(anylag.InputError, match="no column 'age'"):
        study_of(other.drop(columns="age")).evaluate(model)
