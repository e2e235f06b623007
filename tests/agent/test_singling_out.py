"""A policy refuses a model that singles a row out, however its formula is spelled."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from simulated import guarded_fit

import anylag
from anylag import InputError
from anylag.agent.guard import GuardedRows
from anylag.runs.defining import define_problem
from anylag.runs.settings import make_settings
from anylag.shards import TextColumn, table_from_arrays
from anylag.shards.disclosure.leverage import WeightedDesign, own_leverages, standardised
from anylag.shards.disclosure.policy import STUDY_POLICY, Policy, Refused
from anylag.shards.disclosure.strata import StratumTable

pytestmark = pytest.mark.filterwarnings("ignore::anylag.DataWarning")

# Each is 1, or nearly all of its size, in the row whose id is {id}.
SPIKES = [
    "0^abs(id - {id})",
    "exp(-30*(id - {id})^2)",
    "0.0001/(id - {id}.0001)",
    "(abs(id - {id} - 1) + abs(id - {id} + 1) - 2*abs(id - {id}))",
    "1/(1 + 1e6*abs(id - {id}))",
]
DISGUISES = [
    "I({size}*{spike})",
    "age + I(age + {size}*{spike})",
    "log(age) + I(log(age) - {size}*{spike})",
    "age + bmi + I(2*age - bmi + {size}*{spike})",
    "I(age + {size}*{spike}) + I(age + bmi) + center(bmi)",
    "sex*age + sex:I(age + {size}*{spike})",
    "age + I(1e6 + age + {size}*{spike})",
    "0 + age + I(age*(1 + {size}*{spike}))",
]


def hospitals(sizes, seed=0):
    rng, rows = np.random.default_rng(seed), sum(sizes)
    table = pd.DataFrame({"id": np.arange(1, rows + 1), "age": rng.uniform(20, 80, rows).round(1)})
    table = table.assign(bmi=rng.normal(27, 4, rows), sex=np.resize([*"fm"], rows))
    table = table.assign(w=rng.uniform(1, 2, rows), died=1, y=rng.gamma(9, 10, rows))
    ends = np.cumsum(sizes)
    return [table[end - size : end].copy() for size, end in zip(sizes, ends, strict=True)]


def assert_refused(frames, reason="min_count", **options):
    with pytest.raises(InputError, match=f"refused, by its rule .*{reason}"):
        guarded_fit(frames, **{"loss": "squared"} | options)


@pytest.mark.parametrize(
    "seeds", [range(30), pytest.param(range(30, 300), marks=pytest.mark.slow)], ids=str
)
def test_random_formulas_that_isolate_a_planted_row_are_refused(seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        secure = bool(rng.integers(2))
        frames = hospitals([60, 40, 50] + [int(rng.integers(1, 5))] * secure, seed)
        planted = rng.choice(frames[rng.choice([0, -1])].id)
        spike, size = rng.choice(SPIKES).format(id=planted), 10.0 ** rng.integers(-6, 4)
        terms = rng.choice(DISGUISES).format(spike=spike, size=size)
        options = rng.choice([{}, {"weights": "w"}, {"loss": "cox", "event": "died"}])
        if "event" in options and len(frames[-1]) == 1:  # a row alone adds nothing to Cox's sums
            options = {}
        assert_refused(frames, formula=f"y ~ {terms}", secure_sums=secure, **options)


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize("formula", ["y ~ p*q", "y ~ p + q + I(p*q)", "y ~ p + q + both", None])
def test_a_lone_cell_is_refused_in_any_spelling_and_without_a_formula(formula, secure):
    frames = hospitals([60, 60, 60])
    for frame in frames:
        frame[["p", "q"]] = np.resize([(1, 1), (1, 0), (0, 1)], (60, 2))
    frames[0].loc[7, ["p", "q"]] = 0
    frames = [f.assign(both=f.p * f.q)[["p", "q", "both", "y"]] for f in frames]
    assert_refused(frames, formula=formula, secure_sums=secure)


def test_a_row_that_stands_out_only_at_its_own_site_is_hidden_in_the_total():
    frames, formula = hospitals([60, 60, 4]), "y ~ age*bmi + I(age + bmi)"
    with pytest.warns(anylag.FitWarning, match="Aliased"):
        masked = guarded_fit(frames, formula=formula, loss="squared", secure_sums=True)
        plain = anylag.solve(frames, formula=formula, loss="squared", transport="sim")
    assert_allclose(masked.coef, plain.coef, rtol=1e-6)
    unpooled = Policy(pool_size_rules=False)
    assert_refused(frames, "leverage", policy=unpooled, formula=formula, secure_sums=True)


def test_under_cox_a_row_is_compared_with_its_own_stratum_alone():
    frames = [f.assign(beds=100.0 * at) for at, f in enumerate(hospitals([60, 60, 60]), 1)]
    options = {"formula": "y ~ age + I(age + beds + 0^abs(id - 8))", "secure_sums": True}
    assert guarded_fit(frames, loss="squared", **options).status == "converged"
    assert_refused(frames, "leverage", loss="cox", event="died", **options)


@pytest.mark.parametrize("secure", [False, True])
def test_a_second_row_that_adds_next_to_nothing_hides_no_row(secure):
    frames = hospitals([60, 60, 60])
    frames[0].loc[8, ["y", "w"]] = 0.001, 1e-4
    frames[0].loc[8:12, "died"] = 0
    formula, options = (
        "y ~ age + I(age + 0^abs(id - 8) + {}*0^abs(id - 9))",
        {"secure_sums": secure},
    )
    assert_refused(frames, "leverage", formula=formula.format(50), weights="w", **options)
    options |= {"loss": "cox", "event": "died"}
    assert_refused(frames, "leverage", formula=formula.format(1), **options)


@pytest.mark.parametrize("size", ["1e155", "1e-170"])
def test_a_term_whose_square_is_out_of_range_is_judged_too(size):
    formula = f"y ~ age + I({size}*(age + 0^abs(id - 8)))"
    assert_refused(hospitals([60, 60, 60]), "leverage", formula=formula, l2=1.0)


@pytest.mark.parametrize("secure", [False, True])
def test_a_site_without_events_has_no_row_to_single_out(secure):
    frames = hospitals([60, 60, 60] + [3] * secure)
    frames[0]["died"] = 0
    options = {"formula": "y ~ age + bmi", "loss": "cox", "event": "died", "weights": "id"}
    assert guarded_fit(frames, secure_sums=secure, **options).status == "converged"


def test_a_site_that_allows_single_rows_is_not_asked():
    options = {"formula": "y ~ age + I(age + 0^abs(id - 8))", "loss": "squared"}
    frames = hospitals([60, 60, 60])
    result = guarded_fit(frames, Policy(min_count=1), **options)
    assert result.predict(frames[0])[7] == pytest.approx(frames[0].y[7])


@pytest.mark.parametrize("store", [np.array, sparse.csr_array])
@pytest.mark.parametrize("closeness", [1.0, 1e-5, 1e-10])
def test_leverages_are_those_of_statsmodels_also_for_nearly_dependent_columns(store, closeness):
    rng = np.random.default_rng(0)
    X, weights = rng.standard_t(2, (200, 3)), rng.uniform(0.1, 3, 200)
    X = np.column_stack([X, np.eye(4)[rng.integers(4, size=200)][:, 1:]])
    whitened = sm.add_constant(X) * np.sqrt(weights)[:, None]
    expected = sm.OLS(weights, whitened).fit().get_influence().hat_matrix_diag
    same_span = np.column_stack(
        [X[:, 1] + closeness * X[:, 0], X[:, 1:], X[:, 2:] * 3, X[:, 0] * 0]
    )
    ours = own_leverages(WeightedDesign(*standardised(store(same_span)), weights))
    assert_allclose(ours, expected, atol=1e-14 / closeness + 1e-9)


@pytest.mark.parametrize(("held", "passes"), [([1], 0), ([2], 0), ([1, 1], 0), ([2, 1], 1)])
def test_under_secure_sums_each_stratum_needs_enough_rows_at_all_sites_together(held, passes):
    frames = [frame.assign(ward=frame.sex) for frame in hospitals([60, 60, 60])]
    for frame, rows in zip(frames, held, strict=False):
        frame.loc[frame.index[:rows], "ward"] = "isolation"
    options = {"formula": "y ~ age", "loss": "cox", "event": "died", "strata": "ward"}
    if passes:
        assert guarded_fit(frames, secure_sums=True, **options).status == "converged"
    else:
        assert_refused(frames, "has a stratum", secure_sums=True, **options)


@pytest.mark.parametrize("strata", [30, 1400, 3000])
def test_the_table_of_strata_gives_the_true_count_or_none(strata):
    rng, names = np.random.default_rng(0), tuple(map(str, range(strata)))
    sites = [TextColumn(rng.integers(strata, size=strata), names) for _ in range(3)]
    total = sum(StratumTable(site).terms() for site in sites)
    counts = sum(site.counts() for site in sites)[sites[0].counts() > 0]
    found = StratumTable(sites[0]).pooled_rows(total)
    assert (found == counts).all() if strata < 1500 else (np.isnan(found) | (found == counts)).all()


def real_sites(data, source, column):
    if column is None:
        return [pd.read_csv(path).rename(columns=str.strip) for path in (data / source).iterdir()]
    table = pd.read_csv(data / source, low_memory=False, encoding="latin1")
    table = table[[column, *STROKE_COLUMNS]] if "ID14" in table else table
    return [part for _, part in table.groupby(column)]


STROKE_COLUMNS = ["ID14", "RXASP", "AGE", "SEX", "RCONSC", "RSBP", "RDELAY", "TD", "DIED"]
STROKE = [
    {"formula": "ID14 ~ RXASP + AGE + SEX + RCONSC"},
    {"formula": "ID14 ~ RXASP + AGE + SEX + RSBP + RDELAY"},
    {"formula": "TD ~ RXASP + AGE", "loss": "cox", "event": "DIED"},
]
CURVED = [{"formula": "ID14 ~ RXASP*AGE"}, {"formula": "ID14 ~ AGE + I(AGE^2)"}]
LUNG = {"formula": "time ~ age + sex + ph.ecog", "loss": "cox", "event": "status"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "column", "models"),
    [
        ("sites/ist.csv.gz", "HOSPNUM", STROKE),
        ("sites/ist.csv.gz", "COUNTRY", STROKE + CURVED),
        ("sites/lung.csv", "inst", [LUNG]),
        ("sites/cnsim", None, [{"formula": "DIS_DIAB ~ GENDER*PM_BMI_CONTINUOUS + LAB_HDL"}]),
        ("sites/awards", None, [{"formula": "num_awards ~ prog*math", "loss": "poisson"}]),
        ("sites/admissions", None, [{"formula": "admit ~ gre + gpa + C(rank)"}]),
    ],
    ids=["hospitals", "countries", "lung", "cnsim", "awards", "admissions"],
)
def test_no_real_site_refuses_an_ordinary_model_for_its_leverage(data, source, column, models):
    tables = [table_from_arrays(frame, None) for frame in real_sites(data, source, column)]
    for options in models:
        settings = make_settings(options | {"missing": "drop"})
        sites = {
            str(n): GuardedRows(t, STUDY_POLICY, keeps_table=True) for n, t in enumerate(tables)
        }
        held = {}
        for name, site in sites.items():
            with contextlib.suppress(Refused):  # too few rows, or a rare category
                held[name] = site.describe(settings.selection, False)
        space, served = define_problem(settings, held)[0].space, 0
        for name in held:
            try:
                sites[name].encoded(space, name)
                served += 1
            except Refused as refusal:
                assert "leverage" not in refusal.reason
        assert served >= 3


@pytest.mark.slow
def test_hospitals_with_one_very_young_patient_serve_a_curve_in_age_with_secure_sums(data):
    def hat_values(age):
        return sm.OLS(age, np.vander(age, 3)).fit().get_influence().hat_matrix_diag

    hospitals = [site for site in real_sites(data, "sites/ist.csv.gz", "HOSPNUM") if len(site) > 9]
    exposed = [site for site in hospitals if hat_values(site.AGE).max() > 0.9][:6]
    options = {"formula": "RSBP ~ AGE + I(AGE^2)", "loss": "squared"}
    assert_refused(exposed, "leverage.*--secure-sums", **options)
    assert guarded_fit(exposed, secure_sums=True, **options).status == "converged"


@pytest.mark.parametrize("secure", [False, True])
def test_many_categories_do_not_crowd_the_other_terms_out_of_the_check(secure, monkeypatch):
    monkeypatch.setattr("anylag.shards.disclosure.leverage.MAX_JUDGED", 4)
    frames = [frame.assign(town=np.resize([*"abcdefgh"], 60)) for frame in hospitals([60] * 3)]
    formula = "y ~ town + I(age - 50) + I(age - 50 + 0^abs(id - 8))"
    assert_refused(frames, "leverage", formula=formula, secure_sums=secure)
