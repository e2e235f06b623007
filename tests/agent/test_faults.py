"""One table of faults, on real processes. Agents a to d form a path, whose root is b."""

import resource
import shutil
from dataclasses import dataclass

import numpy as np
import pytest
from oracles import classes_problem, pooled_classifier
from processes import Cluster, command, free_port, read_result
from user_code import bowl, lowest_point

import anylag

pytestmark = [pytest.mark.slow, pytest.mark.forked_programs]

# The delay stretches the run to several seconds, so that a fault lands well before its end.
OPTIONS = "--agents", 4, "--topology", "path", "--lost-after", 2
METHODS = {"newton": ("--delay", 0.15), "relay": ("--method", "relay", "--delay", 0.06)}
both_exact_methods = pytest.mark.parametrize("method", METHODS)


@dataclass
class Run:
    cluster: Cluster
    coordinator: object
    agents: dict
    options: tuple

    @classmethod
    def start(cls, cluster, method, *options):
        options = *OPTIONS, *METHODS[method], *options
        coordinator = cluster.coordinator(*options)
        run = cls(cluster, coordinator, {n: cluster.agent(n) for n in "abcd"}, options)
        for name in run.agents:
            cluster.saved(name)
        return run

    def kill(self, name):
        self.agents[name].kill()
        self.agents[name].exit_code()

    def restart(self, name, *options):
        self.agents[name] = self.cluster.agent(name, *options)
        return self.agents[name]

    def awaits(self, name):
        progress = self.cluster.progress(lambda p: any(a.state == "lost" for a in p.agents))
        assert progress.status == "waiting" and progress.detail == f"Waiting for {name}."


def leaf_killed_and_restarted(run):
    run.kill("a")
    run.awaits("a")
    run.restart("a").says("Resuming from")


def inner_node_killed_and_restarted_at_once_at_a_new_address(run):
    run.kill("b")
    run.restart("b", "--bind", f"tcp://127.0.0.1:{free_port()}").says("Resuming from")


def root_killed_and_restarted_without_its_state(run):
    run.kill("b")
    shutil.rmtree(run.cluster.folder / "b")
    run.awaits("b")
    run.restart("b")


def agent_restarted_without_its_state(run):
    run.kill("c")
    shutil.rmtree(run.cluster.folder / "c")
    run.restart("c")


def agent_frozen_and_resumed(run):
    run.agents["b"].suspend()
    run.awaits("b")
    run.agents["b"].resume()


def coordinator_killed_and_restarted(run):
    run.coordinator.kill()
    run.agents["a"].says("The coordinator is silent")
    run.coordinator = run.cluster.coordinator()
    run.coordinator.says("Resuming the run")


def coordinator_frozen_and_resumed(run):
    run.coordinator.suspend()
    run.agents["a"].says("The coordinator is silent")
    run.coordinator.resume()


def every_process_killed_and_restarted(run):
    run.coordinator.kill()
    for name in run.agents:
        run.kill(name)
        run.restart(name)
    run.coordinator = run.cluster.coordinator(*run.options)


def torn_state_file(run):
    run.kill("d")
    state = run.cluster.folder / "d" / "iterate.bin"
    state.write_bytes(torn := state.read_bytes()[:40])
    run.restart("d").says("iterate.bin is damaged")
    assert state.with_suffix(".1.bin").read_bytes() == torn


def agents_disk_full_for_a_while(run):
    state, unlimited = run.cluster.folder / "a" / "iterate.bin", resource.RLIM_INFINITY
    run.agents["a"].rlimit(resource.RLIMIT_FSIZE, (16, unlimited))
    # Were c frozen before its first message, a would never have anything new to save.
    run.cluster.progress(lambda progress: any(a.name == "a" and a.updates for a in progress.agents))
    run.agents["c"].suspend()  # holds the run open
    run.agents["a"].says("Cannot save .* The last saved state is kept")
    kept = state.read_bytes()
    run.kill("a")
    assert len(kept) > 16 and state.read_bytes() == kept
    run.restart("a").says("Resuming from")
    run.agents["c"].resume()


def second_agent_with_a_name_in_use(run):
    run.agents["c"].suspend()  # holds the run open
    data = "--name", "a", "--data", run.cluster.folder / "b.csv"
    impostor = command("agent", "start", *run.cluster.access, *data)
    assert impostor.returncode == 2 and "A live agent already has the name a" in impostor.stderr
    run.agents["c"].resume()


def thirty_percent_of_messages_lost(run):
    assert run.cluster.progress(lambda progress: progress.objective).status == "running"


