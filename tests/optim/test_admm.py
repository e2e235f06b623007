"""admm on subproblems and on costs with a prox, against CVXPY on the whole problem."""

import sys

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from coupled_problems import generators, price_of, random_network
from grids import solve_whole
from simulated import HOSTILE
from user_code import Bowl

import anylag

x, y = cp.Variable(name="x"), cp.Variable(name="y")


def part(cost, *constraints, **names):
    return anylag.Subproblem(cp.Problem(cp.Minimize(cost), list(constraints)), **names)


def solve(problems, **options):
    return anylag.solve(problems, **{"transport": "sim", "max_seconds": 20, **options})


def converged(problems, **options):
    result = solve(problems, **options)
    assert result.status == "converged", result.message
    return result


def seeds(quick, slow):
    later = (pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, slow))
    return pytest.mark.parametrize("seed", [*range(quick), *later])


@seeds(3, 18)
def test_random_networks_agree_with_cvxpy(seed):
    parts, graph = random_network(seed)
    whole, ties = solve_whole(parts)
    options = {"jitter": 0.001, "message_loss": 0.05, "sync": seed % 5 == 4, "seed": seed}
    result = converged(parts, topology=graph, tol=1e-5, **options)
    assert result.method == "admm" and result.objective == pytest.approx(whole.value, rel=1e-4)
    if result.gap_bound is not None:
        assert result.objective - whole.value <= result.gap_bound + 1e-6
    for name, tie in ties.items():
        price = tie.dual_value if name.startswith("limit") else -tie.dual_value
        np.testing.assert_allclose(result.prices[name], price, atol=2e-3 * abs(price).max() + 1e-5)
    # The agents' own variables give the reported objective, values and violation.
    terms = {name: [] for name in result.violation}
    for agent, problem in zip(result.agents, parts, strict=True):
        problem.problem.variables()[0].value = result.local[agent.name]["x"]
        assert max(np.max(c.violation()) for c in problem.problem.constraints) < 1e-6
        for name, term in (problem.shared | problem.balance | problem.limit).items():
            terms[name].append(term.value)
    assert sum(p.problem.objective.value for p in parts) == pytest.approx(result.objective, 1e-6)
    for name, values in terms.items():
        total, role = sum(values), name.split()[0]
        off = {"shared": np.ptp(values, axis=0), "balance": abs(total), "limit": total.clip(0)}
        assert result.violation[name] == pytest.approx(off[role].max(), abs=1e-6)
        if role == "shared":
            np.testing.assert_allclose(result.shared[name], np.mean(values, axis=0), atol=1e-6)


@seeds(3, 12)
def test_random_infeasible_networks_are_found_and_the_name_at_fault_is_given(seed):
    parts, graph = random_network(seed, feasible=False)
    assert solve_whole(parts)[0].status == "infeasible"
    result = solve(parts, topology=graph, seed=seed)
    assert result.status == "infeasible" and " 0'" in result.message
    assert result.objective is None and not (result.prices or result.shared or result.local)


def test_an_infeasible_balance_says_by_how_much_and_one_just_feasible_converges():
    result = solve(generators(demand=160.5))
    assert "'power' add up to at most -0.5." in result.message
    assert result.violation["power"] >= 0.5 - 1e-9
    assert converged(generators(demand=159.5)).local["agent-0"]["p"] == pytest.approx(39.5, 1e-3)


def test_names_that_cannot_be_met_only_together_are_both_given():
    both = {"a": x, "b": y}
    innocent = {"shared": both, "balance": {"spare": cp.Variable()}}
    result = solve([part(x, x >= y + 1, **innocent), part(y**2, y >= x + 1, **innocent)])
    assert result.status == "infeasible" and "'a', 'b' cannot be met together" in result.message


def test_a_solution_far_away_is_not_taken_for_none():
    result = converged([part(x**2, shared={"x": x}), part(0, x >= 1e8, shared={"x": x})])
    assert result.shared["x"] == pytest.approx(1e8, rel=1e-4)


