"""Files as version 1 wrote them: a run of two agents that was stopped. Its keys guard nothing."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import pooled_classifier
from processes import read_result
from scipy.special import expit
from sklearn.preprocessing import StandardScaler

import anylag
from anylag.agent.setup import SavedPlan
from anylag.agent.storage import StateFolder

STORED = Path(__file__).parent / "stored" / "v1"
FRAME = pd.concat([pd.read_csv(STORED / f"{name}.csv") for name in "ab"])
ROWS = pd.get_dummies(FRAME.drop(columns="sold")).to_numpy(float)


@pytest.mark.parametrize("folder", ["run", "a", "b"])
def test_a_stored_model_opens_and_predicts(folder):
    result, stored = anylag.load(STORED / folder), read_result(STORED / folder)
    assert result.status == "stopped" and result.classes == ["no", "yes"]
    assert result.features == ["size", "town=Bern", "town=Oslo", "town=Rome"]
    expected = expit(ROWS @ stored["coef"] + stored["intercept"])
    np.testing.assert_allclose(result.predict_proba(FRAME)[:, 1], expected)
    assert bool(result.trace) == (folder == "run")


def test_a_stored_run_resumes_with_its_token_options_and_states(cluster):
    shutil.copytree(STORED, cluster.folder, dirs_exist_ok=True)
    state = StateFolder(cluster.folder / "a", print)
    assert state.load(SavedPlan).define.problem.l2 == 0.01
    state.forget(SavedPlan)  # it holds an address that is not this test's
    state.close()
    programs = cluster.coordinator(), cluster.agent("a"), cluster.agent("b")
    assert [program.exit_code() for program in programs] == [0] * 3
    assert all("Resuming" in program.output for program in programs)
    assert cluster.token.read_text() == (STORED / "run/join.token").read_text()
    optimum = pooled_classifier(StandardScaler().fit_transform(ROWS), FRAME["sold"], 0.01)[1]
    assert read_result(cluster.out)["objective"] == pytest.approx(optimum, abs=1e-8)


@pytest.mark.parametrize(
    ("change", "words"), [({"format": 2}, "Upgrade"), ({"coef": [1]}, "damaged")]
)
def test_a_newer_or_damaged_result_is_refused_clearly(tmp_path, change, words):
    (tmp_path / "result.json").write_text(json.dumps(read_result(STORED / "run") | change))
    with pytest.raises(anylag.InputError, match=words):
        anylag.load(tmp_path)
