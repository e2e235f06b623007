"""The agent's and the coordinator's logic under trouble, with no sockets and no real time."""

import dataclasses

import numpy as np
import pytest
from oracles import classes_problem, pooled_classifier, ring_weights, synchronous_fixed_point
from simulated import HOSTILE, restart, run_until, simulation, updating
from sklearn.datasets import load_breast_cancer
from user_code import bowl, lowest_point

import anylag
from anylag.agent.source import Rows
from anylag.coordinator.rules import relay
from anylag.coordinator.rules.stages import Stage
from anylag.launch.simulator import Simulation
from anylag.launch.task import costs_task, make_spec
from anylag.protocol.messages import Ack, Value
from anylag.protocol.node import COORDINATOR
from anylag.shards import Selection, table_from_arrays

both_exact_methods = pytest.mark.parametrize("method", ["newton", "relay"])
with_admm = pytest.mark.parametrize(
    "method", ["newton", "relay", pytest.param("admm", marks=pytest.mark.slow)]
)

UNHURRIED = {f"agent-{number}": 0.02 for number in range(4)}
"""Or relay would make a thousand updates in each second that the run waits."""


def latest(sim):
    return sim.coordinator._side.latest


def in_a_risky_stage(sim):
    return lambda: all(a.iteration and a.iteration.unguaranteed for a in sim.agents.values())


@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_relay_is_exact_with_loss_duplication_reordering_and_growing_delays(seed, sync):
    X, y = classes_problem(seed)
    graph = {"topology": "random", "agents": 3 + seed, "seed": seed}
    result = anylag.solve(X, y, method="relay", transport="sim", sync=sync, **graph, **HOSTILE)
    assert result.status == "converged"
    assert result.objective == pytest.approx(pooled_classifier(X, y)[1], abs=1e-8)
    assert result.delays.max_seconds > 0.1


@pytest.mark.parametrize("method", ["dgd", "atc"])
def test_the_papers_methods_reach_their_fixed_point_through_the_same_trouble(method):
    X, y = classes_problem()
    options = {"method": method, "l2": 0.5, "intercept": False, "partition": "contiguous"}
    result = anylag.solve(X, y, transport="sim", **options, **HOSTILE)
    weights = ring_weights(4) if method == "dgd" else (ring_weights(4) + np.eye(4)) / 2
    expected = synchronous_fixed_point(method, weights, result.step, X, y, 0.5).mean(axis=0)
    assert result.status == "fixed-point"
    np.testing.assert_allclose(result.coef, expected, atol=1e-7)


@pytest.mark.parametrize("method", ["dgd", "relay"])
def test_a_synchronous_run_makes_the_same_iterates_whatever_the_network_does(method):
    def iterates(**trouble):
        sim = simulation(*classes_problem(), method=method, sync=True, refresh=False, **trouble)
        agent, seen = sim.agents["agent-0"], {}
        while len(seen) < 12:
            sim.step()
            if agent.iteration:
                seen[agent.iteration.updates] = agent.iteration.state.x
        return list(seen.values())

    np.testing.assert_allclose(iterates(), iterates(**HOSTILE), rtol=1e-12)


@both_exact_methods
def test_a_seed_fixes_the_whole_run(method):
    def run(seed):
        return anylag.solve(
            *classes_problem(), method=method, transport="sim", seed=seed, **HOSTILE
        )

    first, again, other = run(1), run(1), run(2)
    assert first.trace == again.trace != other.trace
    assert (first.coef == again.coef).all()


def test_others_go_on_updating_beside_a_slow_agent():
    result = anylag.solve(
        *classes_problem(), method="relay", transport="sim", slow={"agent-2": 0.1}
    )
    updates = [agent.updates for agent in result.agents]
    assert result.status == "converged" and updates[0] > 5 * updates[2]


def test_a_slow_inner_node_delays_only_its_own_term():
    sim = simulation(
        *classes_problem(), method="relay", topology="path", agents=3, slow={"agent-1": 5.0}
    )
    run_until(sim, lambda: sim.now > 3)
    assert sim.agents["agent-1"].counters.updates == 0
    far_end = sim.agents["agent-2"].iteration.state.x
    np.testing.assert_allclose(sim.agents["agent-0"].iteration.state.x, far_end, atol=0.01)
    first = simulation(*classes_problem(), method="relay", topology="path", agents=3)
    run_until(first, lambda: first.agents["agent-2"].counters.updates)
    assert np.abs(far_end - first.agents["agent-2"].iteration.state.x).max() > 0.05


@pytest.mark.slow
@both_exact_methods
def test_a_thousand_agents_solve_a_problem_with_no_more_events_for_each_update(method):
    def events_for_each_update(agents):
        costs = [bowl(str(i)) for i in range(agents)]
        sim, events = (
            Simulation(
                costs_task(make_spec({"topology": "random", "method": method}, agents), costs)
            ),
            0,
        )
        while not sim.coordinator.outcome:
            sim.step()
            events += 1
        outcome = sim.coordinator.outcome
        assert outcome.report.status == "converged"
        np.testing.assert_allclose(outcome.model.coef, lowest_point(costs), atol=1e-5)
        return events / sum(agent.updates for agent in outcome.report.agents)

    assert events_for_each_update(1000) < 1.2 * events_for_each_update(50)