def test_a_whole_problem_that_is_unbounded_is_an_error():
    with pytest.raises(anylag.RunError, match=r"seems unbounded.*'x' grew"):
        solve([part(-x, shared={"x": x}), part(x / 2, x >= 0, shared={"x": x})])


def test_prices_have_the_sign_of_the_rise_in_cost():
    def cost(extra_demand, less_room):
        names = [
            {"balance": {"b": x - 1 - extra_demand}, "limit": {"l": y - 1 + less_room}},
            {"balance": {"b": x}, "limit": {"l": y}},
        ]
        return converged([part(x**2 + (y - 3) ** 2, **each) for each in names], tol=1e-8)

    base, step = cost(0, 0), 1e-3
    assert base.prices == pytest.approx({"b": 1.0, "l": 5.0})
    assert (cost(step, 0).objective - base.objective) / step == pytest.approx(1.0, abs=2e-3)
    assert (cost(0, step).objective - base.objective) / step == pytest.approx(5.0, abs=2e-3)


def test_utilities_are_maximised_under_a_limit_and_one_that_does_not_bind_has_no_price():
    users = [
        anylag.Subproblem(cp.Problem(cp.Maximize(w * cp.log(x))), limit={"a": x - 2, "b": x - 50})
        for w in (1, 2, 3)
    ]
    result = converged(users)
    assert result.prices == pytest.approx({"a": 1.0, "b": 0.0}, abs=1e-3)
    assert [rates["x"] for rates in result.local.values()] == pytest.approx([1, 2, 3], rel=1e-3)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_costs_in_other_units_take_at_most_three_times_the_rounds(unit):
    usual, other = (converged(generators(8, 120, u), topology="path") for u in (1, unit))
    assert other.prices["power"] == pytest.approx(unit * price_of(range(1, 9), 120), rel=1e-3)
    assert other.agents[0].updates <= 3 * usual.agents[0].updates


def test_watts_do_as_well_as_megawatts():
    plants = [part(c * 1e-5 * x, x >= 0, x <= 2e8, balance={"p": x - 9e7}) for c in (1, 1.1, 3)]
    assert converged(plants).prices["p"] == pytest.approx(1.1e-5, rel=1e-3)


def test_a_penalty_that_is_far_too_large_does_not_make_a_price_look_like_zero():
    first = part(y**2, y == 1e-7 * x, shared={"x": x}, balance={"b": y})
    result = solve([first, part(0, shared={"x": x}, balance={"b": -1})], max_seconds=0.5)
    assert result.status != "converged" or result.prices["b"] == pytest.approx(2, rel=1e-2)


def test_one_large_entry_of_a_name_does_not_hide_that_another_cannot_be_met():
    lines = part(1e6 + x, x >= 10, limit={"cap": cp.hstack([x - 5, x - 1e9])})
    assert "'cap'[0] add up to at least" in solve([lines, lines]).message
    v = cp.Variable(2)
    apart = [
        part(20 * v[0], v >= [1e5, low], v[1] <= low + 1, shared={"v": v}) for low in (0.0, 2.0)
    ]
    assert "'v'[1] stay at least" in solve(apart).message


def test_a_shortfall_below_the_tolerance_still_gets_a_verdict():
    assert solve(generators(demand=160.002)).status in ("converged", "infeasible")


def gentle_slopes():
    v = cp.Variable(2)
    box = v >= 0, v <= [1, 1e3]
    yield [part(a * v[0] + b * v[1], *box, shared={"v": v}) for a, b in [(1e4, -0.1), (-1e4, -0.2)]]
    yield [part(slope * x, x >= 0, x <= 1e6, shared={"x": x}) for slope in (1, -1.00005)]
    yield [part(-w * 1e-10 * x, x >= 0, x <= 1e10, limit={"l": x - 5e9}) for w in (1, 2)]
    yield [part((x / 1e10 - c) ** 2, shared={"x": x}) for c in (1, 3)]


@pytest.mark.parametrize(
    ("parts", "optimum"), list(zip(gentle_slopes(), [-300, -50, -2, 2], strict=True))
)
def test_a_gentle_slope_is_not_taken_for_the_optimum(parts, optimum):
    result = solve(parts, max_seconds=0.2)
    assert result.status == "budget" or result.objective == pytest.approx(optimum, rel=1e-2)


