"""What the commands show of a run of subproblems."""

import re

import cvxpy as cp
import numpy as np
import pytest
from processes import command, read_result

import anylag
from anylag.cli.report import report_lines
from anylag.runs.result import Report

PLANTS = """
import cvxpy as cp
import anylag

def plant(name, demand=50):
    output = cp.Variable(bounds=[0, 60], name="output")
    cost = {"hydro": 10, "gas": 30}[name] * output + 0.1 * output**2
    return anylag.Subproblem(cp.Problem(cp.Minimize(cost)), balance={"power": output - demand})

def overloaded(name):
    return plant(name, demand=70)
"""


def run_plants(cluster, factory):
    """The coordinator, an agent with a state folder, and one without."""
    (cluster.folder / "plants.py").write_text(PLANTS)
    cost, here = ("--cost", f"plants:{factory}"), {"cwd": cluster.folder}
    return (
        cluster.coordinator("--agents", 2),
        cluster.agent("hydro", *cost, **here),
        cluster.start("agent", "start", *cluster.access, "--name", "gas", *cost, **here),
    )


def shown(program, heading, name):
    return float(re.search(rf"^{heading} +{name} +(\S+)$", program.output, re.MULTILINE)[1])


@pytest.mark.slow
def test_the_coordinator_shows_the_price_and_each_agent_its_own_variables(cluster):
    coordinator, hydro, gas = programs = run_plants(cluster, "plant")
    assert [program.exit_code() for program in programs] == [0, 0, 0]
    # Hydro is at its limit, so the price is gas's marginal cost at the remaining 40.
    for program in programs:
        assert shown(program, "prices", "power") == pytest.approx(30 + 0.2 * 40, abs=0.02)
    assert shown(coordinator, "violation", "power") < 0.01
    assert shown(hydro, "variables", "output") == pytest.approx(60, abs=0.02)
    assert shown(gas, "variables", "output") == pytest.approx(40, abs=0.02)
    assert str(cluster.folder / "hydro/result.json") in hydro.output
    assert "nowhere, since this agent has no --state" in gas.output
    assert anylag.load(cluster.folder / "hydro").local == {
        "hydro": {"output": pytest.approx(60, abs=0.02)}
    }
    assert "output" not in coordinator.output and read_result(cluster.out)["local"] == {}


@pytest.mark.slow
def test_every_process_of_an_infeasible_run_gives_the_cause_and_exits_with_1(cluster):
    programs = run_plants(cluster, "overloaded")
    for program in programs:
        assert program.exit_code() == 1
        assert "the balance 'power' add up to at most -20." in program.output
    assert not re.search("^(objective|prices|variables)", programs[0].output, re.MULTILINE)


@pytest.mark.forked_programs
@pytest.mark.parametrize(("demand", "cause"), [(1, "is of subproblems"), (3, "is infeasible")])
@pytest.mark.slow
def test_a_run_of_subproblems_is_plotted_and_what_needs_a_model_says_why_not(
    table, tmp_path, demand, cause
):
    output, run = cp.Variable(bounds=[0, 2]), tmp_path / "run"
    plant = anylag.Subproblem(cp.Problem(cp.Minimize(output**2)), balance={"power": output})
    town = anylag.Subproblem(cp.Problem(cp.Minimize(0)), balance={"power": -demand})
    result = anylag.solve([plant, town], transport="sim", out=run)
    for use in (result.summary, lambda: result.predict(table), lambda: anylag.load(run).coef):
        with pytest.raises(anylag.InputError, match=cause):
            use()
    for words in (["summary", run], ["predict", run, table]):
        done = command(*words)
        assert done.returncode == 2 and cause in done.stderr
    assert command("plot", run, "--out", tmp_path / "plot.svg").returncode == 0
    assert "largest violation" in (tmp_path / "plot.svg").read_text()


def test_the_report_stays_short_with_hundreds_of_names_and_long_vectors():
    shared = {f"angle {bus}": bus / 100 for bus in reversed(range(300))}
    prices = {"hourly": np.arange(5000.0), "pair": np.array([1.5, 2]), "zones": np.ones((3, 24))}
    report = Report("converged", "", "admm", shared=shared, prices=prices, violation=shared)
    lines = report_lines(report, None)
    assert len(lines) < 24 and max(len(text) for _, text in lines) < 60
    for line in [
        ("shared", "angle 0  0"),
        ("", "and 292 more, from 0.08 to 2.99"),
        ("prices", "hourly  5,000 values, from 0 to 4999"),
        ("", "pair    [1.5, 2]"),
        ("", "zones   3 by 24 values, from 1 to 1"),
        ("violation", "angle 299  2.99"),
        ("", "and 297 more, at most 2.96"),
    ]:
        assert line in lines
