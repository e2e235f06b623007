"""Cox's model keeps a category with many levels sparse, and its answers stay R's."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from r import ask_r, save_for_r
from scipy import sparse
from simulated import guarded_fit
from studies import assert_agrees, column, fit

import anylag
from anylag.models.cox import cost, hazard
from anylag.shards.disclosure import leverage
from anylag.shards.disclosure.policy import Policy
from anylag.shards.encoding import entries


def patients(rows, levels, sites=3):
    """With a timestamp, times without ties in `y`, and those rounded to ten values in `visit`."""
    rng = np.random.default_rng(rows)
    x, level = rng.normal(size=rows), rng.permutation(rows) % levels
    table = pd.DataFrame({"x": x, "g": [f"g{at:04}" for at in level]})
    times = rng.exponential(np.exp(-0.4 * x - rng.normal(0, 0.3, levels)[level]))
    ranks = times.argsort().argsort() + 1
    return table.assign(
        y=ranks / 8,
        visit=np.ceil(10 * ranks / rows),
        died=1 * (rng.random(rows) < 0.8),
        stamp=1.7e9 + rng.integers(1000, size=rows),
        ward=rng.choice([*"pqr"], rows),
        w=rng.uniform(0.5, 2, rows),
        shift=rng.normal(0, 0.3, rows),
        site=rng.integers(sites, size=rows),
    )


def limit_slabs(monkeypatch, cells):
    for module, name in (hazard, "SLAB_CELLS"), (cost, "SLAB_CELLS"), (leverage, "_SLAB_CELLS"):
        monkeypatch.setattr(module, name, cells)


def store(monkeypatch, *, dense):
    monkeypatch.setattr(entries, "_DENSE_WIDTH", 10_000 * dense)
    monkeypatch.setattr(entries, "_DENSE_EXPANSION", 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Errors clustered by 3 sites are rough")
def test_sparse_fits_are_those_of_r(tmp_path, monkeypatch):
    limit_slabs(monkeypatch, 4000)
    table = patients(2000, 50)
    cases = [
        ("y", "efron", "site", "model"),
        ("y", "breslow", "site", "robust"),
        ("visit", "efron", "site", "robust"),
        ("visit", "breslow", "site", "site"),
        ("visit", "efron", "shared", "robust"),
        ("visit", "breslow", "shared", "model"),
    ]
    variances = {"model": "robust = FALSE", "robust": "robust = TRUE", "site": "cluster = site"}
    calls = [
        f"f <- coxph(Surv({time}, died) ~ x + I(stamp - 1.7e9) + g + offset(shift) + "
        f"strata(ward{', site' if baseline == 'site' else ''}), d, weights = w, ties = '{ties}', "
        f"{variances[errors]}, eps = 1e-11); list(unname(coef(f)), unname(sqrt(diag(vcov(f)))))"
        for time, ties, baseline, errors in cases
    ]
    save_for_r(table, tmp_path / "d.csv")
    answers = ask_r(tmp_path, calls, "library(survival); d <- read.csv('d.csv')")
    for (time, ties, baseline, errors), theirs in zip(cases, answers, strict=True):
        options = {"ties": ties, "baseline": baseline, "errors": errors, "strata": "ward"}
        formula = f"{time} ~ x + stamp + g"
        result = fit(table, "cox", formula, weights="w", offset="shift", **options)
        assert_agrees(result, *np.array(theirs))


@pytest.mark.parametrize("baseline", ["site", "shared"])
def test_sparse_rows_cross_validate_as_dense_ones(baseline, monkeypatch):
    limit_slabs(monkeypatch, 200)
    table, results = patients(300, 12), []
    options = {"cv": 3, "l2": [0.1, 0.01], "baseline": baseline, "strata": "ward"}
    for dense in True, False:
        store(monkeypatch, dense=dense)
        results.append(fit(table, "cox", "y ~ x + stamp + g", **options))
    assert_allclose(results[0].coef, results[1].coef, atol=1e-7)
    assert_allclose(*(result.cross_validation.mean for result in results), rtol=1e-7)


@pytest.mark.parametrize("baseline", ["site", "shared"])
def test_sparse_columns_that_are_constant_in_each_stratum_are_aliased(baseline, monkeypatch):
    store(monkeypatch, dense=False)
    table = patients(400, 12).assign(died=lambda t: t.died * (t.site != 1))
    table["rare"] = 0.1 * (table.ward == "p")
    table["opened"] = 1.7e9 + table.ward.map({"p": 0.1, "q": 0.7, "r": 86400.3})
    options = {"baseline": baseline, "strata": "ward", "errors": "robust"}
    with pytest.warns(anylag.FitWarning, match="rare.*opened"):
        result = fit(table, "cox", "visit ~ x + g + rare + opened", **options)
    plain = fit(table, "cox", "visit ~ x + g", **options)
    for name in "estimate", "std_error":
        assert_allclose(column(result, name), [*column(plain, name), np.nan, np.nan], rtol=1e-6)


@pytest.mark.parametrize("storage", [np.array, sparse.csr_array])
def test_leverages_are_those_of_a_design_with_a_column_for_each_stratum(storage, monkeypatch):
    limit_slabs(monkeypatch, 500)
    table = patients(200, 10)
    strata, weights = table.site.to_numpy(), table.w.to_numpy()
    X = np.column_stack([table.x, pd.get_dummies(table.g), 0.1 * strata])
    whitened = np.column_stack([X, np.eye(3)[strata]]) * np.sqrt(weights)[:, None]
    shares = weights / np.bincount(strata, weights)[strata]
    expected = ((whitened @ np.linalg.pinv(whitened, 1e-10)).diagonal() - shares) / (1 - shares)
    design = leverage.WeightedDesign(*leverage.standardised(storage(X)), weights, strata)
    assert_allclose(leverage.own_leverages(design), expected, atol=1e-9)


@pytest.mark.slow
def test_no_array_of_rows_by_features_exists_whole(monkeypatch):
    """Half of the rows have a time each, and the others share one."""
    limit_slabs(monkeypatch, 1 << 15)
    table = patients(20_000, 200).assign(y=lambda t: t.y.clip(upper=t.y.median()))
    options = {"loss": "cox", "event": "died", "strata": "ward", "errors": "robust"}
    options["policy"] = Policy(min_count=5, min_sites=1)
    guarded_fit([table[:2000]], formula="y ~ x", **options)  # imports take memory too
    tracemalloc.start()
    try:
        result = guarded_fit([table], formula="y ~ x + g", **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.status == "converged" and peak < 0.6 * len(table) * 200 * 8
