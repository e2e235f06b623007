"""Compiled subproblems, against CVXPY and against closed forms."""

import math
import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest

from anylag.optim.admm import conic
from anylag.optim.admm.subproblem import Subproblem, compile_subproblem
from anylag.protocol.node import INLINE_WORK

# Each family takes a generator, and x and the private z in units of their own. It gives a cost,
# constraints, and a limit.


def linear(rng, x, z):
    rows = rng.normal(size=(4, 6))
    constraints = [rows @ cp.hstack([x, z]) <= 1, cp.abs(z) <= 2, x >= -3]
    return rng.normal(size=3) @ x + rng.normal(size=3) @ z + 7, constraints, z[:2] - 1


def degenerate(rng, x, z):
    """Equal costs, a variable that is free to drift, and constraints that repeat or just touch."""
    total = cp.sum(z[:2]) - cp.sum(x)
    constraints = [total == 0, 2 * total == 0, total <= 0, z >= 0, z[:2] <= 1, z[:2] <= 1]
    constraints += [z[0] + z[1] <= 2, x <= 1, x >= -1, cp.sum(x) <= 2]
    return cp.sum(z[:2]) + rng.integers(-1, 2, 3) @ x, constraints, x[0]


def polyhedral(rng, x, z):
    cost = cp.norm1(x - rng.integers(-2, 3, 3)) + cp.norm_inf(z - x)
    return cost, [x <= 1, x >= -2, cp.norm1(z) <= 2], cp.max(z)


def quadratic(rng, x, z):
    cost = cp.sum_squares(rng.normal(size=(2, 3)) @ x - z[:2] - 1) + cp.huber(z[0] - 2)
    return cost + rng.normal(size=3) @ z, [z >= -1, z <= 1, x[0] + z[2] <= 0.5], z[1]


def second_order(rng, x, z):
    cost = cp.norm(x - rng.normal(size=3)) + cp.norm(z - x) / 2 + rng.normal(size=3) @ z
    return cost, [cp.norm(z) <= 2, cp.norm(x) <= 4, x[0] <= 1], cp.sum_squares(z) - 1


def exponential(rng, x, z):
    cost = cp.log_sum_exp(rng.normal(size=(3, 3)) @ x) - rng.uniform(1, 2, 3) @ cp.log(z)
    return cost, [z <= 3, x <= 2, x >= -2], z + x


def power(rng, x, z):
    constraints = [cp.PowCone3D(z[0], z[1], x[0], 0.3), z <= 2, cp.abs(x) <= 3]
    constraints.append(cp.PowConeND(z, x[1], np.array([0.2, 0.3, 0.5])))
    return cp.sum_squares(z - rng.uniform(1, 2, 3)) - x[0], constraints, z[0]


def semidefinite(rng, x, z):
    matrix = cp.Variable((3, 3), PSD=True)
    constraints = [matrix[0] == x, cp.diag(matrix) == z, z <= 3]
    return cp.sum_squares(matrix - rng.normal(size=(3, 3))), constraints, cp.lambda_max(matrix)


POLYHEDRAL = [linear, degenerate, polyhedral, quadratic]
FAMILIES = [*POLYHEDRAL, second_order, exponential, power, semidefinite]


def example(family, seed, cost_unit=1.0, unit=1.0):
    """Its terms are a balance, a limit and x, in that order."""
    x, z = cp.Variable(3, name="x"), cp.Variable(3, name="z")
    cost, constraints, limit = family(np.random.default_rng(seed), x / unit, z / unit)
    problem = cp.Problem(cp.Minimize(cost_unit * cost), constraints)
    return Subproblem(problem, {"x": x}, {"balance": z[0] - x[1] + unit}, {"limit": unit * limit})


def compiled(cost, constraints=(), **couplings):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    return compile_subproblem(Subproblem(problem, **couplings), "north")


def terms_in_cvxpy(subproblem):
    allowance = cp.Variable(subproblem.limit["limit"].size)
    terms = cp.hstack([subproblem.balance["balance"], allowance, subproblem.shared["x"]])
    return terms, [*subproblem.problem.constraints, subproblem.limit["limit"] <= allowance]


def optimum(cost, constraints):
    with warnings.catch_warnings(action="ignore"):
        problem = cp.Problem(cp.Minimize(cost), constraints)
        return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def wander(solver, seed, rounds):
    """Targets that jump, then creep, and weights that change now and then."""
    rng, sizes = np.random.default_rng(seed), [each.size for each in solver.couplings]
    targets = np.zeros(sum(sizes))
    for index in range(rounds):
        if index % 7 == 0:
            weights = np.repeat(10 ** rng.uniform(-1, 1, len(sizes)), sizes)
        targets = 0.9 * targets + rng.normal(size=len(targets)) * rng.choice([2, 0.3, 1e-3])
        yield targets, weights


