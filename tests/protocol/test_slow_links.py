"""Long messages on slow lines: in network namespaces, and in the simulator."""

import numpy as np
import pytest
from oracles import classes_problem, pooled_classifier
from processes import read_result
from simulated import run_until, simulation

from anylag.launch.simulated_links import Links
from anylag.protocol.node import COORDINATOR

pytestmark = pytest.mark.forked_programs

X, Y = classes_problem(rows=2000, width=784)
TRIANGLE = 785 * 786 // 2 * 8
"""The bytes of one matrix of curvature, at the least."""


@pytest.mark.slow
@pytest.mark.parametrize("method", [["newton"], ["relay", "--no-refresh"]], ids=lambda m: m[0])
def test_784_columns_cross_a_slow_line_with_nobody_lost_and_all_bytes_reported(
    internet, cluster, method
):
    cluster.address = f"tcp://{internet.add_host('hub')}:7000"
    options = "--agents", 2, "--method", *method, "--l2", 3, "--lost-after", 2
    cluster.coordinator(*options, prefix=internet.inside("hub"))
    for at, name in enumerate("ab"):
        internet.add_host(name, megabits=10, delay_ms=25)
        np.savez(file := cluster.folder / f"{name}.npz", X=X[at::2], y=Y[at::2])
        cluster.agent(name, "--data", file, prefix=internet.inside(name))
    assert [program.exit_code() for program in cluster.programs] == [0] * 3
    result = read_result(cluster.out)
    assert result["objective"] == pytest.approx(pooled_classifier(X, Y, 3)[1], abs=1e-8)
    assert not result["notes"]
    for agent in result["agents"]:
        assert read_result(cluster.folder / agent["name"])["coef"] == result["coef"]
        reported = agent["bytes_sent"] + agent["bytes_received"]
        assert reported < sum(internet.traffic(agent["name"])) < 1.3 * reported


def slow(bytes_per_second, **options):
    bandwidth = {f"agent-{number}": bytes_per_second for number in range(2)}
    options = {"agents": 2, "l2": 3, "lost_after": 3} | options
    return simulation(X, Y, links=Links(0.05, bandwidth), **options)


@pytest.mark.slow
def test_a_request_and_a_reply_that_take_a_minute_each_go_once():
    report = run_until(slow(4e4, method="relay", refresh=False))
    assert report.status == "converged" and not report.notes and report.solve_seconds > 120
    for agent in report.agents:
        assert TRIANGLE < agent.bytes_sent < 1.3 * TRIANGLE
        assert TRIANGLE < agent.bytes_received < 1.3 * TRIANGLE


def test_an_agent_that_fails_during_a_long_upload_is_heard():
    sim = slow(4e4, method="relay")
    run_until(sim, lambda: sim.now > 10)
    sim.agents["agent-1"].fail(RuntimeError("its disk broke"))
    report = run_until(sim)
    assert report.status == "failed" and "its disk broke" in report.message


def test_a_set_up_that_outlasts_the_budget_ends_and_says_what_it_waited_for():
    sim = slow(1e4, method="relay", max_seconds=20)
    run_until(sim, lambda: sim.now > 10)
    assert sim.coordinator.progress().detail == "Setting up, and waiting for agent-0, agent-1."
    report = run_until(sim)
    assert report.status == "budget" and "still setting up" in report.message and sim.now < 30


@pytest.mark.parametrize("seconds", [2, np.inf])
def test_the_model_is_sent_until_it_is_confirmed_or_else_the_result_says_so(seconds):
    sim = simulation(*classes_problem())
    coordinator = sim.coordinator
    sim.reaches = lambda *ends: (
        not (
            coordinator.verdict
            and ends == (COORDINATOR, "agent-2")
            and sim.now < coordinator.verdict.seconds + seconds
        )
    )
    report = run_until(sim)
    ending = sim.agents["agent-2"].ending
    assert report.status == "converged"
    if seconds < np.inf:
        assert ending.has_run_model and not report.notes
    else:
        assert ending is None and report.notes == ("The model may not have reached agent-2.",)
