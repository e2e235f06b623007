"""Secure sums give the tables that plain sums give, also through faults."""

from collections import Counter

import nacl.utils
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import classes_problem, pooled_classifier
from processes import read_result
from simulated import HOSTILE, restart, run_until, simulation
from studies import TERMS, column, fit, study

import anylag
from anylag.coordinator.study.folder import StudyFolder
from anylag.protocol.secure.masks import Masks

HEART = {"ignore": ["11", "12", "13"], "positive": ["1", "2", "3", "4"], "errors": "model"}
LUNG = {"loss": "cox", "formula": "time ~ age + ph.ecog", "event": "status"}


def assert_same_table(masked, plain):
    assert [own.name for own in masked.inference.terms] == [
        own.name for own in plain.inference.terms
    ]
    for name in ("estimate", "std_error"):
        assert_allclose(*(column(own, name) for own in (masked, plain)), rtol=1e-6)
    for name in ("rows", "deviance", "log_likelihood", "aic"):
        assert getattr(masked.inference, name) == pytest.approx(getattr(plain.inference, name))


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        *((loss, {}) for loss in ("squared", "logistic", "softmax", "gamma", "tweedie", "huber")),
        ("poisson", {"weights": "w", "offset": "shift", "errors": "robust"}),
        ("logistic", {"class_weight": "balanced", "formula": "y ~ scale(age)*group + log(dose)"}),
        ("cox", {"strata": ["group"], "formula": "y ~ age + dose", "ties": "breslow"}),
        ("squared", {"formula": "y ~ I(age + 1e9) + I(dose*1e12)"}),
    ],
)
def test_each_loss_gives_the_same_table(loss, options):
    table = study(loss)
    assert_same_table(fit(table, loss, secure_sums=True, **options), fit(table, loss, **options))


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_an_aliased_term_is_named(loss):
    table, formula = study(loss), f"y ~ {TERMS} + I(2*age + 1)"
    with pytest.warns(anylag.FitWarning, match=r"Aliased.*I\(2\*age\+1\)"):
        assert_same_table(fit(table, loss, formula, secure_sums=True), fit(table, loss, formula))


@pytest.mark.filterwarnings("ignore::anylag.DataWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"missing": "fill", "scale": "standard", "l1": 0.01},
        {"missing": "drop", "cv": 3, "l2": [0.1, 0.01, 0.001]},
    ],
)
def test_gaps_penalties_and_folds_give_the_same_model(options):
    table = study("logistic").drop(columns="died")
    table.loc[::7, "age"] = table.loc[table.site == 2, "dose"] = np.nan
    parts = [part.drop(columns="site") for _, part in table.groupby("site")]
    masked, plain = (
        anylag.solve(parts, transport="sim", secure_sums=on, **options) for on in (True, False)
    )
    assert masked.status == plain.status == "converged"
    assert masked.objective == pytest.approx(plain.objective, abs=1e-8)
    assert_allclose(masked.coef, plain.coef, rtol=1e-3, atol=1e-6)


@pytest.mark.filterwarnings("ignore::anylag.DataWarning")
def test_a_category_that_one_site_does_not_record_gives_the_same_table():
    table = study("logistic")
    parts = [
        part.assign(group=np.nan) if site == 0 else part for site, part in table.groupby("site")
    ]
    options = {"formula": "y ~ group", "missing": "fill", "transport": "sim"}
    with pytest.warns(anylag.FitWarning, match="filled cells"):
        assert_same_table(*(anylag.solve(parts, secure_sums=on, **options) for on in (True, False)))


def test_a_constant_is_aliased_and_rounding_is_not_fitted():
    table, formula = study("cox"), "y ~ age + dose"
    with pytest.warns(anylag.FitWarning, match="Aliased.*dose"):
        assert_same_table(
            *(fit(table.assign(dose=0.3), "cox", formula, secure_sums=on) for on in (True, False))
        )
    with pytest.raises(anylag.InputError, match="dose vary too little"):
        fit(
            table.assign(dose=np.resize([0.3, 0.1 + 0.2], len(table))),
            "cox",
            formula,
            secure_sums=True,
        )


@pytest.mark.parametrize(("unit", "words"), [(1e25, "overflows"), (1e-12, "vary too little")])
def test_a_column_beyond_the_fixed_point_is_an_error_and_no_wrong_table(unit, words):
    table = study("squared")
    with pytest.raises(anylag.InputError, match=words):
        fit(table.assign(age=table.age * unit), "squared", secure_sums=True)


