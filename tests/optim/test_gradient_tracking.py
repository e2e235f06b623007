"""gradient-tracking is exact on directed graphs, whatever is lost, and says what it needs."""

import networkx as nx
import numpy as np
import pytest
from oracles import classes_problem, pooled_classifier
from recorded import bowls, recorded
from simulated import HOSTILE, network, run_until
from user_code import lowest_point

import anylag
from anylag.agent.source import source_of
from anylag.optim.rules.tracking import GradientTracking

TRACKING = {"method": "gradient-tracking"}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("topology", ["ring", "random"])
def test_it_reaches_the_optimum_on_a_directed_graph_with_lost_messages(topology, seed):
    costs, options = bowls(4 + seed, seed=seed), {"topology": topology, "seed": seed, **HOSTILE}
    options["delay_growth"] = 1e-4  # a ring needs a thousand rounds, and each lengthens the next
    result = recorded(costs, directed=True, tol=1e-10, record=False, **TRACKING, **options)
    assert result.status == "converged" and result.gap_bound <= 1e-10
    np.testing.assert_allclose(result.coef, lowest_point(costs), atol=1e-4)
    assert any("depends on the delays" in note for note in result.notes)
    assert result.theory.step_limit is None


def test_the_default_step_suits_a_long_path():
    result = recorded(bowls(12), topology="path", sync=True, tol=1e-4, record=False, **TRACKING)
    assert result.status == "converged" and result.agents[0].updates < 1000


def test_it_fits_rows_as_scikit_learn_does():
    X, y = classes_problem()
    result = recorded(
        X, y, l2=0.1, topology=nx.cycle_graph(4, nx.DiGraph), message_loss=0.2, **TRACKING
    )
    assert result.status == "converged"
    assert result.objective == pytest.approx(pooled_classifier(X, y, l2=0.1)[1], abs=1e-8)


def test_values_go_only_along_the_arrows():
    heard = set()

    class Listener(anylag.Rule):
        directed = True
        step_limit = classmethod(lambda cls, network: 1.0)

        def update(self, state, latest):
            heard.update((sender, self.name) for sender in latest)
            assert self.shares.keys() == set(graph[self.name])
            return anylag.State(x := self.mix(state.x, latest) - self.descent(state.x), x)

    graph = nx.DiGraph(["ab", "bc", "ca", "ac"])
    result = recorded(dict(zip("abc", bowls(3), strict=True)), method=Listener, topology=graph)
    assert heard == set(graph.edges) and result.status == "fixed-point"
    assert not any(agent.rejected_messages for agent in result.agents)


@pytest.mark.parametrize("step", [0.55, 1.092], ids=["stable after a cut", "then on the edge"])
def test_an_unstable_default_step_is_shortened_and_a_given_one_is_not(step, monkeypatch):
    monkeypatch.setattr(GradientTracking, "default_step", lambda network: step)
    options = {"directed": True, "sync": True, "max_seconds": 3, **TRACKING}
    result = recorded(costs := bowls(5), **options)
    assert result.status == "converged" and any("start again" in note for note in result.notes)
    np.testing.assert_allclose(result.coef, lowest_point(costs), atol=1e-3)
    with pytest.raises(anylag.RunError, match="depends on the delays"):
        recorded(costs, step=2.0, **options)


@pytest.mark.parametrize("has_coordinator", [True, False])
def test_a_restart_from_an_old_state_leaves_no_bias(has_coordinator):
    sim = network(costs := bowls(4), directed=True, delay=0.02, tol=1e-14, **TRACKING)
    run_until(sim, lambda: sim.now > 1.4)
    if not has_coordinator:
        sim.kill("")
    sim.start_agent("agent-2", source_of(costs[2], "agent-2"), with_state=True)
    run_until(sim, lambda: sim.now > 12)
    for agent in sim.agents.values():
        np.testing.assert_allclose(agent.iteration.x, lowest_point(costs), atol=1e-6)


def test_a_dropped_agent_leaves_a_directed_ring_that_is_closed_again():
    sim = network(costs := bowls(5), directed=True, on_loss="drop", lost_after=0.5, **TRACKING)
    run_until(sim, lambda: sim.now > 0.02)
    sim.kill("agent-2")
    assert run_until(sim).status == "converged"
    expected = lowest_point(costs[:2] + costs[3:])
    np.testing.assert_allclose(sim.coordinator.outcome.model.coef, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"topology": nx.DiGraph([(0, 1), (1, 0), (1, 2)])}, r"not strongly.*\{0, 1\}, \{2\}"),
        ({"topology": nx.cycle_graph(3), "directed": True}, "Give a DiGraph"),
        ({"topology": "star", "directed": True}, "star has no directions"),
        ({"directed": True, "method": "dgd"}, "gradient-tracking.*leave out --directed"),
        ({"directed": True, "patient": True}, "Leave out --patient"),
        ({"l1": 0.1}, "no prox"),
        ({"lower": 0}, "no prox"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(anylag.InputError, match=words):
        recorded(bowls(3), **TRACKING | options)


def test_a_digraph_with_every_link_both_ways_suits_any_method():
    both, plain = (
        recorded(bowls(4), method="dgd", topology=g)
        for g in (nx.path_graph(4).to_directed(), nx.path_graph(4))
    )
    assert both == plain
