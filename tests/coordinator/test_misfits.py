"""A site whose columns do not match is told so, and the others wait for it."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from oracles import pooled_classifier
from patients import optimum, patients
from processes import read_result
from simulated import run_until, updating

from anylag.agent.source import Rows
from anylag.launch.simulator import Simulation
from anylag.launch.task import Task, make_spec
from anylag.shards import table_from_arrays

pytestmark = pytest.mark.forked_programs

FRAME = patients(120)
PARTS = {f"agent-{n}": FRAME[30 * n : 30 * n + 30] for n in range(4)}


def rows(frame):
    return Rows(table_from_arrays(frame))


def sites(frames, **options):
    spec = dataclasses.replace(make_spec(options, len(frames)), restartable=True)
    return Simulation(Task(spec, {name: rows(frame) for name, frame in frames.items()}))


def ended(sim):
    return {name: agent.ending for name, agent in sim.agents.items() if agent.ending}


def test_each_misfit_is_told_at_once_and_the_run_goes_on_when_they_return():
    odd = {
        "agent-0": PARTS["agent-0"].drop(columns="age"),
        "agent-2": PARTS["agent-2"].assign(city=7),
    }
    sim = sites(PARTS | odd, max_seconds=5)
    assert run_until(sim, lambda: sim.now > 60) is None
    told = ended(sim)
    assert told.keys() == odd.keys() and all(ending.bad_input for ending in told.values())
    assert "'age', which agent agent-0 lacks" in told["agent-0"].message
    assert "'city' holds numbers at agent agent-2" in told["agent-2"].message
    assert sim.coordinator.progress().status == "waiting"
    for name in odd:
        sim.start_agent(name, rows(PARTS[name]))
    assert run_until(sim).objective == pytest.approx(optimum(FRAME), abs=1e-8)


@pytest.mark.parametrize("on_loss", ["wait", "drop"])
def test_a_site_that_returns_with_other_columns_cannot_end_the_run(on_loss):
    two = {"agent-0": FRAME[:60], "agent-1": FRAME[60:]}
    sim = sites(two, on_loss=on_loss, delay=1.0)
    run_until(sim, updating(sim))
    sim.start_agent("agent-0", rows(FRAME[:60].rename(columns={"age": "years"})), with_state=True)
    assert run_until(sim, lambda: ended(sim)) is None and list(ended(sim)) == ["agent-0"]
    if on_loss == "wait":
        sim.start_agent("agent-0", rows(FRAME[:60]), with_state=True)
    report, kept = run_until(sim), FRAME if on_loss == "wait" else FRAME[60:]
    assert report.objective == pytest.approx(optimum(kept), abs=1e-8)
    assert len(report.missing_agents) == (on_loss == "drop")


def test_with_real_processes_and_a_format_for_each_site(cluster):
    a, b, c = FRAME[:40], FRAME[40:80], FRAME[80:]
    a.to_csv(cluster.folder / "a.csv")
    b.rename(columns=str.upper).to_excel(book := cluster.folder / "b.xlsx", index=False)
    c.drop(columns="score").to_parquet(parquet := cluster.folder / "c.parquet")
    coordinator = cluster.coordinator("--agents", 3)
    odd = cluster.agent("c", "--data", parquet)
    others = [cluster.agent("a"), cluster.agent("b", "--data", book)]
    assert odd.exit_code() == 2 and "which agent c lacks" in odd.output
    coordinator.says("c must mend its data")
    c.to_parquet(parquet)
    programs = [coordinator, *others, cluster.agent("c", "--data", parquet)]
    assert [program.exit_code() for program in programs] == [0] * 4
    result = read_result(cluster.out)
    assert result["objective"] == pytest.approx(optimum(FRAME), abs=1e-8)
    assert any(
        note.startswith("a: a.csv: the first column has no name") for note in result["notes"]
    )
    assert str(cluster.folder) not in str(result["notes"])
    assert all("'AGE' counts as 'age'" in program.output for program in programs)
    own = [" ".join(read_result(cluster.folder / name)["notes"]) for name in "ab"]
    assert ["row names" in notes for notes in own] == [True, False] and "'AGE'" in own[1]


def fit_as_separate_agents(cluster, files, *options):
    programs = [cluster.coordinator("--agents", len(files), "--missing", "drop", *options)]
    programs += [cluster.agent(f"site-{n}", "--data", file) for n, file in enumerate(files)]
    assert [program.exit_code() for program in programs] == [0] * len(programs)
    return read_result(cluster.out)


def test_the_four_heart_hospitals_give_the_published_deviance(cluster, data):
    files = sorted((data / "sites/heart").iterdir())
    options = "--ignore", "11,12,13", "--positive", "1,2,3,4", "--l2", 0
    result = fit_as_separate_agents(cluster, files, *options)
    assert sum(agent["rows"] for agent in result["agents"]) == 740
    assert 2 * 740 * result["objective"] == pytest.approx(636.86913, abs=2e-5)
    assert result["coef"][1] == pytest.approx(1.320526, abs=1e-4)


def test_the_three_cnsim_sites_give_the_pooled_answer(cluster, data):
    files = sorted((data / "sites/cnsim").iterdir())
    result = fit_as_separate_agents(cluster, files, "--label", "DIS_DIAB")
    pooled = pd.concat(
        pd.read_csv(file, index_col=0).rename(columns=str.strip) for file in files
    ).dropna()
    y = pooled.pop("DIS_DIAB")
    model, best = pooled_classifier(pooled.to_numpy(), y)
    assert result["features"] == list(pooled) and result["objective"] == pytest.approx(
        best, abs=1e-8
    )
    np.testing.assert_allclose(result["coef"], model.coef_[0], atol=1e-3)