@pytest.mark.parametrize(
    "options",
    [
        {"agents": 2},
        {"method": "relay"},
        {"method": "admm"},
        {"step": 0.5},
        {"errors": "site"},
        {"on_loss": "drop"},
        {"scale": "maxabs"},
    ],
)
def test_what_would_show_one_sites_terms_is_refused(options):
    with pytest.raises(anylag.InputError, match="--secure-sums"):
        anylag.solve(classes_problem(), transport="sim", secure_sums=True, **options)


@pytest.fixture
def masks_drawn(monkeypatch):
    """The seed of each mask, with the site that drew it, or with its restart."""
    drawn, sites, cover, stream = [], [], Masks.cover, nacl.utils.randombytes_deterministic

    def note_site(masks, *arguments):
        sites.append(masks)
        return cover(masks, *arguments)

    def note_seed(size, seed):
        drawn.append((seed, sites[-1]))
        return stream(size, seed)

    monkeypatch.setattr(Masks, "cover", note_site)
    monkeypatch.setattr(nacl.utils, "randombytes_deterministic", note_seed)
    return drawn


@pytest.mark.parametrize("seed", range(6))
def test_no_mask_is_used_twice_through_restarts_and_lost_or_repeated_messages(seed, masks_drawn):
    X, y = classes_problem()
    options = HOSTILE | {"seed": seed, "delay_growth": 0.0, "lost_after": 2}
    sim = simulation(X, y, restartable=True, secure_sums=True, **options)
    parts = np.array_split(np.arange(len(y)), 4)
    for at in (seed % 4, None, 0):
        agents = list(sim.agents.values())
        goal = 4 + sum(agent.counters.updates for agent in agents)
        while sum(agent.counters.updates for agent in agents) <= goal:
            sim.step()
        assert sim.coordinator.verdict is None
        if at is None:
            sim.start_coordinator()
        else:
            restart(sim, f"agent-{at}", X[parts[at]], y[parts[at]], with_state=bool(seed % 2))
    report = run_until(sim)
    assert report.status == "converged"
    assert report.objective == pytest.approx(pooled_classifier(X, y)[1], abs=1e-8)
    assert len({site.key for _, site in masks_drawn}) == 4 + 2
    # A mask is drawn once by each of its pair: one adds it, and the other subtracts it.
    assert len(set(masks_drawn)) == len(masks_drawn)
    assert max(Counter(seed for seed, _ in masks_drawn).values()) == 2


@pytest.mark.slow
@pytest.mark.forked_programs
@pytest.mark.filterwarnings("ignore::anylag.DataWarning")
@pytest.mark.parametrize("name", ["heart", "lung"])
def test_sites_too_small_for_the_default_policy_give_the_published_table(data, cluster, name):
    files = sorted((data / "sites/heart").iterdir()) if name == "heart" else []
    for site, part in pd.read_csv(data / "sites/lung.csv").groupby("inst") if not files else ():
        files.append(cluster.folder / f"{site:g}.csv")
        part.to_csv(files[-1], index=False)
    names = [f"site{at}" for at in range(len(files))]
    folder = StudyFolder.create(cluster.folder / "study", names, cluster.address)
    for site, file in zip(names, files, strict=True):
        cluster.site(site, "--data", file)
    options = {"missing": "drop", "lost_after": 60} | (HEART if name == "heart" else LUNG)
    with anylag.Study(folder.path) as consortium:
        with pytest.raises(anylag.InputError, match=r"refused, by its rule m.*--secure-sums"):
            consortium.fit(**options)
        masked = consortium.fit(secure_sums=True, **options)
    assert_same_table(masked, anylag.solve(files, transport="sim", **options))
    if name == "heart":
        assert (len(files), masked.inference.rows) == (4, 740)
        assert masked.inference.deviance == pytest.approx(636.86913, abs=5e-6)
    else:
        assert len(files) == 18
        assert column(masked, "estimate") == pytest.approx([0.011311, 0.571161], abs=5e-7)
    at_a_site = read_result(cluster.folder / "site0/fits/0002")
    assert at_a_site["inference"] == read_result(folder.folder_of(2))["inference"]