@pytest.mark.parametrize("family", FAMILIES)
def test_solves_agree_with_cvxpy(family):
    subproblem = example(family, 0)
    solver = compile_subproblem(subproblem, "north")
    cost, (terms, constraints) = subproblem.problem.objective.expr, terms_in_cvxpy(subproblem)
    for index, (targets, weights) in enumerate(wander(solver, 1, 20)):
        solution = solver.solve(targets, weights)
        if index % 10 != 9:
            continue
        best = optimum(cost + weights @ cp.square(terms - targets) / 2, constraints)
        assert solution.terms == pytest.approx(terms.value, abs=2e-4)
        assert solution.cost + weights @ (solution.terms - targets) ** 2 / 2 == pytest.approx(
            best, rel=1e-7, abs=1e-7
        )
        values = solver.unpack(solution)
        for variable in subproblem.problem.variables():
            variable.value = variable.project(values[variable.name()])
        assert solution.cost == pytest.approx(cost.value, abs=1e-8)
        limit = solver.expressions(solution)[1:-3]
        assert limit == pytest.approx(subproblem.limit["limit"].value, abs=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_answer_depends_on_neither_the_history_nor_the_units(family):
    solver = compile_subproblem(example(family, 2), "north")
    scaled = {
        units: compile_subproblem(example(family, 2, *units), "north")
        for units in [(1e6, 1.0), (1e-6, 1.0), (1.0, 1e6)]
    }
    for index, (targets, weights) in enumerate(wander(solver, 3, 10)):
        solution = solver.solve(targets, weights)
        if index % 3:
            continue
        for (cost_unit, unit), other in scaled.items():
            found = other.solve(targets * unit, weights * cost_unit / unit**2)
            assert found.terms / unit == pytest.approx(solution.terms, abs=1e-8)
            assert found.cost / cost_unit == pytest.approx(solution.cost, abs=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_bounds_are_safe_and_tight(family):
    subproblem = example(family, 4)
    solver = compile_subproblem(subproblem, "north")
    targets, weights = next(wander(solver, 5, 1))
    targets[1:-3] = -5  # so that the limit has a price
    solution = solver.solve(targets, weights)
    prices = weights * (targets - solution.terms)
    exact = solution.cost - prices @ solution.terms
    assert exact - 1e-5 <= solver.lagrangian(prices) <= exact + 1e-10
    assert solver.lagrangian(abs(prices)) == -math.inf

    terms, constraints = terms_in_cvxpy(subproblem)
    constraints += [*subproblem.problem.objective.expr.domain, cp.abs(terms) <= 9]
    exact = -optimum(-prices @ terms, constraints)
    assert exact - 1e-8 <= solver.support(prices, np.full(len(prices), 9.0)) <= exact + 1e-5


WEIGHTS = [1e-9, 1e-4, 1.0, 1e4, 1e9]


@pytest.mark.parametrize("cost_unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("shift", [0.0, 1e6])
def test_a_bus_is_exact_at_any_scale(cost_unit, shift):
    output, prices = cp.Variable(3, bounds=[shift, shift + 1], name="p"), np.array([1.0, 2, 3])
    solver = compiled(cost_unit * prices @ (output - shift), balance={"power": cp.sum(output)})
    for weight in WEIGHTS:
        for offset in [1.5, 1e6, -1e6, 0.25, 2.5 + 3 * cost_unit / weight]:
            solution = solver.solve(np.array([3 * shift + offset]), np.array([weight]))
            exact = np.clip(offset - cost_unit * prices / weight - [0, 1, 2], 0, 1)
            rounding = 1e-13 * (1 + shift + abs(offset) * (exact % 1).any())
            assert solver.unpack(solution)["p"] - shift == pytest.approx(exact, abs=rounding)
            assert solution.cost / cost_unit == pytest.approx(prices @ exact, abs=6 * rounding)


@pytest.mark.parametrize("cost_unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("shift", [0.0, 1e6])
def test_a_ball_is_exact_at_any_scale(cost_unit, shift):
    x, z, slope = cp.Variable(3), cp.Variable(2), np.array([1.0, -2, 2])
    cost = cost_unit * (slope @ (x - shift) + 3 * z[0] + 4 * z[1])
    solver = compiled(cost, [cp.norm(x - shift) <= 1, cp.norm(z) <= 1], shared={"x": x})
    for weight in WEIGHTS:
        for distance in [0.1, 3.0, 1e6]:
            offset = distance * np.array([2.0, 3, 6])
            solution = solver.solve(shift + offset, np.full(3, weight))
            exact = offset - cost_unit * slope / weight
            exact /= max(1, np.linalg.norm(exact))
            assert solution.terms - shift == pytest.approx(exact, abs=1e-10 + 1e-12 * shift)
            assert solution.cost / cost_unit == pytest.approx(slope @ exact - 5, abs=1e-5)


@pytest.mark.parametrize("cost_unit", [1e-6, 1.0, 1e6])
def test_a_log_utility_is_exact_at_any_scale(cost_unit):
    rate = cp.Variable()
    subproblem = Subproblem(cp.Problem(cp.Maximize(cost_unit * cp.log(rate))), limit={"link": rate})
    solver = compile_subproblem(subproblem, "north")
    for weight in WEIGHTS:
        for target in [0.0, 2.0, 1e6]:
            solution = solver.solve(np.array([target]), np.array([weight]))
            exact = target / 2 + math.sqrt(target**2 / 4 + cost_unit / weight)
            assert solution.terms[0] == pytest.approx(exact, rel=1e-9)
            if target < 1e6:  # beyond, the utility is lost in the penalty's rounding
                assert solution.cost / cost_unit == pytest.approx(-math.log(exact), abs=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_small_moves_need_no_interior_point_solve(family, monkeypatch):
    solver = compile_subproblem(example(family, 6), "north")
    targets, weights = next(wander(solver, 7, 1))
    first = solver.solve(targets, weights)
    kept = first.terms.copy()
    monkeypatch.delattr(conic, "attempts")
    for step in range(20):
        solver.solve(targets + 1e-3 * step, weights * (1 + step // 10))
    assert np.array_equal(first.terms, kept)
    assert solver.work < INLINE_WORK
    monkeypatch.undo()
    again = pickle.loads(pickle.dumps(solver)).solve(targets, weights)
    assert again.terms == pytest.approx(kept, abs=1e-9)


@pytest.mark.parametrize("size", [150, 600])
def test_large_sparse_problems_are_exact(size):
    rng, x = np.random.default_rng(0), cp.Variable(size, bounds=[-1, 1])
    centre = rng.normal(size=size)
    solver = compiled(cp.norm1(x - centre), shared={"x": x})
    assert solver.work > INLINE_WORK
    targets = rng.normal(size=size)
    for move in [0, 1e-6, 1e-3, 1]:
        targets = targets + move * rng.normal(size=size)
        exact = np.clip(np.clip(centre, targets - 0.5, targets + 0.5), -1, 1)
        assert solver.solve(targets, np.full(size, 2.0)).terms == pytest.approx(exact, abs=1e-10)


@pytest.mark.parametrize("size", [1e-3, 1e6])
def test_squares_and_cubes_of_any_size_are_exact(size):
    """In each, the optimum has both entries equal to `size`."""
    v = cp.Variable(2, name="v")
    excess = cp.sum_squares(v) - 2 * size**2
    for solver, target, weight in [
        (compiled(-cp.sum(v), limit={"a": excess}), -(size**2) / 2, size**-3),
        (compiled(-cp.sum(v), [excess <= 0], shared={"a": v[0]}), size, 1 / size),
        (compiled(cp.sum(v**3), balance={"a": cp.sum(v) - 2 * size}), 3 * size, size),
    ]:
        solution = solver.solve(np.array([target]), np.array([weight]))
        assert solver.unpack(solution)["v"] == pytest.approx([size, size], rel=1e-9)
        assert solver.expressions(solution) == pytest.approx(solution.terms, abs=1e-7 * size**2)


@pytest.mark.parametrize("seed", range(4))
def test_untidy_polyhedra_agree_with_cvxpy(seed):
    """Many rows meet in one vertex, zeros are spoilt by rounding, and a bound is huge."""
    rng, x = np.random.default_rng(seed), cp.Variable(12)
    rows = rng.integers(-2, 3, (30, 12)) * (rng.random((30, 12)) < 0.3)
    rows = rows + 1e-17 * rng.normal(size=rows.shape)
    values = rows @ (x - rng.integers(-2, 3, 12))
    cost = rng.integers(0, 3, 12) @ x
    constraints = [values[6:] <= rng.integers(0, 2, 24), values[3:6] == 0, x >= -3]
    solver = compiled(cost, [*constraints, x <= 1e9], shared={"a": values[:3]})
    for targets, weights in wander(solver, seed, 10):
        solution = solver.solve(targets, weights)
    best = optimum(cost + weights @ cp.square(values[:3] - targets) / 2, constraints)
    found = solution.cost + weights @ (solution.terms - targets) ** 2 / 2
    assert found == pytest.approx(best, abs=1e-7)