def test_answers_of_zero_and_costs_of_zero_end():
    v, rng = cp.Variable(3), np.random.default_rng(0)
    assert not converged([part(cp.norm(v), shared={"v": v})] * 3).shared["v"].any()
    truth, rows = rng.normal(size=3), rng.normal(size=(3, 2, 3))
    exact_fit = [part(cp.sum_squares(A @ v - A @ truth), shared={"v": v}) for A in rows]
    np.testing.assert_allclose(converged(exact_fit).shared["v"], truth, atol=1e-6)
    balls = [part(0, cp.norm(v - centre) <= 0.9, shared={"v": v}) for centre in np.eye(3)]
    assert np.linalg.norm(converged(balls).shared["v"] - np.eye(3), axis=1).max() <= 0.9001


def test_agents_between_the_holders_carry_a_name_and_keep_nothing_of_it():
    ends = [part((x - c) ** 2 + y**2, shared={"x": x}, balance={"b": y - c}) for c in (1, 5)]
    between = [part((x - 7) ** 2), part(3.0)]
    result = converged([ends[0], *between, ends[1]], topology="path")
    assert result.shared == pytest.approx({"x": 3.0}, rel=1e-3)
    assert result.prices == pytest.approx({"b": 6.0}, rel=1e-3)
    assert result.objective == pytest.approx(8 + 18 + 3, rel=1e-3)
    assert result.local["agent-1"] == pytest.approx({"x": 7.0})


def test_hostile_links_change_nothing():
    result = converged(generators(), **HOSTILE, max_seconds=100)
    assert result.prices["power"] == pytest.approx(price_of(range(1, 5), 60), rel=1e-3)


def test_a_matrix_keeps_its_shape_and_a_saved_run_gives_it_back(tmp_path):
    matrix, aims = cp.Variable((2, 3), name="m"), np.arange(12.0).reshape(2, 2, 3)
    parts = [part(cp.sum_squares(matrix - aim), shared={"m": matrix}) for aim in aims]
    result = converged(dict(zip(["east", "west"], parts, strict=True)), out=tmp_path / "run")
    np.testing.assert_allclose(result.shared["m"], aims.mean(axis=0), atol=1e-2)
    saved = anylag.load(tmp_path / "run")
    np.testing.assert_array_equal(saved.shared["m"], result.shared["m"])
    np.testing.assert_array_equal(saved.local["west"]["m"], result.local["west"]["m"])
    assert saved.settings.topology == "names" and saved.tol == 1e-4
    with pytest.raises(anylag.InputError, match="shared, prices and local"):
        _ = saved.coef


def test_a_run_that_is_out_of_time_gives_its_violation_and_no_gap():
    result = solve(generators(8, 120), topology="path", max_seconds=0.02)
    assert result.status == "budget" and result.gap_bound is result.gap_estimate is None
    made = sum(variables["p"] for variables in result.local.values())
    assert result.violation["power"] == pytest.approx(abs(made - 120)) and abs(made - 120) > 0.1


def test_a_name_that_one_agent_uses_gets_a_warning_and_is_still_enforced():
    typo = part((x - 3) ** 2 + y**2, balance={"pwoer": x - 1}, shared={"y": y})
    with pytest.warns(anylag.DataWarning, match="Only agent-0 uses the name 'pwoer'"):
        result = converged([typo, part((y - 2) ** 2, shared={"y": y})])
    assert result.local["agent-0"] == pytest.approx({"x": 1, "y": 1}, rel=1e-3)


@pytest.mark.parametrize(
    ("odd", "words"),
    [
        ({"limit": {"n": x}}, "'n' is shared at agent-0, agent-1, but a limit at agent-2"),
        ({"shared": {"n": cp.Variable(2)}}, r"shape \(\) at .* but of shape \(2,\) at agent-2"),
    ],
)
def test_a_name_has_one_role_and_one_shape(odd, words):
    with pytest.raises(anylag.InputError, match=words):
        solve([part(x**2, shared={"n": x})] * 2 + [part(x**2, **odd)])


