"""A whole solve by admm, beside a textbook loop in CVXPY, and beside DISROPT if it is installed.

The peers get every advantage. Their parameters were searched for beforehand. They are told
the optimum, and stop as soon as they are as near to it as anylag came, in both the objective and
the violation. Buses without generators are left out for them, and the others share that load.
"""

import importlib.util
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np

import anylag
from benchmarks.asynchrony import grid
from benchmarks.harness import compare, most_updates, report, spread

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from grids import solve_whole

ROOT = Path(__file__).parent.parent
REPEATS = 3
PEER_SECONDS = 20.0


@dataclass(frozen=True)
class Tuning:
    rho: float
    relaxation: float
    solver: str
    disropt_step: float
    """The step of its dual subgradient method for a balance, and otherwise its ADMM's ρ."""


# The fewest rounds at a relaxation of 1, 1.5 or 1.8, and ρ of 0.003, 0.01, 0.02, 0.03, 0.05, 0.1 or
# 0.3 for the dispatch, or 2e3, 5e3, 1e4 and so on to 5e5 for the areas. Then the quickest of
# Clarabel, OSQP, HiGHS and SCS. DISROPT's step is the best of 0.01, 0.02, 0.03 and 0.05, and its ρ
# the best on case 73 of 2e4, 5e4 and 1e5.
DISPATCH = Tuning(0.03, 1.8, "SCS", 0.02)
AREAS_73 = Tuning(2e5, 1.5, "CLARABEL", 5e4)
AREAS_118 = Tuning(1e5, 1.5, "CLARABEL", 5e4)


@dataclass(frozen=True)
class PeerRun:
    seconds: float
    loop_seconds: float
    """Without the first round, in which CVXPY compiles, or without the start of the ranks."""
    rounds: int
    error: float
    violation: float


def beside_peers():
    """anylag's wall time over zmq ÷ a tuned peer's, to the accuracy that anylag reached"""
    buses = grid("case30_as").dispatch()
    for title, parts, tuning in [
        ("Dispatch, case 30, 30 buses", list(buses.values()), DISPATCH),
        ("Dispatch, case 30, 6 generators", _with_variables(buses.values()), DISPATCH),
        ("DC power flow, case 73, 3 areas", _areas("case73_ieee_rts"), AREAS_73),
        ("DC power flow, case 118, 3 areas", _areas("case118_ieee"), AREAS_118),
    ]:
        optimum = solve_whole(parts)[0].value
        walls, results, goals, loops = [], [], [], []
        for _ in range(REPEATS):
            started = time.perf_counter()
            results.append(result := anylag.solve(parts))
            walls.append(time.perf_counter() - started)
            assert result.status == "converged", result.message
            goals.append((abs(result.objective / optimum - 1), max(result.violation.values())))
            loops.append(_textbook(_with_variables(parts), tuning, optimum, goals[-1]))
        goal = tuple(np.median(goals, axis=0).tolist())
        report(title, f"{spread(walls)}, {_accuracy(*goal)}")
        seconds = spread([result.solve_seconds for result in results])
        rounds = spread([most_updates(result) for result in results], "rounds")
        report("  its solve_seconds", f"{seconds}, {rounds}")
        _report_peer(f"textbook ADMM, {tuning.solver}", walls, loops, goals)
        if importlib.util.find_spec("disropt") is None:
            report("  ÷ DISROPT", "left out: pip install disropt")
        elif all(part.problem.variables() for part in parts):
            _report_peer("DISROPT", walls, [_disropt(parts, tuning, optimum, goal)], [goal])


def _report_peer(name, walls, runs, goals):
    compare(f"  ÷ {name}", walls, [run.seconds for run in runs])
    seconds = statistics.median(run.loop_seconds for run in runs)
    report("    its loop alone", f"{seconds:.3g} s, {spread([r.rounds for r in runs], 'rounds')}")
    for run, (error, violation) in zip(runs, goals, strict=True):
        if not (run.error <= error and run.violation <= violation):
            report("    was cut off short, at", _accuracy(run.error, run.violation))


def _accuracy(error, violation):
    return f"relative error {error:.1e}, violation {violation:.1e}"


def _areas(case):
    return list(grid(case).power_flow_by_areas().values())


def _with_variables(parts):
    kept = [part for part in parts if part.problem.variables()]
    if not (fixed := [part.balance["power"].value for part in parts if part not in kept]):
        return kept
    share = sum(fixed) / len(kept)
    return [
        anylag.Subproblem(part.problem, balance={"power": part.balance["power"] + share})
        for part in kept
    ]


