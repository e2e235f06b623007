"""What a Subproblem accepts, what it refuses, and what compiling it keeps."""

import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from anylag.common.errors import InputError, RunError
from anylag.optim.admm import interior
from anylag.optim.admm.local import Coupling
from anylag.optim.admm.subproblem import Subproblem, compile_subproblem

x = cp.Variable(2, name="x")
NOTHING = cp.Problem(cp.Minimize(0))


def minimising(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def solved(subproblem, targets=()):
    solver = compile_subproblem(subproblem, "north")
    return solver, solver.solve(np.array(targets, dtype=float), np.ones(len(targets)))


@pytest.mark.parametrize(
    ("problem", "couplings", "message"),
    [
        (cp.Minimize(0), {}, "must be a cvxpy.Problem, not a Minimize"),
        (minimising(cp.sqrt(x[0])), {}, "The objective is not convex"),
        (minimising(0, x <= 1, cp.norm(x) >= 1), {}, r"constraints\[1\] is not convex"),
        (minimising(0, cp.FiniteSet(x, [1, 2])), {}, r"constraints\[0\] is a FiniteSet"),
        (minimising(cp.Variable(integer=True, name="n")), {}, "boolean variable n,"),
        (NOTHING, {"limit": {"a": cp.Variable(boolean=True, name="on")}}, "variable on,"),
        (minimising(cp.abs(cp.Variable(complex=True))), {}, "objective has complex"),
        (NOTHING, {"balance": {"a": 1j}}, r"balance\['a'\] has complex"),
        (minimising(np.array([1, np.nan]) @ x), {}, "objective has data that is NaN"),
        (minimising(0, x == np.inf), {}, r"constraints\[0\] has data"),
        (minimising(0, x <= np.nan), {}, r"constraints\[0\] has data"),
        (minimising(0, sparse.csr_array([[np.inf, 0]]) @ x <= 1), {}, "has data"),
        (NOTHING, {"limit": {"a": [1, np.inf]}}, r"limit\['a'\] has data"),
        (NOTHING, {"shared": {"a": cp.abs(x)}}, r"shared\['a'\] is not affine"),
        (NOTHING, {"balance": {"a": cp.abs(x)}}, r"balance\['a'\] is not affine"),
        (NOTHING, {"limit": {"a": cp.log(x)}}, r"limit\['a'\] is not convex"),
        (NOTHING, {"shared": {"a": x}, "limit": {"a": x}}, "both shared and limit"),
        (NOTHING, {"shared": [x]}, "shared must be a dict"),
        (NOTHING, {"shared": x}, "shared must be a dict"),
        (NOTHING, {"shared": {"": x}}, "non-empty string"),
        (NOTHING, {"shared": {1: x}}, "non-empty string"),
        (NOTHING, {"limit": {"a": x <= 1}}, "this Inequality is not"),
        (NOTHING, {"limit": {"a": [x[0], x[1]]}}, "cp.hstack"),
        (NOTHING, {"limit": {"a": "3"}}, "this str is not"),
        (NOTHING, {"limit": {"a": []}}, "not empty"),
    ],
)
def test_bad_input_is_named(problem, couplings, message):
    with pytest.raises(InputError, match=message):
        Subproblem(problem, **couplings)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (minimising(0, x >= 1, cp.sum(x) <= 1), "north is infeasible"),
        (minimising(0, cp.norm(x) <= 1e6, x[1] >= 2e6), "north is infeasible"),
        (minimising(0, x >= 2e-6, x <= 1e-6), "north is infeasible"),
        (minimising(0, cp.Constant(1) <= 0), "north is infeasible"),
        (minimising(x[1]), "north is unbounded"),
        (minimising(1e-6 * x[1] + 1e3 * cp.square(x[0] - 5), x <= 1), "north is unbounded"),
        (minimising(-cp.log(x[1])), "north is unbounded"),
        (minimising(-cp.sqrt(x[1])), "north is unbounded"),
        (minimising(cp.Parameter(name="price") * x[0]), "price of north has no value"),
        (minimising(0, x <= -np.inf), "north has data that works out as NaN or infinite"),
    ],
)
def test_a_problem_without_an_answer_is_refused(problem, message):
    with pytest.raises(InputError, match=message):
        compile_subproblem(Subproblem(problem, shared={"a": x[0]}), "north")


