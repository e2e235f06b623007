"""The International Stroke Trial as 36 sites, and R's ovarian data, under the default policy.

The expected figures are those of R 4.2 on the pooled rows.
"""

import pandas as pd
import pytest
from pytest import approx

import anylag

pytestmark = pytest.mark.slow
COLUMNS = ["RXASP", "ID14", "AGE", "SEX", "RSBP", "RCONSC", "RATRIAL", "TD", "DIED"]


@pytest.fixture
def countries(data):
    frame = pd.read_csv(data / "sites/ist.csv.gz", usecols=["COUNTRY", *COLUMNS], encoding="latin1")
    sites = {name: rows[COLUMNS] for name, rows in frame.groupby("COUNTRY")}
    assert len(sites) == 36 and sum(len(rows) < 10 for rows in sites.values()) == 2
    return anylag.Study.local(sites)


def test_the_stroke_trials_table(countries):
    columns = ["ID14", "AGE", "RSBP", "RCONSC", "RATRIAL"]
    table = countries.table(columns, by="RXASP", tests={"RSBP": "rank"})
    assert table.secure_sums and table.rounds <= 12 and not any(r.withheld for r in table)
    assert [group.rows for group in table.groups] == [9715, 9720, 19435]

    def of(column, level=None):
        return [record for record in table if (record.column, record.level) == (column, level)]

    assert [record.count for record in of("ID14", "1")] == [909, 872, 1781]
    moments = [figure for record in of("AGE")[:2] for figure in (record.mean, record.deviation)]
    assert moments == approx([71.697478, 11.603567, 71.733333, 11.636399], abs=5e-7)
    for column, quartiles in (("AGE", (65, 73, 80, 0)), ("RSBP", (140, 160, 180, 0))):
        for r in of(column):
            assert (r.lower_quartile, r.median, r.upper_quartile, r.bound) == quartiles
    pressure, awake = of("RSBP")[0], of("RCONSC", "F")[0]
    assert pressure.p_value == approx(0.2380075, abs=5e-8 + pressure.p_bound)
    assert pressure.p_bound < 1e-6
    assert (awake.statistic, awake.df) == (approx(0.000389152, abs=5e-10), 2)
    assert of("RATRIAL", "Y")[-1].missing == 984


def test_the_stroke_trials_curves(countries):
    curves = countries.survival("Surv(TD, DIED) ~ RXASP", times=180)
    assert curves.flow[-1].rows == 19433
    assert [(record.at_risk, record.bound) for record in curves] == [(6113, 0), (6152, 0)]
    assert [record.survival for record in curves] == approx([0.7766, 0.7866], abs=5e-5)
    assert curves.log_rank.statistic == approx(2.0457631, abs=5e-8 + curves.log_rank.bound)
    assert curves.log_rank.bound < 1e-6


def test_the_stroke_trials_model(countries):
    result = countries.fit(formula="ID14 ~ RXASP + AGE + SEX + RCONSC", secure_sums=True)
    found = countries.evaluate(result)
    assert found.auc == approx(0.77101927, abs=5e-9 + found.auc_bound) and found.auc_bound < 1e-7
    assert found.brier == approx(0.073575677, abs=5e-10)


def test_the_log_rank_test_of_26_patients(data):
    frame = pd.read_csv(data / "survival/ovarian.csv")
    study = anylag.Study.local({f"site{at}": frame[at::3] for at in range(3)})
    test = study.survival("Surv(futime, fustat) ~ rx").log_rank
    assert test.statistic == approx(1.06274, abs=5e-6 + test.bound)
