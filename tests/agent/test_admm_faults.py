"""admm's safeguard, and what it does when agents, links or the coordinator fail."""

import numpy as np
import pytest
from coupled_problems import generators, price_of
from simulated import network, run_until

from anylag.optim.admm import safeguard
from anylag.optim.admm.damping import Damping
from anylag.protocol.node import COORDINATOR

PRICE = price_of(range(1, 5), 60)


def planned(sim):
    return lambda: all(agent.counters.updates for agent in sim.agents.values())


def agents_prices(sim):
    return [agent.iteration.allocation(None).prices["power"] for agent in sim.agents.values()]


def unwatched(**options):
    sim = network(generators(), **{"topology": "ring", "delay": 0.01, "lost_after": 1, **options})
    run_until(sim, planned(sim))
    sim.kill(COORDINATOR)
    return sim


def run_for(sim, seconds):
    until = sim.now + seconds
    run_until(sim, lambda: sim.idle or sim.now > until)


@pytest.mark.parametrize("sync", [False, True])
def test_without_a_coordinator_a_dead_link_is_left_out_and_taken_back(sync):
    sim = unwatched(sync=sync)
    sim.reaches = lambda *ends: set(ends) != {"agent-0", "agent-1"}
    run_for(sim, 4)
    assert sim.agents["agent-0"].iteration.left_out == ["agent-1"]
    assert agents_prices(sim) == pytest.approx([PRICE] * 4, rel=1e-6)
    sim.reaches = lambda *ends: True
    run_for(sim, 4)
    assert not any(agent.iteration.left_out for agent in sim.agents.values())
    assert agents_prices(sim) == pytest.approx([PRICE] * 4, rel=1e-6)


def test_agents_that_end_without_a_neighbour_say_so():
    sim = unwatched(max_seconds=5)
    sim.kill("agent-3")
    run_for(sim, 10)
    assert agents_prices(sim)[:3] == pytest.approx([price_of([1, 2, 3], 45)] * 3, rel=1e-6)
    ending = sim.agents["agent-0"].ending
    assert ending.status == "budget" and "without the silent agent-3" in ending.message


def test_a_restarted_agent_goes_on_from_its_links_state_and_ends_with_the_others():
    sim = unwatched(max_seconds=8)
    run_for(sim, 3.5)
    old = sim.agents["agent-0"]
    sim.kill("agent-0")
    run_for(sim, 0.7)
    sim.start_agent("agent-0", old.source, with_state=True)
    again = sim.agents["agent-0"]
    run_until(sim, lambda: again.iteration and again.iteration.allocation(None).prices)
    assert agents_prices(sim) == pytest.approx([PRICE] * 4, rel=1e-6)
    run_for(sim, 2)
    assert again.iteration.deadline == pytest.approx(old.iteration.deadline, abs=0.05)


def test_a_settled_network_falls_quiet():
    sim = unwatched()
    run_for(sim, 6)
    before = sim.agents["agent-0"].counters.updates
    run_for(sim, 5)
    assert sim.agents["agent-0"].counters.updates - before <= 21


def test_a_dropped_agents_part_of_the_balance_is_missing_and_named():
    sim = network(generators(), on_loss="drop", lost_after=1, delay=0.01)
    run_until(sim, planned(sim))
    sim.kill("agent-3")
    report = run_until(sim)
    assert report.status == "converged" and "costs of agent-3 are missing" in report.message
    assert report.prices["power"] == pytest.approx(price_of([1, 2, 3], 45), rel=1e-3)


def test_a_stop_beside_a_frozen_agent_keeps_the_variables_of_the_others():
    sim = network(generators(), delay=0.01)
    run_until(sim, lambda: len(sim.coordinator.log.curve) > 3)
    sim.freeze("agent-3", 100)
    run_for(sim, 1)
    sim.coordinator.stop()
    assert list(run_until(sim).local) == ["agent-0", "agent-1", "agent-2"]


def test_an_agent_with_a_user_of_its_own_keeps_its_variables():
    sim = network(generators())
    sim.agents["agent-1"]._discreet = True
    assert list(run_until(sim).local) == ["agent-0", "agent-2", "agent-3"]


@pytest.fixture
def free_updates_go_astray(monkeypatch):
    """No schedule of delays is known to do this, so noise does. The safeguard skips this step."""
    rng = np.random.default_rng(0)
    monkeypatch.setattr(Damping, "drawn_in", lambda _, state: state + rng.normal(size=state.shape))
    monkeypatch.setattr(safeguard, "FIRST_WINDOW", 40)


@pytest.mark.slow
@pytest.mark.usefixtures("free_updates_go_astray")
def test_the_safeguard_rescues_a_run_that_goes_astray(monkeypatch):
    report = run_until(network(generators(), topology="ring", tol=1e-3))
    assert report.status == "converged" and "The safeguard acts" in report.notes[0]
    assert report.prices["power"] == pytest.approx(PRICE, rel=2e-3)
    monkeypatch.setattr(safeguard, "FIRST_WINDOW", 10**9)
    unguarded = network(generators(), topology="ring", tol=1e-3, max_seconds=report.solve_seconds)
    assert run_until(unguarded).status == "budget"


@pytest.mark.usefixtures("free_updates_go_astray")
def test_the_safeguard_needs_no_coordinator_goes_in_lockstep_and_lets_go():
    sim = unwatched(delay=0.001, slow={"agent-2": 0.02})
    agents = list(sim.agents.values())

    def all_in(epoch):
        return lambda: all(a.iteration.epoch - a.iteration.plan.epoch == epoch for a in agents)

    run_until(sim, all_in(1))
    before = np.array([agent.counters.updates for agent in agents])
    assert np.ptp(before) > 50
    run_until(sim, lambda: agents[0].counters.updates == before[0] + 35)
    assert np.ptp([agent.counters.updates for agent in agents] - before) <= 3
    assert agents_prices(sim) == pytest.approx([PRICE] * 4, rel=1e-2)
    run_until(sim, lambda: all_in(2)() or sim.now > 60)
    assert all_in(2)()