FAULTS = {
    leaf_killed_and_restarted: (),
    inner_node_killed_and_restarted_at_once_at_a_new_address: (),
    root_killed_and_restarted_without_its_state: (),
    agent_restarted_without_its_state: ("--sync",),
    agent_frozen_and_resumed: (),
    coordinator_killed_and_restarted: (),
    coordinator_frozen_and_resumed: (),
    every_process_killed_and_restarted: (),
    torn_state_file: (),
    agents_disk_full_for_a_while: (),
    second_agent_with_a_name_in_use: (),
    thirty_percent_of_messages_lost: ("--message-loss", 0.3),
}


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: fault.__name__)
@both_exact_methods
def test_the_run_ends_at_the_pooled_answer(cluster, sites, fault, method):
    run = Run.start(cluster, method, *FAULTS[fault])
    fault(run)
    assert [p.exit_code() for p in (run.coordinator, *run.agents.values())] == [0] * 5
    result = read_result(cluster.out)
    assert result["status"] == "converged" and not result["missing_agents"]
    assert result["objective"] == pytest.approx(pooled_classifier(*classes_problem())[1], abs=1e-8)
    assert all(read_result(cluster.folder / name)["coef"] == result["coef"] for name in "abcd")


def test_a_gradient_slower_than_the_liveness_timeout_is_not_taken_for_a_death(cluster):
    coordinator = cluster.coordinator("--agents", 2, "--lost-after", 1.5, "--on-loss", "drop")
    cluster.agent("a", "--cost", "user_code:bowl")
    cluster.agent("b", "--cost", "user_code:ponderous")
    assert coordinator.exit_code() == 0 and "lost" not in coordinator.output
    result = read_result(cluster.out)
    assert result["solve_seconds"] > 3
    np.testing.assert_allclose(result["coef"], lowest_point([bowl("a"), bowl("b")]), atol=1e-5)


@both_exact_methods
def test_a_dropped_agents_rows_are_reported_missing(cluster, sites, method):
    run = Run.start(cluster, method, "--on-loss", "drop")
    run.kill("b")
    assert run.coordinator.exit_code() == 0
    result, (X, y) = read_result(cluster.out), zip(*(sites[name] for name in "acd"), strict=True)
    assert "60 rows of b are missing" in result["message"]
    assert [agent["name"] for agent in result["missing_agents"]] == ["b"]
    optimum = pooled_classifier(np.vstack(X), np.concatenate(y))[1]
    assert result["objective"] == pytest.approx(optimum, abs=1e-8)


@both_exact_methods
def test_an_agent_that_never_returns_is_named_and_the_run_can_be_resumed(cluster, sites, method):
    run = Run.start(cluster, method, "--max-seconds", 4)
    run.kill("a")
    assert run.coordinator.exit_code() == 3
    unfinished = read_result(cluster.out)
    assert unfinished["status"] == "budget" and "waiting for a" in unfinished["message"]
    assert [run.agents[name].exit_code() for name in "bcd"] == [3] * 3
    assert Run.start(cluster, method, "--max-seconds", 600).coordinator.exit_code() == 0
    for folder in (cluster.out, cluster.folder / "b"):
        assert anylag.load(folder / "result.1.json").message == unfinished["message"]


def test_a_resumed_run_starts_where_it_stopped(cluster, sites):
    options = "--agents", 2, "--method", "dgd", "--step", 0.01, "--delay", 0.01, "--max-seconds"
    ends = []
    for seconds in (3, 0.3):
        programs = cluster.coordinator(*options, seconds), cluster.agent("a"), cluster.agent("d")
        assert [program.exit_code() for program in programs] == [3] * 3
        ends.append(read_result(cluster.out)["objective"])
    assert ends[1] < ends[0]


@pytest.mark.parametrize("sync", ["--no-sync", "--sync"])
@both_exact_methods
def test_without_a_coordinator_agents_go_on_to_their_budget_and_keep_a_model(
    cluster, sites, method, sync
):
    run = Run.start(cluster, method, "--max-seconds", 14, "--l2", 0.01, sync)
    run.coordinator.kill()
    run.kill("c")
    run.restart("c").says("Resuming from")
    assert [agent.exit_code() for agent in run.agents.values()] == [3] * 4
    X, y = classes_problem()
    expected = pooled_classifier(X, y, 0.01)[0].predict_proba(X)
    for name in run.agents:
        own = anylag.load(cluster.folder / name)
        assert own.status == "budget" and own.objective is None
        np.testing.assert_allclose(own.predict_proba(X), expected, atol=0.02)


def test_a_full_disk_at_the_coordinator_is_a_failure_and_the_agents_keep_the_model(cluster, sites):
    run = Run.start(cluster, "newton")
    run.coordinator.rlimit(resource.RLIMIT_FSIZE, (16, resource.RLIM_INFINITY))
    assert run.coordinator.exit_code() == 1 and "Cannot save the result" in run.coordinator.output
    assert not (cluster.out / "result.json").exists() and run.agents["a"].exit_code() == 0
    optimum = pooled_classifier(*classes_problem())[1]
    assert read_result(cluster.folder / "a")["objective"] == pytest.approx(optimum, abs=1e-8)
