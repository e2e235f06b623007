"""admm with each agent in a process of its own, and with agents that are lost."""

import contextlib
import shutil
import tempfile
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from grids import Grid, solve_whole
from processes import read_result, wait_until
from simulated import run_until, updating

import anylag
from anylag.agent.storage import SavedIterate, StateFolder
from anylag.launch.simulator import Simulation
from anylag.launch.task import costs_task, make_spec

AREAS = "area-1", "area-2", "area-3"
AREA_FACTORY = """
from pathlib import Path
from grids import Grid

def make(name):
    return Grid.read(Path({data!r}), "case73_ieee_rts").power_flow_by_areas()[name]
"""
LONG = 2500  # values and prices then make 40 kB, and a message over 32 kB goes in pieces
TRANSPORTS = ["zmq", pytest.param("mpi", marks=pytest.mark.slow)]


def saved_state(folder, *, after):
    """The first with more updates. It is read from a copy, since the agent locks its folder."""

    def read():
        with tempfile.TemporaryDirectory() as copy, contextlib.suppress(FileNotFoundError):
            shutil.copy(folder / "iterate.bin", copy)
            with contextlib.closing(StateFolder(Path(copy), print)) as state:
                saved = state.load(SavedIterate)
            return saved if saved.updates > after else None

    return wait_until(read, f"more than {after} updates in {folder}")


def link_states(saved):
    """Rows of values, of prices and of ρ, with a column for each angle on each link."""
    return np.array([state for key, state in sorted(saved.memory.items()) if "angle" in key]).T


@pytest.mark.slow
@pytest.mark.forked_programs
def test_case_73_by_areas_runs_on_three_hosts_through_a_killed_agent_and_a_killed_coordinator(
    internet, cluster, data
):
    (cluster.folder / "areas.py").write_text(AREA_FACTORY.format(data=str(data.resolve())))
    cluster.address = f"tcp://{internet.add_host('hub')}:7000"
    for name in AREAS:
        internet.add_host(name)

    def start_coordinator():
        return cluster.coordinator("--agents", 3, "--delay", 0.08, prefix=internet.inside("hub"))

    def start_agent(name):
        place = {"prefix": internet.inside(name), "cwd": cluster.folder}
        return cluster.agent(name, "--cost", "areas:make", **place)

    def progress(condition):
        with internet.entered("hub"):
            return cluster.progress(condition)

    coordinator, (victim, *others) = start_coordinator(), map(start_agent, AREAS)
    state = cluster.folder / AREAS[0]
    saved_state(state, after=15)  # by which time it has revised ρ
    victim.kill()
    victim.exit_code()

    # With its neighbours frozen, all that the agent can know of its links is in its folder.
    for agent in others:
        agent.suspend()
    before, victim = saved_state(state, after=0), start_agent(AREAS[0])
    victim.says(f"Resuming from .* after {before.updates} updates")
    resumed = saved_state(state, after=before.updates)
    assert (link_states(before)[2] != 1).all()  # which is where ρ starts
    for old, new in zip(link_states(before), link_states(resumed), strict=True):
        np.testing.assert_allclose(new, old, atol=1e-4 * abs(old).max())
    for agent in others:
        agent.resume()

    coordinator.says("area-1 is back")
    last_seen = progress(lambda now: now.gap and now.agents[0].updates > resumed.updates + 1)
    coordinator.kill()
    coordinator.exit_code()
    assert last_seen.status == "running" and not (cluster.out / "result.json").exists()
    # The next save may be of an update before the kill, so wait for two.
    for _ in range(2):
        counts = {name: saved_state(cluster.folder / name, after=0).updates for name in AREAS}
        for name, count in counts.items():
            saved_state(cluster.folder / name, after=count)

    coordinator = start_coordinator()
    assert [program.exit_code() for program in (coordinator, victim, *others)] == [0] * 4
    assert "Resuming the run" in coordinator.output
    result = read_result(cluster.out)
    assert (result["status"], result["method"]) == ("converged", "admm")
    assert result["objective"] == pytest.approx(183003.72, rel=1e-3)
    assert last_seen.disagreement > 10 * max(result["violation"].values())  # killed mid-run

    subproblems = Grid.read(data, "case73_ieee_rts").power_flow_by_areas()
    written = b"".join(path.read_bytes() for path in cluster.out.iterdir())
    assert result["local"] == {}
    for name, subproblem in subproblems.items():
        local = read_result(cluster.folder / name)["local"]
        assert list(local) == [name]
        for variable in subproblem.problem.variables():
            variable.value = np.array(local[name][variable.name()])
        assert max(np.max(rule.violation()) for rule in subproblem.problem.constraints) < 1e-4
        for shared, angle in subproblem.shared.items():
            assert abs(angle.value - result["shared"][shared]) <= result["violation"][shared] + 1e-9
        outputs = [repr(output) for output in local[name]["p"] if len(repr(output)) > 12]
        assert outputs and not any(output.encode() in written for output in outputs)
    costs = [subproblem.problem.objective.value for subproblem in subproblems.values()]
    assert sum(costs) == pytest.approx(result["objective"], rel=1e-9)


