"""Agents that leave, come back changed or come back out of date, and models that need rescue."""

import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from oracles import classes_problem, pooled_classifier
from processes import ENVIRONMENT, command, read_result
from simulated import restart, run_until, simulation, updating

from anylag.agent.source import Rows
from anylag.protocol.node import COORDINATOR
from anylag.runs.model import Model
from anylag.shards import Selection, select, table_from_arrays

pytestmark = [pytest.mark.slow, pytest.mark.forked_programs]

X, Y = classes_problem()


@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize("method", ["newton", "relay", "admm"])
def test_with_no_coordinator_an_agent_on_an_older_plan_gets_back_in_step(method, sync):
    sim = simulation(
        X, Y, method=method, sync=sync, delay=0.02, lost_after=1, max_seconds=15, l2=0.01
    )
    run_until(sim, updating(sim))
    first = sim.agents["agent-2"].iteration.plan.serial
    sim.coordinator.roster.needs_plan = True
    run_until(sim, lambda: all(a.iteration.plan.serial > first for a in sim.agents.values()))
    sim.kill(COORDINATOR)
    restart(sim, "agent-2", X[120:180], Y[120:180], with_state=True)
    while not sim.idle:
        sim.step()
    assert sim.agents["agent-2"].iteration.plan.serial == first
    for agent in sim.agents.values():
        model = Model.at(agent.saved_plan.define.problem, agent.iteration.x)
        np.testing.assert_allclose(model.coef, pooled_classifier(X, Y, 0.01)[0].coef_[0], atol=1e-3)


@pytest.mark.parametrize(
    ("rows", "labels", "note"),
    [
        (X[:60], Y[:60], None),
        (X[:50], Y[:50], "agent-0 came back with 50 rows, and had 60."),
        (X[:60], -Y[:60], "agent-0 came back with other rows, as many as before."),
    ],
    ids=["the same", "fewer", "other labels"],
)
def test_an_agent_that_returns_with_other_rows_gets_a_note(rows, labels, note):
    sim = simulation(X, Y, restartable=True, delay=0.05)
    run_until(sim, updating(sim))
    restart(sim, "agent-0", rows, labels)
    notes = [line for line in run_until(sim).notes if "came back" in line]
    assert [line[: len(note or "")] for line in notes] == [note] * bool(note)


def test_an_agent_that_is_restarted_cleanly_is_not_dropped_sooner_than_one_that_crashed():
    sim = simulation(X, Y, restartable=True, delay=0.05, on_loss="drop")
    run_until(sim, updating(sim))
    sim.agents["agent-2"].stop("It was stopped.")
    sim.at(sim.now + 5, lambda: restart(sim, "agent-2", X[120:180], Y[120:180], with_state=True))
    report = run_until(sim)
    assert report.objective == pytest.approx(pooled_classifier(X, Y)[1], abs=1e-8)


def test_an_agent_that_restarts_just_after_the_verdict_gets_the_model():
    sim = simulation(X, Y, restartable=True, delay=0.05)
    run_until(sim, lambda: sim.coordinator.verdict)
    shard = select(table_from_arrays(X[120:180], Y[120:180]), Selection())
    sim.start_agent("agent-2", Rows(shard), with_state=True)
    assert not run_until(sim).notes and sim.agents["agent-2"].ending.has_run_model


def test_an_agent_that_did_its_part_while_it_seemed_lost_gets_the_model():
    sim = simulation(X, Y, delay=0.3, lost_after=2)
    run_until(sim, updating(sim))
    coordinator = sim.coordinator
    sim.reaches = lambda *ends: {*ends} != {COORDINATOR, "agent-2"}
    run_until(sim, lambda: coordinator.verdict)
    assert coordinator.roster.members["agent-2"].lost
    sim.at(sim.now + 1, lambda: setattr(sim, "reaches", lambda *_: True))
    assert run_until(sim).status == "converged" and sim.agents["agent-2"].ending.has_run_model


@pytest.mark.parametrize("ending", ["kill", "terminate"])
def test_a_coordinator_that_ends_while_it_awaits_a_confirmation_has_its_result(
    cluster, sites, ending
):
    options = "--agents", 2, "--delay", 0.1, "--lost-after", 600, "--on-sigterm", "leave"
    coordinator, told = cluster.coordinator(*options), cluster.agent("a")
    deaf = "from anylag.agent import core; core.finished = lambda *_: __import__('os')._exit(9)"
    program = f"{deaf}; from anylag.cli.main import main; main()"
    cluster.agent("d", prefix=(sys.executable, "-c"), program=program)
    assert told.exit_code() == 0 and coordinator.poll() is None
    getattr(coordinator, ending)()
    assert coordinator.exit_code() == (0 if ending == "terminate" else -signal.SIGKILL)
    result = read_result(cluster.out)
    assert result["status"] == "converged" and "d." in result["notes"][-1]
    assert result["coef"] == read_result(cluster.folder / "a")["coef"]


def test_an_agent_that_is_stopped_says_so_and_its_name_is_free_at_once(cluster, sites):
    coordinator = cluster.coordinator("--agents", 2, "--delay", 0.2, "--lost-after", 600)
    leaver, _ = cluster.agent("a"), cluster.agent("d")
    cluster.saved("a")
    leaver.terminate()
    assert leaver.exit_code() == 3
    coordinator.says("a is lost: it was stopped on its own host")
    assert cluster.agent("a").exit_code() == coordinator.exit_code() == 0


def test_an_agent_whose_disk_is_full_at_the_end_saves_its_model_elsewhere(cluster, sites):
    """Its state folder is a small file system of its own, which is then filled."""
    if not shutil.which("unshare") or subprocess.run(["unshare", "-m", "true"]).returncode:
        pytest.skip("this needs a mount namespace")
    coordinator = cluster.coordinator("--agents", 2)
    (state := cluster.folder / "a").mkdir()
    fill = f'mount -t tmpfs -o size=4k none {state} && echo full > {state}/filler && exec "$@"'
    prefix, spare = ("unshare", "-m", "sh", "-c", fill, "sh"), {"TMPDIR": str(cluster.folder)}
    agent, _ = cluster.agent("a", prefix=prefix, env=ENVIRONMENT | spare), cluster.agent("d")
    assert coordinator.exit_code() == 0 and agent.exit_code() == 1
    rescued = re.search(r"No space left on device\. It is in (\S+) instead", agent.output)[1]
    assert read_result(Path(rescued))["coef"] == read_result(cluster.out)["coef"]


@pytest.mark.parametrize("method", ["relay", "dgd"])
def test_a_run_with_no_update_saves_no_model(cluster, sites, method):
    options = "--agents", 2, "--method", method, "--message-loss", 0.999999, "--max-seconds", 1
    programs = cluster.coordinator(*options), cluster.agent("a"), cluster.agent("d")
    assert [program.exit_code() for program in programs] == [3] * 3
    for folder in (cluster.out, cluster.folder / "a"):
        assert read_result(folder)["coef"] is None
    done = command("predict", cluster.folder / "a", cluster.folder / "d.csv")
    assert done.returncode == 2 and "no model" in done.stderr and not done.stdout