@pytest.mark.parametrize(
    ("problems", "options", "words"),
    [
        (generators(), {"method": "newton"}, "agent-0 has a subproblem.*--method admm"),
        (generators(), {"l2": 0.1}, "--l2 does not go with a subproblem"),
        ([part(x**2), part(y**2)], {}, "nothing to agree on"),
        ([*generators(2), part(x, x >= 1, x <= 0)], {}, "agent-2.*infeasible"),
        ([*generators(2), np.eye(2)], {}, "cost of agent-2"),
        (generators()[0], {}, "Give a list"),
        (dict(enumerate(generators())).values(), {}, "Give a list"),
        ([each.problem for each in generators()], {}, "Wrap each"),
        (generators(2), {"topology": [(0, 1)]}, "networkx.Graph"),
        (dict(enumerate(generators(2))), {"topology": nx.path_graph(3)}, "no subproblem.*: 2"),
        (dict(enumerate(generators(2), 1)), {"topology": nx.path_graph(2)}, "no node '2'"),
        (generators(2), {"topology": nx.DiGraph([(0, 1)])}, "to_undirected"),
        (generators(2), {"topology": nx.empty_graph(2)}, "not connected"),
    ],
)
def test_refusals(problems, options, words):
    with pytest.raises(anylag.InputError, match=words):
        solve(problems, **options)


class DistanceInBox:
    def __init__(self, point, low=-9.0, high=9.0):
        self.point, self.low, self.high, self.dimension = np.array(point), low, high, len(point)

    def value(self, x):
        return abs(x - self.point).sum()

    def prox(self, v, t):
        return np.clip(v - np.clip(v - self.point, -t, t), self.low, self.high)


POINTS = [1.0, 7.0], [2.0, 5.0], [6.0, 8.0]


def test_costs_with_a_prox_find_the_median_within_their_boxes_without_cvxpy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    result = converged([DistanceInBox(point, high=6.0 + at) for at, point in enumerate(POINTS)])
    assert result.method == "admm" and result.objective == pytest.approx(9, rel=1e-3)
    np.testing.assert_allclose(result.coef, [2, 6], atol=1e-2)
    np.testing.assert_array_equal(result.shared["x"], result.coef)


def test_a_prox_a_gradient_and_a_subproblem_can_share_one_x():
    v, bowl = cp.Variable(2), Bowl(np.ones(2), np.array([3.0, -4.0]))
    result = converged([DistanceInBox([0.0, 0.0]), bowl, part(0, v <= 1.5, shared={"x": v})])
    np.testing.assert_allclose(result.shared["x"], [1.5, -3.0], atol=1e-2)


def test_l2_is_added_to_costs_with_a_prox():
    result = converged([DistanceInBox([5.0])] * 3, l2=1.5)
    assert result.coef == pytest.approx([2], rel=1e-3)
    assert result.objective == pytest.approx(12, rel=1e-3)


def test_boxes_that_do_not_meet_are_infeasible_in_the_entry_that_is_at_fault():
    result = solve([DistanceInBox(POINTS[0], high=1.0), DistanceInBox(POINTS[1], [0, 3], np.inf)])
    assert result.status == "infeasible" and "'x'[1] stay at least" in result.message


@pytest.mark.parametrize("method", ["newton", "relay", "dgd", "atc", "pg-extra"])
def test_a_method_that_would_ignore_a_prox_refuses_it(method):
    class Boxed(Bowl):
        def prox(self, v, t):
            return np.clip(v, 0, 1)

    with pytest.raises(anylag.InputError, match=f"prox, which {method} would ignore"):
        solve([Boxed(np.ones(2), np.ones(2))] * 2, method=method)


def test_a_prox_that_returns_nonsense_fails_the_run_by_name():
    broken = DistanceInBox([1.0], low=np.nan)
    with pytest.raises(anylag.RunError, match="agent-1 failed: its cost's prox is not finite"):
        solve([DistanceInBox([0.0]), broken])