def plants():
    """Each role binds, and the shared profile is long."""
    parts = {}
    for name, weight in {"north": 1.0, "south": 3.0}.items():
        output, profile = cp.Variable(2, name="output"), cp.Variable(LONG, name="profile")
        wish = weight * np.linspace(1, 2, LONG)
        cost = weight * cp.sum_squares(output) + cp.sum_squares(profile - wish) / LONG
        parts[name] = anylag.Subproblem(
            cp.Problem(cp.Minimize(cost), [output >= 0]),
            shared={"profile": profile},
            balance={"power": cp.sum(output) - 4},
            limit={"fuel": output[0] - 1},
        )
    return parts


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_subproblems_get_the_whole_problems_answer_and_their_folder_keeps_it(transport, tmp_path):
    parts = plants()
    result = anylag.solve(parts, transport=transport, out=tmp_path / "run")
    whole, ties = solve_whole(parts.values())
    assert (result.status, result.method) == ("converged", "admm")
    assert result.objective == pytest.approx(whole.value, rel=1e-3)
    np.testing.assert_allclose(result.shared["profile"], np.linspace(2, 4, LONG), rtol=1e-3)
    prices = {"power": -ties["power"].dual_value, "fuel": ties["fuel"].dual_value}
    assert result.prices == pytest.approx(prices, rel=1e-3)
    for name, part in parts.items():
        for variable in part.problem.variables():
            found = result.local[name][variable.name()]
            np.testing.assert_allclose(found, variable.value, rtol=1e-2)
    north, south = result.local["north"], result.local["south"]
    total = north["output"] + south["output"]
    apart = abs(north["profile"] - south["profile"]).max()
    violation = {"profile": apart, "power": abs(total.sum() - 8), "fuel": max(total[0] - 2, 0)}
    assert result.violation == pytest.approx(violation, abs=1e-8)

    loaded = anylag.load(tmp_path / "run")
    for field in ("status", "objective", "shared", "prices", "local", "violation"):
        np.testing.assert_equal(getattr(loaded, field), getattr(result, field))


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_a_demand_beyond_all_supply_is_infeasible_and_its_folder_says_so(transport, tmp_path):
    output = cp.Variable(bounds=[0, 80], name="output")
    parts = [
        anylag.Subproblem(cp.Problem(cp.Minimize(3 * output)), balance={"power": output}),
        anylag.Subproblem(cp.Problem(cp.Minimize(0)), balance={"power": -100}),
    ]
    result = anylag.solve(parts, transport=transport, out=tmp_path / "run")
    for found in (result, anylag.load(tmp_path / "run")):
        assert found.status == "infeasible" and not (found.prices or found.local)
        assert "'power' add up to at most -20" in found.message


def test_a_dropped_agents_demand_leaves_the_balance_and_no_note_speaks_of_its_rows():
    output = cp.Variable(name="output")
    problem, terms = cp.Problem(cp.Minimize(cp.square(output))), [output - d for d in (1, 3, 8)]
    parts = [anylag.Subproblem(problem, balance={"power": term}) for term in terms]
    options = {"on_loss": "drop", "lost_after": 1, "delay": 0.05}
    sim = Simulation(costs_task(make_spec(options, 3), parts))
    run_until(sim, updating(sim))
    sim.kill("agent-2")
    report = run_until(sim)
    assert report.objective == pytest.approx(2**2 + 2**2, rel=1e-3)
    assert "Going on without agent-2." in report.notes
