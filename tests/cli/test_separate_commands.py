"""A coordinator and its agents, each started as a command of its own."""

import json

import numpy as np
import pytest
from oracles import classes_problem, pooled_classifier
from processes import command, free_port, read_result
from sklearn.datasets import dump_svmlight_file
from user_code import bowl, lowest_point

pytestmark = pytest.mark.slow


def test_five_commands_in_any_order_give_the_pooled_answer_from_uneven_libsvm_shards(cluster):
    X, y = classes_problem()
    parts = np.array_split(np.argsort(y, kind="stable"), 4)
    X[parts[1], 4:] = 0
    for name, part in zip("abcd", parts, strict=True):
        dump_svmlight_file(X[part], y[part], str(cluster.folder / f"{name}.svm"), zero_based=False)
    assert len(set(y[parts[0]])) == 1

    def agent(name):
        return cluster.agent(name, "--data", cluster.folder / f"{name}.svm")

    agents = [agent("d"), agent("b")]
    agents[0].says("Waiting up to 600 s for the token")
    coordinator = cluster.coordinator("--agents", 4)
    coordinator.says(r"Waiting for 2 more of 4 agents \(joined: b, d\)")
    agents += [agent("a"), agent("c")]
    assert [program.exit_code() for program in (coordinator, *agents)] == [0] * 5
    result, (model, optimum) = read_result(cluster.out), pooled_classifier(X, y)
    assert result["objective"] == pytest.approx(optimum, abs=1e-8)
    np.testing.assert_allclose(result["coef"], model.coef_[0], atol=1e-4)
    assert all(read_result(cluster.folder / name)["coef"] == result["coef"] for name in "abcd")
    for secret in (
        cluster.token,
        cluster.out / "coordinator.key",
        cluster.folder / "a/identity.bin",
    ):
        assert secret.stat().st_mode & 0o777 == 0o600
    assert not any(cluster.token.read_text().strip() in p.output for p in cluster.programs)
    again = cluster.coordinator("--agents", 4)
    assert again.exit_code() == 2 and "has ended as converged" in again.output


def test_agents_take_the_graphs_nodes_by_name_with_costs_of_their_own(cluster):
    (cluster.folder / "graph.csv").write_text("from,to\noslo,rome\nrome,bern\n")
    coordinator = cluster.coordinator("--topology", cluster.folder / "graph.csv")
    stranger = cluster.agent("paris", "--cost", "user_code:bowl")
    assert stranger.exit_code() == 2 and "no node 'paris'" in stranger.output
    names = "bern", "oslo", "rome"
    agents = [cluster.agent(name, "--cost", "user_code:bowl") for name in names[:2]]
    coordinator.says("Waiting for rome\\.")
    agents.append(cluster.agent("rome", "--cost", "user_code:bowl"))
    assert coordinator.exit_code() == 0
    expected = lowest_point([bowl(name) for name in names])
    np.testing.assert_allclose(read_result(cluster.out)["coef"], expected, atol=1e-5)


def test_an_agent_never_loads_code_that_only_the_coordinator_names(cluster, sites):
    coordinator = cluster.coordinator("--agents", 1, "--method", "user_code:Diffusion", "--l2", 1)
    (cluster.folder / "all.csv").write_text(
        "".join((cluster.folder / f"{n}.csv").read_text() for n in sites)
    )
    unprepared = cluster.agent("all")
    assert unprepared.exit_code() == 2 and "--rule user_code:Diffusion" in unprepared.output
    assert cluster.agent("all", "--rule", "user_code:Diffusion").exit_code() == 0
    assert coordinator.exit_code() == 0


def test_a_bad_cell_is_named_at_its_agent_and_never_reaches_the_coordinator(cluster):
    (cluster.folder / "a.csv").write_text("x,y\n" + "1,0\n2,1\n" * 20 + "confidential,1\n")
    coordinator, agent = cluster.coordinator("--agents", 2), cluster.agent("a")
    assert agent.exit_code() == 2 and "confidential" in agent.output
    coordinator.says("a left before the start")
    assert "confidential" not in coordinator.output


def has_ipv6():
    try:
        return bool(free_port("::1"))
    except OSError:
        return False


@pytest.mark.parametrize(
    "host",
    ["localhost", pytest.param("[::1]", marks=pytest.mark.skipif(not has_ipv6(), reason="no ::1"))],
)
def test_host_names_ipv6_and_a_fixed_advertised_port(cluster, sites, host):
    cluster.address, port = f"tcp://{host}:{free_port()}", free_port()
    coordinator = cluster.coordinator("--agents", 2)
    bind = f"tcp://{'127.0.0.1' if host == 'localhost' else host}:{port}"
    fixed = cluster.agent("a", "--bind", bind, "--advertise", f"tcp://{host}:{port}")
    cluster.agent("d")
    assert coordinator.exit_code() == 0 and f"listens on tcp://{host}:{port}" in fixed.output


@pytest.mark.parametrize("unreachable", ["a", "d", "ad"])
def test_a_link_needs_only_one_end_that_can_be_called_and_else_is_forwarded(
    cluster, sites, unreachable
):
    coordinator = cluster.coordinator("--agents", 2, "--slow", "a=0.2")
    addresses = {name: f"tcp://127.0.0.1:{free_port()}" for name in unreachable}
    agents = [
        cluster.agent(name, *(["--advertise", addresses[name]] if name in addresses else []))
        for name in "ad"
    ]
    assert [program.exit_code() for program in (coordinator, *agents)] == [0] * 3
    notes = " ".join(read_result(cluster.out)["notes"])
    if unreachable == "ad":
        assert f"a at {addresses['a']} and d at {addresses['d']} cannot call each other" in notes
        assert "its port is closed" in agents[0].output
    else:
        assert not notes


def test_status_dashboard_and_stop_serve_people_and_scripts(cluster, sites):
    coordinator = cluster.coordinator(
        "--agents", 2, "--method", "dgd", "--step", 1e-6, "--delay", 0.01
    )
    agents = [cluster.agent("a"), cluster.agent("d")]
    cluster.progress(lambda progress: progress.objective)
    status = json.loads(command("coordinator", "status", "--json", *cluster.access).stdout)
    assert status["status"] == "running" and [a["name"] for a in status["agents"]] == ["a", "d"]
    assert status["links"] == [{"a": "a", "b": "d", "weight": 0.5, "state": "working"}]
    assert (status["format"], status["link_counts"]) == (1, {"working": 1})
    assert "─.50─" in command("coordinator", "status", *cluster.access).stdout
    leaver, stayer = (cluster.start("coordinator", "dashboard", *cluster.access) for _ in "12")
    leaver.says("running  objective")
    leaver.send_signal(2)
    assert leaver.exit_code() == 0 and "\x1b" not in leaver.output
    stayer.says("running  objective")
    stopped = command("coordinator", "stop", *cluster.access)
    assert stopped.returncode == 0 and stopped.stdout.startswith("stopped")
    assert [program.exit_code() for program in (coordinator, *agents, stayer)] == [3, 3, 3, 0]
    assert read_result(cluster.out)["status"] == "stopped"
    gone = command("coordinator", "status", *cluster.access, "--timeout", 0.2)
    assert gone.returncode == 1 and "No coordinator answered" in gone.stderr
