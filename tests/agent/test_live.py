"""Live runs in the simulator: agents that come and go, cuts, and problems that change."""

import cvxpy as cp
import numpy as np
import pytest
from live_networks import LiveRun, ProxPull, Pull, mean_of, plant
from oracles import metropolis_weights
from sklearn.linear_model import Ridge

import anylag
from anylag.protocol.node import COORDINATOR


def ring(kind=ProxPull, **options):
    pulls = dict(zip("abcd", map(kind, (0.0, 10.0, 20.0, 15.0)), strict=True))
    return LiveRun(pulls, topology="ring", **options)


def assert_at_optimum(live, names):
    right = mean_of([live.problems[name] for name in names])
    for name in names:
        assert live.estimates[name].settled
        np.testing.assert_allclose(live.estimates[name].x, right, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("sync", [False, True])
def test_the_survivors_reach_their_own_optimum_without_the_coordinator(sync):
    live = ring(sync=sync)
    live.settle()
    live.sim.kill(COORDINATOR)
    live.sim.kill("a")
    estimates = live.recover()
    assert_at_optimum(live, "bcd")
    assert [estimates[name].neighbours for name in "bcd"] == [("c",), ("b", "d"), ("c",)]
    live.start("a", with_state=True)
    live.recover()
    assert_at_optimum(live, "abcd")


def test_each_part_of_a_cut_network_solves_its_own_problem_until_it_heals():
    live = ring()
    live.settle()
    live.cut("ab", "cd")
    live.recover()
    assert_at_optimum(live, "ab")
    assert_at_optimum(live, "cd")
    live.cuts.clear()
    live.recover()
    assert_at_optimum(live, "abcd")


def test_a_link_that_works_one_way_is_left_out_at_both_ends():
    live = ring()
    live.settle()
    live.sim.reaches = lambda *ends: ends != ("a", "b")
    estimates = live.recover()
    assert (estimates["a"].neighbours, estimates["b"].neighbours) == (("d",), ("c",))
    assert_at_optimum(live, "abcd")


def test_the_coordinator_mends_the_ring_as_agents_come_and_go():
    live = ring()
    live.settle()
    live.start("e", ProxPull(100.0))
    assert live.recover()["a"].neighbours == ("b", "e")
    assert_at_optimum(live, "abcde")
    live.sim.agents["b"].stop("It was stopped.")
    live.sim.kill("d")
    assert live.recover()["a"].neighbours == ("c", "e")
    assert_at_optimum(live, "ace")
    assert live.notices[-3:] == [
        "e has joined.",
        "b has left: it was stopped on its own host.",
        "d has left: nothing came from it for 2 s.",
    ]


def test_holders_of_a_name_find_each_other_when_its_carrier_dies():
    def part(target, *names):
        x = cp.Variable(name="x")
        problem = cp.Problem(cp.Minimize(cp.square(x - target)))
        return anylag.Subproblem(problem, shared=dict.fromkeys(names, x))

    parts = {"a": part(0, "x"), "b": part(1, "x"), "c": part(5, "x"), "d": part(9, "other")}
    live = LiveRun(parts, topology="ring")
    assert live.settle()["a"].shared["x"] == pytest.approx(2, rel=1e-4)
    live.sim.kill(COORDINATOR)
    live.sim.kill("b")
    assert live.recover()["a"].shared["x"] == pytest.approx(2.5, rel=1e-4)


@pytest.mark.parametrize("method", ["dgd", "atc"])
def test_a_rule_moves_a_silent_neighbours_weight_to_the_diagonal(method):
    live = ring(Pull, method=method)
    live.settle()
    live.sim.kill(COORDINATOR)
    live.sim.kill("d")
    found = [estimate.x[0] for estimate in live.recover().values()]
    weights = metropolis_weights(4, [(0, 1), (1, 2), (2, 3), (3, 0)])
    weights = (weights + np.eye(4)) / 2 if method == "atc" else weights
    weights = weights[:3, :3] + np.diag(weights[:3, 3])
    steps = live.sim.coordinator.definition.step * (weights if method == "atc" else np.eye(3))
    right = np.linalg.solve(np.eye(3) - weights + steps, steps @ [0.0, 10.0, 20.0])
    np.testing.assert_allclose(found, right, rtol=1e-6)


@pytest.mark.parametrize("method", ["admm", "dgd"])
def test_a_settled_network_makes_no_updates_until_a_change(method):
    live = ring(Pull, method=method)
    before = live.settle()["c"].x
    live.wait(0.002)  # for an update that had begun
    updates = live.updates
    live.wait(20.0)
    assert (live.updates == updates).all()
    assert live.change("a", Pull(8.0)) is None
    assert not live.estimates["a"].settled
    assert live.settle()["c"].x > before + 0.1


@pytest.mark.parametrize("seed", range(2))
def test_no_agent_says_settled_before_it_is_within_the_tolerance(seed):
    rng = np.random.default_rng(seed)
    pulls = {n: ProxPull(rng.normal(5, 3), 10 ** rng.uniform(-1, 1)) for n in "abcdef"}
    faults = {"jitter": 0.02, "message_loss": 0.05, "slow": {"e": 0.1}}
    live = LiveRun(pulls, topology="path", seed=seed, **faults)
    live.settle()
    live.change("a", ProxPull(50.0))
    while not live.sim.agents["a"].iteration.is_settled:
        live.sim.step()
    assert live.estimates["a"].x == pytest.approx(mean_of(live.problems.values()), rel=1e-4)


def test_a_change_costs_about_a_first_solve_and_a_small_one_far_less():
    rng = np.random.default_rng(0)
    live = LiveRun({n: ProxPull(rng.normal(5, 3, 3)) for n in "abcdefgh"}, topology="ring")
    live.settle()
    counts = [live.updates.max()]
    for move in (10.0, 1e-3):
        live.change("c", ProxPull(live.problems["c"].target + move))
        live.settle()
        assert_at_optimum(live, "abcdefgh")
        counts.append(live.updates.max())
    first, large, small = np.diff([0, *counts])
    assert large <= 1.5 * first and small < first / 2


class Broken(ProxPull):
    def prox(self, v, t):
        raise ZeroDivisionError("no good")


class NotANumber(Pull):
    def gradient(self, x):
        return x * np.nan


@pytest.mark.parametrize(
    ("method", "new", "reason"),
    [
        ("admm", ProxPull([1.0, 2.0]), "cannot change to a cost of dimension 2"),
        ("admm", Broken(1.0), "no good"),
        ("admm", NotANumber(1.0), "not finite|NaN"),
        ("admm", (np.eye(2), np.ones(2)), "cannot change to rows of data"),
        ("dgd", ProxPull(1.0), "dgd would ignore the new cost's prox"),
        ("dgd", NotANumber(1.0), "not finite|NaN"),
        ("dgd", Pull(1.0, 100.0), "smoothness is 100, and the run's step is safe only below 2"),
    ],
)
def test_a_bad_change_is_refused_and_the_old_problem_stands(method, new, reason):
    live = ring(Pull, method=method)
    before = live.settle()["a"].x
    with pytest.raises(Exception, match=reason):
        raise live.change("a", new)
    live.change("c", Pull(20.0))
    live.wait(0.1)
    np.testing.assert_allclose(live.settle()["a"].x, before, rtol=1e-4)


def test_a_steep_newcomer_shortens_the_step_of_all_until_it_leaves():
    live = ring(Pull, method="dgd")
    live.settle()
    before = live.sim.coordinator.definition.step
    live.start("e", Pull(3.0, 10.0))
    live.recover()
    steps = {agent.iteration.plan.step for agent in live.running.values()}
    assert list(steps) == [pytest.approx(before / 10)]
    live.sim.agents["e"].stop("It was stopped.")
    live.recover()
    assert {agent.iteration.plan.step for agent in live.running.values()} == {before}


def test_the_step_grows_when_all_costs_have_become_flat():
    live = LiveRun({"a": Pull(1.0, 1e9), "b": Pull(2.0)}, method="dgd")
    live.settle()
    live.change("a", Pull(10.0))
    assert np.mean([estimate.x for estimate in live.recover().values()]) == pytest.approx(6)


def test_a_rule_forgets_a_wild_reading():
    live = ring(Pull, method="dgd")
    before = live.settle()["c"].x
    live.change("a", Pull(1e13))
    live.wait(0.5)
    live.change("a", Pull(0.0))
    assert live.settle()["c"].x == pytest.approx(before, rel=1e-6)


@pytest.mark.parametrize("method", ["admm", "dgd"])
@pytest.mark.parametrize("targets", [(0.0, 0.0, 0.0), (-1.0, 0.0, 1.0)])
def test_an_answer_of_zero_settles_too(method, targets):
    live = LiveRun({name: Pull(5.0) for name in "abc"}, method=method, topology="path")
    live.settle()
    for name, target in zip("abc", targets, strict=True):
        live.change(name, Pull(target))
    assert live.settle(10.0)["b"].x == pytest.approx(0, abs=1e-6)


def test_a_first_agent_with_no_smoothness_is_refused_alone():
    vague = Pull(9.0)
    vague.smoothness = vague.strong_convexity = None
    live = LiveRun({"a": Pull(1.0), "b": Pull(1.0), "c": vague}, method="dgd")
    assert live.recover()["a"].x == pytest.approx(1)
    assert "c has no smoothness" in live.sim.agents["c"].ending.message


@pytest.mark.parametrize("seconds", [0.0, 0.15, 0.3, 0.45])
def test_a_misfit_that_waits_for_the_coordinators_return_displaces_nobody(seconds):
    live = ring()
    live.settle()
    live.sim.kill(COORDINATOR)
    live.start("z", ProxPull([1.0, 2.0]))
    live.wait(1 + seconds)
    live.sim.start_coordinator()
    assert list(live.recover()) == list("abcd")
    assert_at_optimum(live, "abcd")


def test_a_newcomer_that_does_not_fit_is_refused_and_the_others_go_on():
    live = ring()
    live.settle()
    live.start("e", ProxPull([1.0, 2.0]))
    live.start("f", (np.eye(2), np.ones(2)))
    live.recover()
    assert "dimension" in live.sim.agents["e"].ending.message
    assert "no rows" in live.sim.agents["f"].ending.message
    assert_at_optimum(live, "abcd")


def test_a_newcomers_misspelt_name_gets_a_warning():
    live = LiveRun({"a": plant(1, 2), "b": plant(1, 3)})
    live.settle()
    live.start("c", anylag.Subproblem(cp.Problem(cp.Minimize(0)), limit={"pwoer": -1}))
    live.recover()
    assert live.notices[-1].startswith("Only c uses the name 'pwoer'")


def test_rows_keep_their_penalty_as_agents_join_and_change():
    def rows(count):
        X = rng.normal(3, 2, (count, 3))
        return X, X @ [1.0, -2.0, 0.0] + 5 + rng.normal(size=count)

    rng = np.random.default_rng(0)
    live = LiveRun({"a": rows(20), "b": rows(30)}, loss="squared", l2=0.5)
    live.settle()
    live.start("c", rows(60))
    assert live.change("a", rows(5)) is None
    found = live.recover()["b"].x
    X, y = (np.concatenate(part) for part in zip(*live.problems.values(), strict=True))
    ridge = Ridge(0.5 * len(y)).fit(X, y)
    np.testing.assert_allclose(found, [*ridge.coef_, ridge.intercept_], rtol=1e-3, atol=1e-4)


def plants(unit=1.0):
    """The last two cannot meet their own demand."""
    figures = (1, 2, 20), (2, 3, 20), (1, 8, 1), (1, 9, 2)
    parts = (plant(unit * slope, *rest) for slope, *rest in figures)
    return LiveRun(dict(zip("abcd", parts, strict=True)), topology="ring")


def test_a_part_with_no_solution_says_so_rests_and_recovers_when_the_cut_heals():
    live = plants()
    live.settle()
    live.cut("ab", "cd")
    live.wait(2 * live.lost_after)
    found = [(estimate.settled, estimate.diverged) for estimate in live.estimates.values()]
    assert found == [(True, False)] * 2 + [(False, True)] * 2
    assert live.estimates["a"].prices["power"] == pytest.approx(5 / 1.5, rel=1e-4)
    assert live.estimates["d"].local["output"] == pytest.approx(2)
    updates = live.updates
    live.wait(5.0)
    assert (live.updates == updates).all()
    live.cuts.clear()
    for estimate in live.recover().values():
        assert estimate.prices["power"] == pytest.approx(19 / 1.5, rel=1e-4)
    assert (live.updates - updates).max() < 60


@pytest.mark.parametrize("seconds", [0.2, 0.6, 0.8, 3.0])
def test_an_overload_of_any_length_leaves_no_trace(seconds):
    live = plants(1e4)
    live.settle()
    live.change("a", plant(1e4, 100, 20))
    live.wait(seconds)
    assert not any(estimate.settled for estimate in live.estimates.values())
    assert live.change("a", plant(1e4, 2, 20)) is None
    for estimate in live.settle(3.0).values():
        assert estimate.prices["power"] == pytest.approx(1e4 * 19 / 1.5, rel=1e-4)


def test_an_unbounded_problem_never_settles():
    def part(slope, curvature):
        x = cp.Variable()
        cost = slope * x + curvature * cp.square(x)
        return anylag.Subproblem(cp.Problem(cp.Minimize(cost)), shared={"x": x})

    live = LiveRun({"a": part(1, 0), "b": part(2, 0), "c": part(0, 1)})
    assert live.settle()["a"].shared["x"] == pytest.approx(-1.5, rel=1e-4)
    live.change("c", part(0, 0))
    live.until(lambda: all(estimate.diverged for estimate in live.estimates.values()), 10.0)
    live.change("c", part(0, 2))
    assert live.settle()["a"].shared["x"] == pytest.approx(-0.75, rel=1e-4)