def test_without_cvxpy_the_remedy_is_given(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(InputError, match=r'pip install "anylag\[cvxpy\]"'):
        Subproblem(NOTHING)


def test_a_failed_solve_is_an_error(monkeypatch):
    solver = compile_subproblem(Subproblem(minimising(cp.norm(x)), shared={"x": x}), "north")
    with pytest.raises(RunError, match="not finite"):
        solver.solve(np.array([1, np.nan]), np.ones(2))
    monkeypatch.setattr(interior, "_STATUS", {})
    with pytest.raises(RunError, match="its subproblem could not be solved"):
        solver.solve(np.ones(2), np.ones(2))
    assert solver.lagrangian(np.zeros(2)) == -np.inf
    assert solver.support(np.array([1, -2]), np.full(2, 3)) == 9


def test_constants_keep_their_shapes_and_names_are_sorted():
    subproblem = Subproblem(NOTHING, {"c": [[1, 2], [3, 4]]}, {"b": -5}, {"a": np.array([6])})
    solver, solution = solved(subproblem, [7, 0, 0, 0, 0, 0])
    assert solver.couplings == (
        Coupling("a", "limit", (1,)),
        Coupling("b", "balance", ()),
        Coupling("c", "shared", (2, 2)),
    )
    assert solution.terms == pytest.approx([7, -5, 1, 2, 3, 4])
    assert solver.expressions(solution) == pytest.approx([6, -5, 1, 2, 3, 4])
    assert (solution.cost, solver.unpack(solution)) == (0, {})
    public = {name for name in dir(subproblem) if not name.startswith("_")}
    assert public == {"problem", "shared", "balance", "limit"}


def test_no_couplings_are_needed():
    assert solved(Subproblem(minimising(3)))[1].cost == 3
    solver, solution = solved(Subproblem(cp.Problem(cp.Maximize(4 - cp.norm(x - 1)), [x <= 0])))
    assert (solution.terms.shape, solution.cost) == ((0,), pytest.approx(2**0.5 - 4))
    assert solver.lagrangian(np.zeros(0)) == pytest.approx(solution.cost)


@pytest.mark.parametrize("shape", [(), (1,), (2, 3), (2, 3, 2)])
def test_entries_are_in_c_order(shape):
    variable = cp.Variable(shape, name="v")
    values = np.arange(1.0, variable.size + 1).reshape(shape)
    subproblem = Subproblem(NOTHING, {"a": variable + values}, limit={"b": cp.square(variable)})
    solver, solution = solved(subproblem, [*3 * values.ravel(), *5 * values.ravel() ** 2])
    assert solver.unpack(solution)["v"].shape == shape
    assert solver.unpack(solution)["v"] == pytest.approx(2 * values)
    assert solver.expressions(solution)[variable.size :] == pytest.approx(4 * values.ravel() ** 2)


TARGETS = np.array([[1.0, 4], [0, -2]])


@pytest.mark.parametrize(
    ("attributes", "nearest"),
    [
        ({"nonneg": True}, [[1, 4], [0, 0]]),
        ({"bounds": [-np.inf, np.array([[0, 3], [np.inf, 5]])]}, [[0, 3], [0, -2]]),
        ({"symmetric": True}, [[1, 2], [2, -2]]),
        ({"PSD": True}, [[1.6, 0.8], [0.8, 0.4]]),
        ({"diag": True}, [[1, 0], [0, -2]]),
    ],
)
def test_attributes_hold(attributes, nearest):
    matrix = cp.Variable((2, 2), name="m", **attributes)
    subproblem = Subproblem(
        minimising(0, matrix <= np.inf), {"a": matrix}, limit={"b": cp.max(matrix)}
    )
    solver, solution = solved(subproblem, [*TARGETS.ravel(), 9])
    assert solver.unpack(solution)["m"] == pytest.approx(np.array(nearest), abs=1e-10)
    assert solver.expressions(solution)[-1] == pytest.approx(np.max(nearest), abs=1e-7)


def test_parameters_are_read_when_compiling_and_nothing_is_changed():
    price, most = cp.Parameter(nonneg=True), cp.Parameter()
    output = cp.Variable(bounds=[0, most], name="output")
    problem = minimising(price * price * output)
    subproblem = Subproblem(problem, balance={"power": output})
    price.value, most.value = 2.0, 5.0
    solver, solution = solved(subproblem, [7])
    assert solution.terms == pytest.approx([3])
    price.value, most.value = 0.0, 6.0
    assert solver.solve(np.array([20.0]), np.ones(1)).terms == pytest.approx([5])
    assert solved(subproblem, [20])[1].terms == pytest.approx([6])
    assert (output.value, problem.status, problem.constraints) == (None, None, [])


def test_variables_with_one_name_are_all_kept():
    variables = [cp.Variable(name=name) for name in ["v", "v", "v_2"]]
    solver, solution = solved(Subproblem(NOTHING, {"a": cp.hstack(variables)}), [1, 2, 3])
    assert solver.unpack(solution) == pytest.approx({"v": 1, "v_3": 2, "v_2": 3})


def test_a_used_solver_runs_where_cvxpy_is_never_imported():
    subproblem = Subproblem(minimising(cp.sum(x)), limit={"a": cp.norm(x)})
    solver, _ = solved(subproblem, [1])
    program = """
import pickle, sys, numpy, anylag.optim.admm.subproblem
solver = pickle.load(sys.stdin.buffer)
print(solver.expressions(solver.solve(numpy.array([2.0]), numpy.ones(1)))[0])
assert "cvxpy" not in sys.modules
"""
    output = subprocess.check_output([sys.executable, "-c", program], input=pickle.dumps(solver))
    assert float(output) == pytest.approx(2 + 2**0.5)
