"""Files as each version wrote them: a stopped run of two agents. Its keys guard nothing."""

import contextlib
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from coupled_problems import generators
from oracles import pooled_classifier
from processes import read_result
from recorded import bowls, gradients, rounds
from scipy.special import expit
from sklearn.preprocessing import StandardScaler

import anylag
from anylag.agent.core import Agent
from anylag.agent.served import ServedCohorts
from anylag.agent.setup import SavedPlan
from anylag.agent.source import Rows, source_of
from anylag.agent.storage import SavedIterate, StateFolder
from anylag.coordinator.study.attendance import Attendance, Roll
from anylag.coordinator.study.folder import StudyFolder
from anylag.optim.methods import METHODS
from anylag.optim.sums import Query
from anylag.protocol.invitation import read_admission
from anylag.protocol.messages import Hello
from anylag.protocol.node import Lane
from anylag.protocol.sockets import session_of
from anylag.shards import read_table, table_from_arrays

pytestmark = pytest.mark.forked_programs

STORED = Path(__file__).parent.parent / "stored" / "v1"
FRAME = pd.concat([pd.read_csv(STORED / f"{name}.csv") for name in "ab"])
ROWS = pd.get_dummies(FRAME.drop(columns="sold")).to_numpy(float)
each_version = pytest.mark.parametrize(("version", "method"), [("v1", "relay"), ("v2", "newton")])


@pytest.mark.parametrize("folder", ["run", "a", "b"])
@each_version
def test_a_stored_model_opens_and_predicts(folder, version, method):
    path = STORED.with_name(version) / folder
    result, stored = anylag.load(path), read_result(path)
    assert result.method == method
    assert result.status == "stopped" and result.classes == ["no", "yes"]
    assert result.features == ["size", "town=Bern", "town=Oslo", "town=Rome"]
    expected = expit(ROWS @ stored["coef"] + stored["intercept"])
    np.testing.assert_allclose(result.predict_proba(FRAME)[:, 1], expected)
    assert bool(result.trace) == (folder == "run")


@each_version
def test_a_stored_plan_resumes_without_a_coordinator(tmp_path, version, method):
    shutil.copytree(STORED.with_name(version), tmp_path, dirs_exist_ok=True)
    with contextlib.closing(StateFolder(tmp_path / "a", print)) as state:
        plan, iterate = state.load(SavedPlan), state.load(SavedIterate)
    agent = Agent(Hello("a", "", "", "", 1), Rows(read_table(STORED / "a.csv")), METHODS, 0.0)
    agent.resume(plan, iterate.x, 60.0, 0.0)
    agent.complete(Lane.COST, agent.take_job(Lane.COST, 0.0).run(), 0.0)
    assert agent.saved_plan.describe.method == method and list(agent.iteration.links) == ["b"]
    np.testing.assert_array_equal(agent.iteration.x, iterate.x)


@pytest.mark.slow
@each_version
def test_a_stored_run_resumes_with_its_token_options_and_states(cluster, version, method):
    stored = STORED.with_name(version)
    for name in "ab":
        shutil.copy(STORED / f"{name}.csv", cluster.folder)
    shutil.copytree(stored, cluster.folder, dirs_exist_ok=True)
    state = StateFolder(cluster.folder / "a", print)
    assert state.load(SavedPlan).define.problem.l2 == 0.01
    state.forget(SavedPlan)  # it holds an address that is not this test's
    state.close()
    programs = cluster.coordinator(), cluster.agent("a"), cluster.agent("b")
    assert [program.exit_code() for program in programs] == [0] * 3
    assert all("Resuming" in program.output for program in programs)
    assert cluster.token.read_text() == (stored / "run/join.token").read_text()
    assert read_result(cluster.out)["method"] == method
    optimum = pooled_classifier(StandardScaler().fit_transform(ROWS), FRAME["sold"], 0.01)[1]
    assert read_result(cluster.out)["objective"] == pytest.approx(optimum, abs=1e-8)


@pytest.mark.parametrize(
    ("change", "words"), [({"format": 3}, "Upgrade"), ({"coef": [1]}, "damaged")]
)
def test_a_newer_or_damaged_result_is_refused_clearly(tmp_path, change, words):
    (tmp_path / "result.json").write_text(json.dumps(read_result(STORED / "run") | change))
    with pytest.raises(anylag.InputError, match=words):
        anylag.load(tmp_path)


def test_a_stored_model_keeps_its_spellings_and_its_classes_as_they_were_given():
    folder = STORED.with_name("spellings")
    result, stored = anylag.load(folder), read_result(folder)
    assert result.classes == ["01", "02"] and result.features[1:] == ["ill=no", "ill=yes"]
    with pytest.warns(anylag.DataWarning, match="'Y' counts as 'yes'"):
        chances = result.predict_proba(pd.DataFrame({"x": [2.0], "ill": ["Y"]}))
    assert chances[0, 1] == pytest.approx(
        expit(np.dot([2, 0, 1], stored["coef"]) + stored["intercept"])
    )


def test_a_stored_study_knows_its_invitation_and_its_fits():
    folder = StudyFolder(STORED.with_name("study1"))
    invitation, attendance = (
        read_admission(folder.invitation_of("a")),
        Attendance(folder.read(), Roll(), 0.0),
    )
    assert (invitation.study, str(invitation.address)) == ("study1", "tcp://127.0.0.1:7000")
    assert invitation.token.coordinator == folder.keys.public
    assert attendance.name_of(session_of(b"1", invitation.token.admission.public.hex())) == "a"
    assert list(folder.read().revoked.values()) == ["b"] and folder.next_fit() == 2