@with_admm
def test_a_dead_link_is_routed_around_and_named(method):
    X, y = classes_problem()
    sim = simulation(X, y, method=method, lost_after=1)
    run_until(sim, updating(sim))
    dead = {"agent-0", next(iter(sim.agents["agent-0"].iteration.links))}
    sim.reaches = lambda sender, recipient: {sender, recipient} != dead
    report = run_until(sim)
    assert report.status == "converged"
    assert report.objective == pytest.approx(pooled_classifier(X, y)[1], abs=1e-8)
    assert any("cannot reach" in note and all(n in note for n in dead) for note in report.notes)


@pytest.mark.parametrize("method", ["newton", "relay", "dgd"])
def test_a_cut_graph_never_passes_for_settled(method):
    sim = simulation(*classes_problem(), method=method, topology="path", l2=1, max_seconds=15)
    run_until(sim, updating(sim))
    sim.reaches = lambda *ends: set(ends) != {"agent-1", "agent-2"}
    report = run_until(sim)
    assert report.status == "budget"
    assert "{agent-0, agent-1}, {agent-2, agent-3}" in report.message


@pytest.mark.parametrize("method", ["newton", "relay", "dgd"])
def test_a_lost_agent_is_named_and_awaited_while_the_others_fall_quiet(method):
    sim = simulation(*classes_problem(), method=method, l2=1, max_seconds=40)
    run_until(sim, updating(sim))
    sim.reaches = lambda *ends: "agent-3" not in ends
    run_until(sim, lambda: sim.now > 20)
    updates = sim.agents["agent-0"].counters.updates
    report = run_until(sim)
    assert report.status == "budget" and "waiting for agent-3" in report.message
    assert sim.agents["agent-0"].counters.updates - updates < 150


@with_admm
def test_dropping_the_hub_of_a_star_gives_the_answer_on_the_other_rows(method):
    X, y = classes_problem()
    sim = simulation(X, y, method=method, topology="star", on_loss="drop")
    run_until(sim, updating(sim))
    sim.reaches = lambda *ends: "agent-0" not in ends
    report = run_until(sim)
    assert report.status == "converged" and "60 rows of agent-0 are missing" in report.message
    assert [(agent.name, agent.rows) for agent in report.missing_agents] == [("agent-0", 60)]
    assert report.objective == pytest.approx(pooled_classifier(X[60:], y[60:])[1], abs=1e-8)


@with_admm
def test_agents_that_return_at_different_times_are_not_taken_for_dead_links(method):
    X, y = classes_problem()
    sim = simulation(X, y, method=method, max_seconds=60)
    run_until(sim, updating(sim))
    sim.reaches = lambda *ends: not {"agent-0", "agent-2"} & set(ends)
    run_until(sim, lambda: sim.now > 15)
    sim.reaches = lambda *ends: "agent-2" not in ends
    restart(sim, "agent-0", X[:60], y[:60])
    run_until(sim, lambda: sim.now > 25)
    sim.reaches = lambda *ends: True
    restart(sim, "agent-2", X[120:180], y[120:180])
    assert run_until(sim).status == "converged"


@pytest.mark.slow
@both_exact_methods
def test_after_its_own_outage_the_coordinator_drops_nobody_who_is_a_little_late(method):
    sim = simulation(*classes_problem(), method=method, on_loss="drop", slow=UNHURRIED)
    run_until(sim, updating(sim))
    sim.reaches = lambda *ends: (
        COORDINATOR not in ends or sim.now > (20 if "agent-0" in ends else 23)
    )
    report = run_until(sim)
    assert report.status == "converged" and not report.missing_agents


@with_admm
def test_a_model_without_an_agents_rows_says_so_though_that_agent_is_back(method):
    sim = simulation(*classes_problem(), method=method, on_loss="drop", slow={"agent-0": 1.0})
    run_until(sim, updating(sim))
    sim.reaches = lambda *ends: "agent-3" not in ends
    run_until(sim, lambda: sim.now > 12 and latest(sim) and len(latest(sim).agents) == 3)
    sim.reaches = lambda *ends: True
    run_until(sim, lambda: not sim.coordinator.roster.members["agent-3"].dropped)
    sim.coordinator.stop()
    report = run_until(sim)
    assert [agent.name for agent in report.missing_agents] == ["agent-3"]
    assert "rows of agent-3 are missing" in report.message


@with_admm
def test_an_agent_that_returns_with_other_labels_outdates_the_best_point(method):
    X, y = classes_problem()
    sim = simulation(X, y, method=method, slow={"agent-1": 0.2})
    assert not run_until(sim, lambda: len(sim.coordinator.log.curve) > 2)
    y = np.concatenate([-y[:60], y[60:]])
    restart(sim, "agent-0", X[:60], y[:60])
    assert run_until(sim).objective == pytest.approx(pooled_classifier(X, y)[1], abs=1e-8)


