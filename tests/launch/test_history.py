"""What `record` keeps, against NumPy and against the same run without it."""

import dataclasses

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from oracles import classes_problem
from recorded import bowls, gradients, of_agent, recorded, rounds
from simulated import HOSTILE, network, run_until

import anylag
from anylag import theory
from anylag.agent.source import source_of

METHODS = ["newton", "admm", "relay", "dgd", "atc", "pg-extra", "gradient-tracking"]
ARROWS = nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (3, 0)])


def matrix_form(method, costs, step, W, A):
    x = np.zeros((len(costs), costs[0].dimension))
    y = gradients(costs, x)
    while True:
        yield x
        if method == "dgd":
            x = W @ x - step * gradients(costs, x)
        elif method == "atc":
            x = W @ (x - step * gradients(costs, x))
        else:
            x, old = W @ (x - step * y), x
            y = A @ y + gradients(costs, x) - gradients(costs, old)


def weights_of(graph):
    """Written afresh, so that a slip in anylag's shows."""
    hears = nx.to_numpy_array(graph, nodelist=sorted(graph)).T
    if graph.is_directed():
        hears += np.eye(len(graph))
        return hears / hears.sum(axis=1, keepdims=True), hears / hears.sum(axis=0)
    degrees = hears.sum(axis=0)
    W = hears / (1 + np.maximum.outer(degrees, degrees))
    return (W := W + np.diag(1 - W.sum(axis=1))), W


@pytest.mark.parametrize(
    ("method", "graph", "transport"),
    [
        *(
            (method, ARROWS.to_undirected(), "sim")
            for method in ("dgd", "atc", "gradient-tracking")
        ),
        ("gradient-tracking", ARROWS, "sim"),
        pytest.param("gradient-tracking", ARROWS, "zmq", marks=pytest.mark.slow),
    ],
)
def test_synchronous_iterates_equal_the_matrix_form(method, graph, transport):
    trouble = {"jitter": 0.002, "message_loss": 0.1, "slow": {"agent-3": 0.002}}
    options = {"topology": graph, "transport": transport, "sync": True, "tol": 1e-6, **trouble}
    result = recorded(costs := bowls(5), method=method, step=0.1, **options)
    W, A = weights_of(graph)
    if method == "atc" and np.linalg.eigvalsh(W)[0] < 0:
        W = (np.eye(5) + W) / 2
    found = rounds(result)
    expected = [x for x, _ in zip(matrix_form(method, costs, 0.1, W, A), found, strict=False)]
    assert len(found) > 40
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_public_weights_are_those_of_the_runs():
    np.testing.assert_allclose(theory.directed_weights(ARROWS), weights_of(ARROWS))
    plain = ARROWS.to_undirected()
    np.testing.assert_allclose(theory.metropolis_weights(plain), weights_of(plain)[0])
    with pytest.raises(anylag.InputError, match="directed_weights"):
        theory.metropolis_weights(ARROWS)


@pytest.mark.parametrize("method", METHODS)
def test_recording_changes_nothing_in_a_simulated_run(method):
    X, y = classes_problem()
    options = {"method": method, "max_seconds": 0.4, "l2": 0.1, "seed": 3, **HOSTILE}
    kept, plain = (recorded(X, y, record=record, **options) for record in (True, False))
    assert plain.history == () and (kept.coef == plain.coef).all()
    assert kept == dataclasses.replace(plain, settings=kept.settings)
    frame = pd.DataFrame(kept.history)
    assert list(frame) == ["seconds", "agent", "updates", "gradients", "bytes_sent", "x"]
    assert frame.seconds.is_monotonic_increasing and frame.seconds.max() <= kept.solve_seconds + 0.1
    for agent in kept.agents:
        own = frame[frame.agent == agent.name]
        assert list(own.updates) == list(range(agent.updates + 1))
        assert own.gradients.is_monotonic_increasing and own.bytes_sent.is_monotonic_increasing