def _terms(part):
    """Here, all are scalars, and a problem has either shared names or one balance."""
    return part.shared | part.balance


def _textbook(parts, tuning, optimum, goal):
    """Scaled consensus or exchange ADMM with over-relaxation (Boyd et al., 7.2, 7.3 and 3.4.3)."""
    started = time.perf_counter()
    updates = [_update(part, tuning) for part in parts]
    _, name = np.unique([key for part in parts for key in _terms(part)], return_inverse=True)
    ends, holders = np.cumsum([len(_terms(part)) for part in parts])[:-1], np.bincount(name)
    is_balance, rounds, compiled = bool(parts[0].balance), 0, None
    z, u = np.zeros((2, len(name)))
    while True:
        answers = [update(v) for update, v in zip(updates, np.split(z - u, ends), strict=True)]
        compiled, rounds = compiled or time.perf_counter(), rounds + 1
        x = np.concatenate([terms for terms, _ in answers])
        error = abs(sum(cost for _, cost in answers) / optimum - 1)
        violation = abs(x.sum()) if is_balance else (x[:, None] - x)[name[:, None] == name].max()
        now = time.perf_counter()
        if (error <= goal[0] and violation <= goal[1]) or now - started > PEER_SECONDS:
            return PeerRun(now - started, now - compiled, rounds, error, violation)
        moved = tuning.relaxation * x + (1 - tuning.relaxation) * z + u
        mean = (np.bincount(name, moved) / holders)[name]
        z = moved - mean if is_balance else mean
        u = moved - z


def _update(part, tuning):
    """From targets to terms and a cost. Only the linear cost changes, so factors can be kept."""
    size, rho = len(_terms(part)), tuning.rho
    terms, slope = cp.Variable(size), cp.Parameter(size)
    cost = part.problem.objective.expr + rho / 2 * cp.sum_squares(terms) - slope @ terms
    tie = terms == cp.hstack(list(_terms(part).values()))
    problem = cp.Problem(cp.Minimize(cost), [*part.problem.constraints, tie])

    def update(targets):
        slope.value = rho * targets
        with warnings.catch_warnings(action="ignore"):
            value = problem.solve(solver=tuning.solver, warm_start=True, enforce_dpp=True)
        x = terms.value
        return x, value - rho * x @ (x / 2 - targets)

    return update


def _disropt(parts, tuning, optimum, goal):
    """One MPI rank for each agent. Its time includes their start, as anylag's does."""
    programs = [_matrices(part) for part in parts]
    task = programs, bool(parts[0].balance), tuning.disropt_step, optimum, goal, PEER_SECONDS
    mpiexec, script = Path(sys.executable).with_name("mpiexec"), "benchmarks.disropt_rank"
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "task")).write_bytes(pickle.dumps(task))
        words = [mpiexec, "-n", str(len(parts)), sys.executable, "-m", "mpi4py", "-m", script, path]
        one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # or the ranks' pools compete
        started = time.perf_counter()
        subprocess.run(words, check=True, cwd=ROOT, env=one_thread, timeout=300)
        return PeerRun(time.perf_counter() - started, *pickle.loads(path.read_bytes()))


def _matrices(part):
    """Its separable quadratic cost, its terms and its constraints, read off at unit vectors."""
    variables = part.problem.variables()
    ends, size = np.cumsum([v.size for v in variables])[:-1], sum(v.size for v in variables)

    def values(expressions, x):
        for variable, value in zip(variables, np.split(x, ends), strict=True):
            variable.value = value
        return np.concatenate([np.zeros(0), *(np.ravel(each.value) for each in expressions)])

    def affine(expressions, sign=1.0):
        offset = values(expressions, np.zeros(size))
        return np.array([values(expressions, sign * e) - offset for e in np.eye(size)]).T, offset

    zeros, negatives = [], []
    for rule in part.problem.constraints:
        left, right = rule.args
        sides = [left.args[0], -left.args[0]] if isinstance(left, cp.abs) else [left]
        is_equality = isinstance(rule, cp.constraints.Equality)
        (zeros if is_equality else negatives).extend(side - right for side in sides)
    (up, constant), (down, _) = (affine([part.problem.objective.expr], sign) for sign in (1, -1))
    return {
        "cost": (np.maximum(up + down, 0.0)[0] / 2, (up - down)[0] / 2, constant[0]),
        "names": list(_terms(part)),
        "terms": affine(_terms(part).values()),
        "zeros": affine(zeros),
        "negatives": affine(negatives),
    }
