"""newton on seeded random problems, trees, delays, losses and restarts."""

from itertools import pairwise

import numpy as np
import pytest
from random_problems import random_problem
from simulated import run_until

from anylag.agent.source import Rows
from anylag.launch.simulator import Simulation
from anylag.launch.task import make_spec, split_task
from anylag.protocol.node import COORDINATOR
from anylag.shards import select, table_from_arrays

pytestmark = pytest.mark.slow


def random_trouble(rng, agents):
    trouble = {
        "sync": True,
        "message_loss": 0.3,
        "duplication": 0.3,
        "jitter": 0.02,
        "delay": 0.01,
        "delay_growth": 0.002,
        "stall_chance": 0.1,
        "slow": {f"agent-{rng.integers(agents)}": 0.3},
    }
    return {name: value for name, value in trouble.items() if rng.random() < 0.35}


def troubled_run(problem, rng, **options):
    """Some agents are killed at random moments, and come back with or without their state."""
    agents = int(rng.integers(1, 8))
    topology = str(rng.choice(["random", "path", "star"]))
    network = {"agents": agents, "topology": topology, "seed": int(rng.integers(1000))}
    spec = make_spec(problem.options | network | random_trouble(rng, agents) | options)
    shard = select(table_from_arrays(*problem.data), spec.settings.selection)
    task = split_task(spec, shard, str(rng.choice(["shuffle", "by-label"])))
    sim = Simulation(task)
    for _ in range(rng.integers(3)):
        name, jobs = f"agent-{rng.integers(agents)}", rng.integers(1, 5)
        if run_until(sim, lambda name=name, jobs=jobs: sim.agents[name].counters.updates >= jobs):
            break
        sim.coordinator.roster.release(sim.coordinator.roster.members[name])
        sim.start_agent(name, Rows(task.sources[name].data), with_state=rng.random() < 0.5)
    return sim, run_until(sim)


@pytest.mark.parametrize("seed", range(168))
def test_newton_ends_at_the_optimum_never_rises_and_reports_no_bound_below_the_gap(seed):
    problem = random_problem(seed)
    sim, report = troubled_run(problem, np.random.default_rng([seed, 1]))
    model, trace = sim.coordinator.outcome.model, sim.coordinator.outcome.trace
    own = problem.objective(model.coef, model.intercept)[0]
    least = min(own, problem.least_found(model.coef, model.intercept))
    assert report.status == "converged" and own - least <= report.tol
    assert report.tol <= max(1e-8, 1e-10 * own)
    assert abs(report.objective - own) <= 1e-10 * own + 1e-3 * report.tol
    if report.gap_bound is None:
        assert not (problem.options["l2"] or problem.options["l1"])
        assert any("separated" in n or "dependent" in n for n in report.notes)
    else:
        assert own - least <= report.gap_bound <= report.tol
    assert all(point.objective - least <= point.gap for point in trace[:-1])
    # A new plan evaluates its start again, and may add the terms in another order.
    assert all(b.objective <= a.objective + 1e-3 * report.tol for a, b in pairwise(trace))


@pytest.mark.parametrize("seed", range(0, 168, 5))
def test_the_bounds_hold_far_from_the_optimum_too(seed):
    """A loose tolerance ends a run on whichever proof passes first."""
    problem = random_problem(seed)
    start = float(problem.objective(np.zeros((3, problem.X.shape[1]))[: outputs(problem)], 0)[0])
    for fraction in (0.1, 1e-3):
        sim, report = troubled_run(problem, np.random.default_rng([seed, 2]), tol=fraction * start)
        model = sim.coordinator.outcome.model
        gap = report.objective - problem.least_found(model.coef, model.intercept)
        assert report.status == "converged" and gap <= fraction * start
        assert report.gap_bound is None or gap <= report.gap_bound


def outputs(problem):
    return 3 if problem.options["loss"] == "softmax" else 1


@pytest.mark.parametrize("seed", range(0, 168, 7))
def test_agents_that_restart_without_a_coordinator_still_reach_the_optimum(seed):
    problem, rng = random_problem(seed), np.random.default_rng([seed, 3])
    trouble = random_trouble(rng, 5)
    spec = make_spec(problem.options | trouble | {"agents": 5, "topology": "random", "seed": seed})
    task = split_task(
        spec,
        select(table_from_arrays(*problem.data), spec.settings.selection),
        "shuffle",
    )
    sim = Simulation(task)
    run_until(sim, lambda: all(agent.counters.updates for agent in sim.agents.values()))
    sim.reaches = lambda *ends: COORDINATOR not in ends
    for name in rng.permutation(list(sim.agents)):
        sim.start_agent(name, Rows(task.sources[name].data), with_state=True)
        until = sim.now + rng.random()
        run_until(sim, lambda until=until: sim.now > until)
    run_until(sim, lambda: sim.now > 90)
    for agent in sim.agents.values():
        weights, biases = agent.saved_plan.define.problem.scaling().unscale(agent.iteration.x)
        assert problem.objective(weights, biases)[0] - problem.least_found(weights, biases) <= 1e-8
