"""A model and a statistic, added as docs/extending.md shows, and what the seams keep apart."""

import ast
import json
import re
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from consortium import ward
from numpy.testing import assert_allclose
from studies import column

import anylag
from anylag.analyses import prepare
from anylag.models import FAMILIES
from anylag.protocol.codec import decode, encode
from anylag.protocol.messages import Tally
from anylag.stats import STATISTICS

ROOT = Path(__file__).parents[2]
FRAMES = {site: ward(site) for site in "abc"}
ALL_ROWS = pd.concat(FRAMES.values())
each_way = pytest.mark.parametrize("secure", [False, True])


@pytest.fixture
def page(monkeypatch):
    """The page's code as one module, with its lines for the two tables."""
    text, module = (ROOT / "docs/extending.md").read_text(), types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, vars(module))
    monkeypatch.setitem(FAMILIES, "geometric", "page:Geometric")
    monkeypatch.setitem(STATISTICS, "class means", "page:ClassMeans")
    return module


@pytest.fixture
def found(page, monkeypatch):
    """What the page's analysis gives, as part of each set-up."""
    found = []

    def with_class_means(fitted, *arguments, **keywords):
        learned = yield from prepare.learn_features(fitted, *arguments, **keywords)
        found.append((yield from page.class_means(learned[0].space)))
        return learned

    monkeypatch.setattr("anylag.coordinator.planner.learn_features", with_class_means)
    return found


@each_way
def test_the_pages_model_fits_stores_and_predicts(page, secure, tmp_path):
    options = {"formula": "visits ~ bmi + sex", "loss": "geometric", "secure_sums": secure}
    result = anylag.Study.local(FRAMES).fit(out=tmp_path / "run", **options)
    expected = smf.glm(
        options["formula"], ALL_ROWS, family=sm.families.NegativeBinomial(alpha=1)
    ).fit(tol=1e-13)
    assert_allclose(column(result, "estimate")[[0, 2, 1]], expected.params, rtol=1e-6)
    assert_allclose(column(result, "std_error")[[0, 2, 1]], expected.bse, rtol=1e-6)
    assert_allclose(anylag.load(tmp_path / "run").predict(ALL_ROWS), expected.predict(), rtol=1e-6)


@each_way
def test_the_pages_statistic_adds_up_and_is_logged(found, page, secure, tmp_path):
    study = anylag.Study.local(FRAMES, folder=tmp_path / "study")
    study.fit(formula="diagnosis ~ age + bmi", secure_sums=secure)
    assert_allclose(found[0], ALL_ROWS.groupby("diagnosis")[["age", "bmi"]].mean(), rtol=1e-13)
    log = list(map(json.loads, (tmp_path / "study/sites/b/audit.jsonl").read_text().splitlines()))
    at = max(
        at for at, entry in enumerate(log) if page.ClassMeans.words in entry.get("request", "")
    )
    assert log[at + 1]["values"] == (
        {"masked": 9} if secure else {"class rows": 3, "class sums": 6}
    )


@each_way
def test_the_policy_judges_the_counts_that_a_statistic_declares(found, page, secure, monkeypatch):
    def one_rare_cell(self, site):
        return {
            "cells": page.Counts(np.array([float(site.name == "b")]), lambda _: "It has a cell")
        }

    monkeypatch.setattr(page.ClassMeans, "counts", one_rare_cell)
    with pytest.raises(anylag.InputError, match=r"b refused.*It has a cell that too few rows hold"):
        anylag.Study.local(FRAMES).fit(formula="died ~ age", secure_sums=secure)
    assert not found


def test_a_statistic_that_is_not_listed_is_refused_and_cannot_be_read(found, page, monkeypatch):
    result = anylag.Study.local(FRAMES).fit(formula="died ~ age")
    frame = encode(Tally(statistics=(page.ClassMeans(result._model.space),)))
    assert type(decode(frame).statistics[0]) is page.ClassMeans
    monkeypatch.delitem(STATISTICS, "class means")
    with pytest.raises(anylag.InputError, match=r"refused.*The statistic ClassMeans is not one"):
        anylag.Study.local(FRAMES).fit(formula="died ~ age")
    with pytest.raises(ValueError, match="expected a known statistic"):
        decode(frame)


def test_no_code_outside_the_models_names_a_loss():
    """Advice to users may. The estimators have scikit-learn's default, and its predictions."""
    modules = {path.partition(":")[0] for path in FAMILIES.values()}
    folders = "agent analyses api cli common coordinator launch optim protocol runs shards stats"
    naming = set()
    for path in (path for folder in folders.split() for path in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            is_name = isinstance(node, ast.Constant) and node.value in FAMILIES
            if is_name or (isinstance(node, ast.ImportFrom) and node.module in modules):
                naming.add(str(path.relative_to(ROOT)))
    assert naming == {"api/estimators.py"}
