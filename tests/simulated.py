"""Runs in the simulator, a step at a time."""

import dataclasses

from anylag.agent.guard import GuardedRows
from anylag.agent.source import Rows
from anylag.launch.simulator import Simulation
from anylag.launch.task import Task, costs_task, make_spec, split_task
from anylag.results import result_of
from anylag.shards import select, table_from_arrays
from anylag.shards.disclosure.policy import STUDY_POLICY

HOSTILE = {
    "message_loss": 0.3,
    "duplication": 0.2,
    "jitter": 0.01,
    "delay_growth": 0.01,
    "stall_chance": 0.02,
    "slow": {"agent-1": 0.01},
}


def simulation(X, y, links=None, restartable=False, **options):
    spec = dataclasses.replace(make_spec(options), restartable=restartable)
    shard = select(table_from_arrays(X, y), spec.settings.selection)
    return Simulation(split_task(spec, shard, "contiguous"), links=links)


def network(problems, links=None, **options):
    """Of subproblems or costs, whose agents can be started again."""
    spec = dataclasses.replace(make_spec(options, len(problems)), restartable=True)
    return Simulation(costs_task(spec, problems), links=links)


def run_until(sim, condition=lambda: False):
    """Returns the report, if the run ends first."""
    while not (condition() or sim.coordinator.outcome):
        sim.step()
    return sim.coordinator.outcome and sim.coordinator.outcome.report


def updating(sim):
    return lambda: all(agent.counters.updates > 1 for agent in sim.agents.values())


def restart(sim, name, X, y, with_state=False):
    shard = select(table_from_arrays(X, y), sim.coordinator.spec.settings.selection)
    sim.coordinator.roster.release(sim.coordinator.roster.members[name])
    sim.start_agent(name, Rows(shard), with_state=with_state)


def guarded_fit(frames, policy=STUDY_POLICY, **options):
    """As `solve`, with a site for each frame, under the policy."""
    spec = make_spec(options, len(frames))
    tables = (table_from_arrays(frame, None, "its file") for frame in frames)
    sources = dict(zip(spec.graph.names, (GuardedRows(t, policy) for t in tables), strict=True))
    sim = Simulation(Task(spec, sources))
    run_until(sim)
    return result_of(sim.coordinator.outcome)
