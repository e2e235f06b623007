"""The phases that the two programs pass through."""

import itertools

import networkx as nx
import pytest
from coupled_problems import generators
from simulated import network, run_until, updating

from anylag.agent import phases as agent
from anylag.common.phases import Lifecycle
from anylag.coordinator import phases as coordinator
from anylag.protocol.node import COORDINATOR


def phases_of(sim, node, until=lambda: False):
    seen = []
    run_until(sim, lambda: seen.append(node.phase.name) or until())
    return [name for name, _ in itertools.groupby(seen)]


@pytest.mark.parametrize("table", [agent.TRANSITIONS, coordinator.TRANSITIONS])
def test_every_phase_lies_on_a_way_from_the_first_to_the_last(table):
    first, *between, last = type(next(iter(table)))
    graph = nx.DiGraph({phase: list(ways.values()) for phase, ways in table.items()})
    assert nx.descendants(graph, first) == {*between, last}
    assert nx.ancestors(graph, last) == {first, *between} and not table[last]


def test_an_event_that_the_table_lacks_changes_nothing():
    life = Lifecycle(agent.TRANSITIONS, agent.AgentPhase.LEAVING)
    with pytest.raises(AssertionError, match="REGROUP cannot happen while LEAVING"):
        life.fire(agent.AgentEvent.REGROUP)
    assert life.phase is agent.AgentPhase.LEAVING


def test_a_stopped_coordinator_takes_a_last_look_before_it_parts():
    sim = network(generators(), delay=0.01)
    looked = phases_of(sim, sim.coordinator, lambda: sim.coordinator.log.curve)
    sim.coordinator.stop()
    assert looked == ["GATHERING", "SOLVING"]
    assert phases_of(sim, sim.coordinator) == ["CLOSING", "PARTING", "ENDED"]


def test_a_restarted_agent_resumes_works_and_ends_without_a_coordinator():
    sim = network(generators(), delay=0.01, lost_after=1, max_seconds=4)
    assert phases_of(sim, sim.agents["agent-0"], updating(sim)) == ["JOINING", "WORKING"]
    sim.kill(COORDINATOR)
    run_until(sim, lambda: sim.now > 3)
    sim.start_agent("agent-0", sim.agents["agent-0"].source, with_state=True)
    again = sim.agents["agent-0"]
    assert phases_of(sim, again, lambda: again.finished) == ["RESUMING", "WORKING", "ENDED"]
