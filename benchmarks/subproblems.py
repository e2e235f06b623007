"""An agent's update under admm, against solving its problem again with CVXPY."""

import pickle
import statistics
import time
import warnings
from collections import defaultdict

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

from anylag.optim.admm.subproblem import Subproblem, compile_subproblem
from benchmarks.asynchrony import grid
from benchmarks.harness import in_turns, report, spread, timed

ROUNDS, EARLY = 200, 20


@threadpool_limits.wrap(1)  # as an agent with a subproblem does
def updates():
    """anylag's update ÷ CVXPY's quickest warm re-solve, over the first 200 rounds of ADMM"""
    case73, case118 = grid("case73_ieee_rts"), grid("case118_ieee")
    for title, subproblems, weight in [
        ("A bus with generators (case 73)", case73.dispatch().values(), 0.1),
        ("An area of DC power flow (case 73)", case73.power_flow_by_areas().values(), 1e4),
        ("An area of DC power flow (case 118, LP)", case118.power_flow_by_areas().values(), 1e4),
        ("Predictive control, 20 steps (QP)", _controllers(), 1.0),
        ("Distances within balls (second-order)", _distances(), 1.0),
        ("Log utilities under limits (exponential)", _utilities(), 1.0),
        ("A shared covariance (semidefinite)", _covariances(), 1.0),
    ]:
        solvers = [compile_subproblem(subproblem, "an agent") for subproblem in subproblems]
        chosen = max(range(len(solvers)), key=lambda index: solvers[index].work)
        unused = pickle.dumps(solvers[chosen])
        history = _admm_targets(solvers, weight)[chosen]
        peer_name, peer = _quickest_peer(list(subproblems)[chosen], history, weight)

        def ours(unused=unused, history=history, weight=weight):
            solver, weights = pickle.loads(unused), np.full(len(history[0]), weight)
            return [1e6 * timed(solver.solve, targets, weights) for targets in history]

        our_runs, peer_runs = in_turns(ours, peer, repeats=3)
        our_means, peer_means = np.mean(our_runs, axis=1), np.mean(peer_runs, axis=1)
        ratio = statistics.median(our_means) / statistics.median(peer_means)
        report(title, f"{spread(our_means, 'µs')} ÷ {spread(peer_means, 'µs')} = {ratio:.3f}")
        our_times, peer_times = np.median(our_runs, axis=0), np.median(peer_runs, axis=0)
        report(
            f"  against {peer_name}",
            f"first {EARLY} rounds {our_times[:EARLY].sum() / peer_times[:EARLY].sum():.2f}, "
            f"median update {np.median(our_times):.0f} µs",
        )


def _admm_targets(solvers, weight):
    """Each solver's targets in a run of Douglas–Rachford splitting."""
    holders = defaultdict(list)
    targets = [np.zeros(sum(each.size for each in solver.couplings)) for solver in solvers]
    for index, solver in enumerate(solvers):
        start = 0
        for coupling in solver.couplings:
            holders[coupling].append((index, slice(start, start + coupling.size)))
            start += coupling.size
    history = []
    for _ in range(ROUNDS):
        history.append(targets)
        terms = [
            solver.solve(target, np.full(len(target), weight)).terms
            for solver, target in zip(solvers, targets, strict=True)
        ]
        targets = [target.copy() for target in targets]
        for coupling, places in holders.items():
            mirrored = [2 * terms[index][part] - targets[index][part] for index, part in places]
            mean = np.mean(mirrored, axis=0)
            for (index, part), value in zip(places, mirrored, strict=True):
                agreed = mean if coupling.role == "shared" else value - mean
                targets[index][part] += agreed - terms[index][part]
    return list(zip(*history, strict=True))


def _quickest_peer(subproblem, history, weight):
    """Each solver has CVXPY's default tolerances, and its compilation is not timed."""
    terms = subproblem.shared | subproblem.balance
    constraints = list(subproblem.problem.constraints)
    for name, expression in subproblem.limit.items():
        terms[name] = cp.Variable(expression.shape)
        constraints.append(expression <= terms[name])
    stacked = cp.hstack([cp.vec(terms[name], order="C") for name in sorted(terms)])
    targets = cp.Parameter(stacked.size)
    cost = subproblem.problem.objective.expr + weight / 2 * cp.sum_squares(stacked - targets)
    problem = cp.Problem(cp.Minimize(cost), constraints)

    def resolve(solver, rounds=ROUNDS):
        times = []
        with warnings.catch_warnings(action="ignore"):
            for values in (history[0], *history[:rounds]):
                started = time.perf_counter()
                targets.value = values
                problem.solve(solver=solver, warm_start=True)
                times.append(1e6 * (time.perf_counter() - started))
        return times[1:]

    names = ["CLARABEL", "OSQP" if problem.is_qp() else "SCS"]
    best = min(names, key=lambda name: sum(resolve(name)))
    return best, lambda: resolve(best)


def _controllers(steps=20):
    """Carts that steer to the origin, with a limit on their total thrust at each step."""
    generator, subproblems = np.random.default_rng(0), []
    for _ in range(5):
        state, thrust = cp.Variable((steps + 1, 2)), cp.Variable(steps, bounds=[-1, 1])
        constraints = [
            state[0] == [-generator.uniform(2, 6), 0],
            state[1:, 0] == state[:-1, 0] + 0.3 * state[:-1, 1],
            state[1:, 1] == state[:-1, 1] + 0.3 * thrust,
            state[:, 1] <= 1.5,
        ]
        cost = cp.sum_squares(state) + 0.1 * cp.sum_squares(thrust)
        problem = cp.Problem(cp.Minimize(cost), constraints)
        subproblems.append(Subproblem(problem, limit={"thrust": thrust - 0.5}))
    return subproblems


def _distances():
    generator, subproblems = np.random.default_rng(0), []
    for _ in range(6):
        x = cp.Variable(5)
        cost = sum(cp.norm(x - point) for point in 3 + 2 * generator.normal(size=(3, 5)))
        problem = cp.Problem(cp.Minimize(cost), [cp.norm(x - generator.normal(size=5)) <= 4])
        subproblems.append(Subproblem(problem, shared={"x": x}))
    return subproblems


def _utilities():
    generator, subproblems = np.random.default_rng(0), []
    for _ in range(6):
        rates, routes = cp.Variable(4), generator.uniform(size=(6, 4))
        problem = cp.Problem(cp.Minimize(-generator.uniform(1, 3, 4) @ cp.log(rates)))
        subproblems.append(Subproblem(problem, limit={"links": routes @ rates - 1}))
    return subproblems


def _covariances():
    generator, subproblems = np.random.default_rng(0), []
    for _ in range(4):
        matrix, seen = cp.Variable((4, 4), PSD=True), generator.normal(size=(4, 4))
        problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix - seen) + cp.trace(matrix) / 4))
        subproblems.append(Subproblem(problem, shared={"covariance": matrix}))
    return subproblems