def test_a_restarted_coordinator_waits_no_longer_than_its_budget_and_invents_no_model():
    spec = dataclasses.replace(
        make_spec({"max_seconds": 30}, 2), members={"agent-0": 0, "agent-1": 0}
    )
    sim = Simulation(costs_task(spec, [bowl("a"), bowl("b")]))
    sim.reaches = lambda *ends: "agent-1" not in ends
    report = run_until(sim, lambda: sim.now > 40)
    assert report.status == "budget" and sim.coordinator.outcome.model is None


def test_an_agent_refuses_a_second_selection_of_its_table():
    rows = Rows(table_from_arrays(*classes_problem()))
    rows.describe(Selection(), moments=False)
    with pytest.raises(anylag.InputError, match="Start this agent again"):
        rows.describe(Selection(ignore=("1",)), moments=False)


@pytest.mark.slow
@both_exact_methods
def test_lost_requests_and_replies_are_sent_again(method):
    X, y = classes_problem()
    sim = simulation(X, y, method=method, lost_after=60, slow=UNHURRIED)
    rng = np.random.default_rng(0)
    sim.reaches = lambda *ends: COORDINATOR not in ends or rng.random() > 0.25
    assert run_until(sim).objective == pytest.approx(pooled_classifier(X, y)[1], abs=1e-8)


def test_values_of_other_plans_runs_shapes_and_senders_never_reach_the_iterate():
    X, y = classes_problem()
    sim = simulation(X, y, topology="path", refresh=False)
    run_until(sim, updating(sim))
    agent, poison = sim.agents["agent-0"], np.full(8, 1e6)
    epoch, last = agent.iteration.epoch, 2**62
    for sender, message in [
        ("agent-1", Value(0, epoch - 2, last, 0, last, 0.0, poison)),
        ("agent-1", Value(7, epoch, last, 0, last, 0.0, poison)),
        ("agent-1", Value(0, epoch, last, 0, last, 0.0, poison[:5])),
        ("agent-1", Value(0, epoch, last, 0, last, 0.0, poison * 1e300)),
        ("agent-3", Value(0, epoch, last, 0, last, 0.0, poison)),
        ("agent-1", Ack(0, epoch, last)),
    ]:
        agent.receive(sender, message, sim.now)
    report = run_until(sim)
    assert report.objective == pytest.approx(pooled_classifier(X, y)[1], abs=1e-8)
    assert max(point.objective for point in sim.coordinator.log.curve) < np.log(2)
    assert report.agents[0].rejected_messages == 4


def test_a_bad_stage_is_rolled_back(monkeypatch):
    X, y = load_breast_cancer(return_X_y=True)
    thetas, honest = [], relay.RelaySide._plan

    def sabotaged(self, geometry, *arguments, **keywords):
        if self.refreshes == 1:
            geometry.steps[:] *= 50
        return honest(self, geometry, *arguments, **keywords)

    def recorded(*arguments, **keywords):
        thetas.append((stage := Stage(*arguments, **keywords)).theta)
        return stage

    monkeypatch.setattr(relay.RelaySide, "_plan", sabotaged)
    monkeypatch.setattr(relay, "Stage", recorded)
    result = anylag.solve(X, y, method="relay", transport="sim")
    assert thetas[:3] == [1.0, 0.1, 1.0]
    assert max(point.objective for point in result.trace) > 1
    assert result.objective == pytest.approx(pooled_classifier(X, y)[1], abs=1e-8)


@pytest.mark.slow
def test_when_the_refreshes_run_out_the_run_ends_on_the_safe_metric(monkeypatch):
    monkeypatch.setattr(relay, "MAX_REFRESHES", 1)
    sim = simulation(*load_breast_cancer(return_X_y=True), method="relay", max_seconds=2)
    run_until(sim, updating(sim))
    first_metrics = [agent.iteration.rule.metric for agent in sim.agents.values()]
    assert run_until(sim).refreshes == 1
    assert [agent.iteration.rule.metric for agent in sim.agents.values()] == first_metrics


@pytest.mark.slow
@pytest.mark.parametrize(
    "cut_off", [["agent-0", "agent-1", "agent-2", "agent-3"], ["agent-2"], ["agent-0"]]
)
def test_losing_the_coordinator_during_a_stage_still_converges(cut_off):
    X, y = classes_problem()
    X = X + y[:, None]
    sim = simulation(X, y, method="relay", lost_after=0.5, max_seconds=6)
    run_until(sim, in_a_risky_stage(sim))
    assert in_a_risky_stage(sim)()
    sim.reaches = lambda *ends: not (COORDINATOR in ends and set(cut_off) & set(ends))
    run_until(sim, lambda: sim.now > 5.9)
    model, _ = pooled_classifier(X, y)
    for agent in sim.agents.values():
        assert not agent.iteration.unguaranteed
        np.testing.assert_allclose(agent.iteration.state.x[:-1], model.coef_[0], atol=1e-5)


def test_a_forced_unsafe_step_is_reported_as_diverged():
    with pytest.raises(
        anylag.RunError, match=r"agent-\d.* grew without bound|without bound at agent"
    ):
        anylag.solve([bowl("a"), bowl("b")], transport="sim", method="atc", step=3, force_step=True)
