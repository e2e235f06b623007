"""Published fits of grouped and weighted models, from separate sites under the default policy.

The figures are those of glmmTMB, lme4, MixedModels.jl, sandwich and survival on the pooled rows,
and of Hernán and Robins, Causal Inference, chapter 12.
"""

import pandas as pd
import pytest
from pytest import approx

import anylag

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::anylag.DataWarning", "ignore::anylag.FitWarning"),
]
STROKE = "ID14 ~ RXASP + AGE + SEX + RCONSC"


def study_of(frame, by):
    return anylag.Study.local(
        {f"site-{at}": rows for at, (_, rows) in enumerate(frame.groupby(by))}
    )


def fitted(study, formula, **options):
    result = study.fit(formula=formula, secure_sums=True, **options)
    assert result.status == "converged" and result.rounds <= 20
    return result


def term(result, name):
    (found,) = (each for each in result.inference.terms if each.name == name)
    return found.estimate, found.std_error


@pytest.fixture
def stroke(data):
    columns = ["COUNTRY", "HOSPNUM", "ID14", "RXASP", "AGE", "SEX", "RCONSC"]
    return pd.read_csv(data / "sites/ist.csv.gz", usecols=columns, encoding="latin1")


def assert_is_glmmtmbs(result):
    assert result.inference.deviance == approx(10137.77595, abs=1e-5)
    assert term(result, "RXASP=Y") == approx((-0.051262, 0.053517), abs=1e-6)
    (effect,) = result.inference.random
    assert (effect.std_dev, effect.groups) == (approx(0.326903, abs=2e-6), 466)


def test_the_stroke_trial_by_country(stroke):
    study = study_of(stroke, "COUNTRY")
    large = fitted(study, STROKE, cluster="HOSPNUM")
    assert term(large, "RXASP=Y") == approx((-0.052644411, 0.0512543), abs=5e-8)
    small = fitted(study, STROKE.removesuffix(" + RCONSC"), cluster="HOSPNUM")
    ratio = anylag.likelihood_ratio(small, large)
    assert (ratio.statistic, ratio.df) == (approx(1423.034, abs=5e-4), 2)
    assert_is_glmmtmbs(fitted(study, f"{STROKE} + (1 | HOSPNUM)"))


def test_the_stroke_trial_with_a_site_for_each_hospital(stroke):
    hospitals = [rows for _, rows in stroke.groupby("HOSPNUM")]
    result = anylag.solve(hospitals, formula=f"{STROKE} + (1 | site())", transport="sim")
    assert result.rounds <= 20
    assert_is_glmmtmbs(result)


@pytest.mark.parametrize(
    ("name", "formula", "options", "deviance", "deviation"),
    [
        ("sleepstudy", "Reaction ~ Days + (Days | Subject)", {"reml": False}, 1751.939344, None),
        ("sleepstudy", "Reaction ~ Days + (Days | Subject)", {}, 1743.628272, None),
        ("Dyestuff2", "Yield ~ 1 + (1 | Batch)", {"reml": False}, 162.873037, 0),
        (
            "cbpp",
            "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)",
            {},
            184.052564,
            0.642262,
        ),
    ],
)
def test_lme4s_own_examples(data, name, formula, options, deviance, deviation):
    frame = pd.read_csv(data / f"grouped/{name}.csv")
    groups = frame[formula.split("| ")[1][:-1]].factorize()[0]
    options = options | ({} if name == "cbpp" else {"loss": "squared"})
    result = fitted(study_of(frame, groups % 3), formula, **options)
    assert result.inference.deviance == approx(deviance, abs=2e-6)
    if deviation is None:
        assert term(result, "Days")[0] == approx(10.467286, abs=1e-6)
    else:
        assert result.inference.random[0].std_dev == approx(deviation, abs=2e-6)


@pytest.mark.parametrize(("points", "deviance"), [(1, 2361.5458), (7, 2360.8761)])
def test_contraception(data, points, deviance):
    frame = pd.read_csv(data / "grouped/Contraception.csv")
    formula = "use ~ age + I(age^2) + urban + livch + (1 | urban:district)"
    result = fitted(study_of(frame, frame.district % 4), formula, quadrature=points)
    assert result.inference.deviance == approx(deviance, abs=1e-4)


def test_repeated_infections(data):
    study = study_of(pd.read_csv(data / "survival/cgd.csv"), "hos.cat")
    result = fitted(study, "Surv(tstart, tstop, status) ~ treat + cluster(id)")
    assert term(result, "treat=rIFN-g") == approx((-1.0979372, 0.3022088), abs=1e-7)


def test_the_hazards_of_lung_cancer(data):
    study = study_of(pd.read_csv(data / "sites/lung.csv"), "inst")
    found = study.check_hazards(fitted(study, "Surv(time, status) ~ age + ph.ecog", missing="drop"))
    assert (found.statistic, found.df) == (approx(1.907, abs=5e-4), 2)


def test_the_weight_gained_by_quitting(data):
    frame = pd.read_csv(data / "sites/nhefs.csv.gz")
    study, known = study_of(frame, frame.index % 3), {"where": "!is.na(wt82_71)"}
    squared = [f"{x} + I({x}^2)" for x in ("age", "smokeintensity", "smokeyrs", "wt71")]
    terms = " + ".join(["sex + race + C(education) + C(exercise) + C(active)", *squared])
    columns = {"p": fitted(study, f"qsmk ~ {terms}", **known)}
    weighting = {"derive": columns | {"w": "qsmk/p + (1 - qsmk)/(1 - p)"}, "weights": "w", **known}
    result = fitted(study, "wt82_71 ~ qsmk", loss="squared", errors="robust", **weighting)
    assert term(result, "qsmk") == (approx(3.4405, abs=5e-5), approx(0.525, abs=5e-4))
    balance = study.table(["age", "sex", "wt71", "education"], "qsmk", **weighting)
    assert max(record.smd for record in balance) < 0.05
