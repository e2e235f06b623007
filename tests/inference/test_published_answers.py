"""Separate agents, each with its site's own file, against statsmodels' figures for pooled rows."""

import shlex

import pandas as pd
import pytest
from processes import read_result

import anylag

pytestmark = [pytest.mark.slow, pytest.mark.forked_programs]

BELGIAN = "nclaims ~ coverage + ageph + sex + bm + power + agec + fuel + use + fleet"
# The sites, the options, and each figure to its last published digit.
ANSWERS = {
    "cnsim-logistic": (
        "sites/cnsim",
        "--formula 'DIS_DIAB ~ GENDER*PM_BMI_CONTINUOUS + LAB_HDL'",
        {"rows": "7485", "deviance": "1036.031"},
    ),
    "cnsim-squared": (
        "sites/cnsim",
        "--loss squared --formula 'LAB_TSC ~ LAB_TRIG'",
        {"rows": "7800", "deviance": "8936.32"},
    ),
    "awards": (
        "sites/awards",
        "--loss poisson --formula 'num_awards ~ prog + math'",
        {"deviance": "189.4496", "math": "0.070152", "± math": "0.010599"},
    ),
    "admissions": (
        "sites/admissions",
        "--formula 'admit ~ gre + gpa + C(rank)'",
        {"deviance": "458.51749", "gpa": "0.804038", "± gpa": "0.331819"},
    ),
    "heart": (
        "sites/heart",
        "--ignore 11,12,13 --positive 1,2,3,4 --errors model",
        {"rows": "740", "deviance": "636.86913", "2": "1.320526", "± 2": "0.251405"},
    ),
    "lung": (
        "sites/lung.csv",
        "--loss cox --formula 'time ~ age + ph.ecog' --event status",
        {"age": "0.011311", "ph.ecog": "0.571161"},
    ),
    "beMTPL97": (
        "insurance/beMTPL97.csv.gz",
        f"--loss poisson --formula '{BELGIAN}' --exposure expo",
        {"deviance": "87296.679", "bm": "0.063829", "± bm": "0.001734"},
    ),
}


def site_files(source, folder):
    if source.is_dir():
        return sorted(source.iterdir())
    table = pd.read_csv(source)
    for site, part in table.groupby(table.inst if "inst" in table else table.postcode // 4000):
        part.to_csv(folder / f"{site}.csv", index=False)
    return sorted(folder.glob("*.csv"))


@pytest.mark.parametrize("name", ANSWERS)
def test_separate_agents_give_the_pooled_answer_within_twelve_rounds(data, cluster, name):
    source, options, expected = ANSWERS[name]
    files = site_files(data / source, cluster.folder)
    waits = "--lost-after", 60  # eighteen agents take a while to start on a few cores
    coordinator = cluster.coordinator(
        "--agents", len(files), "--missing", "drop", *waits, *shlex.split(options)
    )
    agents = [cluster.agent(f"site{at}", "--data", file) for at, file in enumerate(files)]
    assert not any(program.exit_code() for program in (coordinator, *agents))
    result = read_result(cluster.out)
    figures = dict(result["inference"])
    for term in figures["terms"]:
        figures |= {term["name"]: term["estimate"], f"± {term['name']}": term["std_error"]}
    assert {
        key: f"{figures[key]:.{len(text.partition('.')[2])}f}" for key, text in expected.items()
    } == expected
    assert result["status"] == "converged" and result["rounds"] <= 12
    at_a_site = anylag.load(cluster.folder / "site0").summary().as_csv()
    assert at_a_site == anylag.load(cluster.out).summary().as_csv()