def test_a_stored_run_of_subproblems_opens_and_its_agent_resumes_on_its_links_state(tmp_path):
    shutil.copytree(STORED.with_name("v3"), tmp_path, dirs_exist_ok=True)
    run, kept = anylag.load(tmp_path / "run"), anylag.load(tmp_path / "a")
    assert run.method == "admm" and not run.local and kept.prices == run.prices
    assert kept.local["a"]["p"] == pytest.approx(10, rel=1e-3)
    with contextlib.closing(StateFolder(tmp_path / "a", print)) as state:
        plan, iterate = state.load(SavedPlan), state.load(SavedIterate)
    agent = Agent(Hello("a", "", "", "", 1), source_of(generators(2, 30)[0], "a"), METHODS, 0.0)
    agent.restore(iterate.x, iterate.memory, iterate.updates)
    agent.resume(plan, iterate.x, 60.0, 0.0)
    for _ in ("the plan", "an update"):
        agent.complete(Lane.COST, agent.take_job(Lane.COST, 0.0).run(), 0.0)
    assert agent.iteration.x == pytest.approx([21], rel=1e-3)


@pytest.mark.parametrize("model", ["balanced", "cox", "huber"])
def test_an_older_plan_has_the_cost_of_todays_and_neither_resumes_on_other_rows(tmp_path, model):
    rows, sums = pd.read_csv(STORED.with_name("plans3") / model / "rows.csv")[::2], []

    def resumed(plan, rows):
        agent = Agent(Hello("agent-0", "", "", "", 1), Rows(table_from_arrays(rows)), METHODS, 0.0)
        return agent._setup.resume(plan, np.zeros(plan.define.problem.dimension))

    for version in ("plans3", "plans4"):
        shutil.copytree(STORED.with_name(version) / model, tmp_path / version)
        with contextlib.closing(StateFolder(tmp_path / version, pytest.fail)) as state:
            plan = state.load(SavedPlan)
        query = Query(np.full(plan.define.problem.dimension, 0.1))
        sums.append(resumed(plan, rows).side.local.cost.answer(query))
        assert resumed(plan, rows[1:]) is None
    assert resumed(plan, rows.assign(age=rows.age + 1)) is None
    assert sums[0].arrays.keys() == sums[1].arrays.keys()
    for name, values in sums[0].arrays.items():
        np.testing.assert_allclose(values, sums[1].arrays[name], rtol=1e-12)


LIVE_ROWS = np.array([[0.0], [1.0]]), np.array([1.0, 3.0])


def test_a_stored_agent_of_a_live_run_resumes_with_no_coordinator(tmp_path):
    shutil.copytree(STORED.with_name("live1"), tmp_path, dirs_exist_ok=True)
    with contextlib.closing(StateFolder(tmp_path / "a", print)) as state:
        plan, iterate = state.load(SavedPlan), state.load(SavedIterate)
    agent = Agent(Hello("a", "", "", "", 1), Rows(table_from_arrays(*LIVE_ROWS)), METHODS, 0.0)
    agent.restore(iterate.x, iterate.memory, iterate.updates)
    agent.resume(plan, iterate.x, iterate.seconds_left, 0.0)
    for _ in ("the plan", "an update"):
        agent.complete(Lane.COST, agent.take_job(Lane.COST, 0.0).run(), 0.0)
    saved = json.loads((tmp_path / "a/estimate.json").read_text())
    np.testing.assert_allclose([agent.estimate.x, saved["x"]], [[3, 2]] * 2, rtol=1e-3)
    assert list(agent.estimate.neighbours) == saved["neighbours"] == ["b"]


async def test_a_stored_live_run_takes_a_newcomer_on_its_stored_definition(tmp_path):
    shutil.copytree(STORED.with_name("live1") / "run", tmp_path, dirs_exist_ok=True)
    definition = (tmp_path / "definition.json").read_bytes()
    async with anylag.Coordinator(out=tmp_path, lost_after=1) as coordinator:
        access = {"coordinator": coordinator.address, "token_file": coordinator.token_file}
        async with anylag.Agent("c", LIVE_ROWS, **access) as agent:
            assert (await agent.settled()).x == pytest.approx([2, 1], rel=1e-3)
    assert (tmp_path / "definition.json").read_bytes() == definition


def test_a_stored_history_opens_with_the_iterates_of_its_run():
    result, costs, x = anylag.load(STORED.with_name("history1")), bowls(2, size=2), np.zeros((2, 2))
    assert len(rounds(result)) == 4
    for iterates in rounds(result):
        np.testing.assert_allclose(iterates, x)
        x = x.mean(axis=0) - 0.1 * gradients(costs, x)
    assert result.history[-1][2:5] == (3, 3, 48)


def test_stored_analyses_open_and_a_site_still_knows_their_cohort():
    folder = STORED.with_name("analyses1")
    everyone = pd.read_csv(folder / "rows.csv")
    cohort = everyone.query("age >= 50")
    table, curves, fit, valid = (
        anylag.load(folder / name) for name in ("table", "survival", "fit", "evaluate")
    )
    assert table[2].mean == pytest.approx(cohort.age.mean() / 10)
    assert sum(record.at_risk for record in curves) == (cohort.days >= 100).sum()
    errors = fit.predict_proba(cohort)[:, 1] - cohort.died
    assert valid.brier == pytest.approx((errors**2).mean())
    for found in (table, curves, fit, valid):
        assert found.flow[-1].rows == len(cohort) and "age &gt;= 50" in found.summary().as_html()
    served = ServedCohorts(folder / "site").sets_in(read_table(folder / "rows.csv"), "")
    assert {each.rows.bit_count() for each in served.values()} >= {len(cohort)}