@pytest.mark.parametrize(
    ("method", "first", "vectors"), [("dgd", 0, 1), ("gradient-tracking", 1, 2)]
)
def test_the_counts_are_the_methods_own_and_not_the_monitors(method, first, vectors):
    result = recorded(bowls(4), method=method, sync=True)
    assert len(result.trace) >= 2
    for sample in result.history:
        assert sample.gradients == first + sample.updates
        assert sample.bytes_sent == sample.updates * 2 * vectors * 3 * 8


@pytest.mark.parametrize("method", ["admm", "relay", "newton"])
def test_iterates_are_in_the_units_of_the_users_columns(method):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(90, 2)) * [1, 100] + [50, -3], rng.integers(3, size=90)
    result = recorded(X, y, method=method, scale="standard", l2=0.1, tol=1e-12)
    model = np.column_stack([result.coef, result.intercept]).ravel()
    np.testing.assert_allclose(of_agent(result, "agent-2")[-1].x, model, rtol=1e-3, atol=1e-6)


def test_a_long_history_is_thinned_and_says_so():
    options = {"method": "dgd", "step": 1e-3, "max_seconds": 0.5}
    whole, thin = recorded(bowls(4), **options), recorded(bowls(4), max_samples=200, **options)
    assert not any("thinned" in note for note in whole.notes)
    assert 80 < len(thin.history) <= 200
    assert any(f"thinned to {len(thin.history)} samples" in note for note in thin.notes)
    every, kept = of_agent(whole, "agent-1"), of_agent(thin, "agent-1")
    assert [sample.updates for sample in kept[:4]] == [0, 1, 2, 3]
    assert kept[-1].updates == every[-1].updates
    assert all((sample.x == every[sample.updates].x).all() for sample in kept)


def test_a_long_x_leaves_room_for_fewer_samples():
    result = recorded(
        bowls(2, size=1000), method="dgd", step=1e-3, max_seconds=0.2, max_samples=1000
    )
    assert 30 < len(result.history) <= 100


def test_a_history_is_saved_with_its_run_and_damage_is_named(tmp_path):
    result = recorded(bowls(3), method="atc", out=tmp_path)
    assert repr(anylag.load(tmp_path).history) == repr(result.history)
    (file := tmp_path / "history.npz").write_bytes(file.read_bytes()[:-40])
    with pytest.raises(anylag.InputError, match=r"history\.npz is damaged"):
        anylag.load(tmp_path)
    np.savez(file, format=2)
    with pytest.raises(anylag.InputError, match="Upgrade"):
        anylag.load(tmp_path)


def test_a_history_goes_on_through_restarts():
    sim = network(
        costs := bowls(4), method="dgd", record=True, step=0.01, delay=0.01, max_seconds=4
    )
    run_until(sim, lambda: sim.now > 0.2)
    sim.start_agent("agent-1", source_of(costs[1], "agent-1"), with_state=True)
    run_until(sim, lambda: sim.now > 3)
    sim.start_coordinator()
    run_until(sim)
    track = sim.coordinator.outcome.history["agent-1"]
    assert (
        0 <= track.seconds[0] < 0.1 and track.seconds[-1] > 3 and (np.diff(track.seconds) > 0).all()
    )
    assert (track.updates == np.arange(len(track.updates))).all()
    assert (track.gradients == track.updates).all() and (np.diff(track.bytes_sent) >= 0).all()


@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize("method", METHODS[1:])
def test_a_budget_of_updates_is_kept_exactly(method, sync):
    result = recorded(bowls(4), method=method, sync=sync, max_updates=4, slow={"agent-0": 0.01})
    assert result.status == "budget" and "--max-updates" in result.message
    counts = [agent.updates for agent in result.agents]
    assert max(counts) == 4 and (min(counts) == 4 or not sync) and result.solve_seconds < 0.2


def test_runs_that_keep_no_history_refuse_it():
    with pytest.raises(anylag.InputError, match=r"--record.*--secure-sums"):
        recorded(*classes_problem(), secure_sums=True)
