"""An agent's update under admm, against solving its problem again with CVXPY."""

import pickle
import statistics
import time
import warnings
from collections import defaultdict

import numpy as np
from threadpoolctl import threadpool_limits

from anylag.optim.admm.subproblem import Subproblem, compile_subproblem
from benchmarks.cases import data_file
from benchmarks.harness import in_turns, report, spread, timed

ROUNDS, EARLY = 200, 20


@threadpool_limits.wrap(1)  # as an agent with a subproblem does
def updates():
    """anylag's update ÷ CVXPY's quickest warm re-solve, over the first 200 rounds of ADMM"""
    import cvxpy as cp

    for title, subproblems, weight in [
        ("A bus with generators (case 73)", _buses(cp, "case73_ieee_rts"), 0.1),
        ("An area of DC power flow (case 73)", _areas(cp, "case73_ieee_rts"), 1e4),
        ("An area of DC power flow (case 118, LP)", _areas(cp, "case118_ieee"), 1e4),
        ("Predictive control, 20 steps (QP)", _controllers(cp), 1.0),
        ("Distances within balls (second-order)", _distances(cp), 1.0),
        ("Log utilities under limits (exponential)", _utilities(cp), 1.0),
        ("A shared covariance (semidefinite)", _covariances(cp), 1.0),
    ]:
        solvers = [compile_subproblem(subproblem, "an agent") for subproblem in subproblems]
        chosen = max(range(len(solvers)), key=lambda index: solvers[index].work)
        unused = pickle.dumps(solvers[chosen])
        history = _admm_targets(solvers, weight)[chosen]
        peer_name, peer = _quickest_peer(cp, subproblems[chosen], history, weight)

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


def _quickest_peer(cp, subproblem, history, weight):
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


def _grid(case):
    return (
        np.genfromtxt(data_file(f"power/{case}_{table}.csv"), delimiter=",", names=True)
        for table in ("bus", "gen", "gencost", "branch")
    )


def _generators(cp, generators, costs):
    output = cp.Variable(len(generators), bounds=[generators["Pmin"], generators["Pmax"]])
    cost = costs["c1"] @ output + costs["c0"].sum()
    return output, cost + costs["c2"] @ cp.square(output) if costs["c2"].any() else cost


def _buses(cp, case):
    buses, generators, costs, _ = _grid(case)
    subproblems = []
    for bus in buses:
        here, supply, cost = generators["bus"] == bus["bus_i"], 0, 0
        if here.any():
            output, cost = _generators(cp, generators[here], costs[here])
            supply = cp.sum(output)
        problem = cp.Problem(cp.Minimize(cost))
        subproblems.append(Subproblem(problem, balance={"power": supply - bus["Pd"]}))
    return subproblems


def _areas(cp, case):
    """Three areas of consecutive buses, which share the angles at both ends of each tie line."""
    buses, generators, costs, branches = _grid(case)
    subproblems = []
    for area in np.array_split(buses, [len(buses) // 3, len(buses) // 3 * 2]):
        inside = area["bus_i"]
        lines = branches[np.isin(branches["fbus"], inside) | np.isin(branches["tbus"], inside)]
        ends = np.union1d(lines["fbus"], lines["tbus"])
        incidence = 1.0 * (lines["fbus"][:, None] == ends) - (lines["tbus"][:, None] == ends)
        is_inside, here = np.isin(ends, inside), np.isin(generators["bus"], inside)
        angles = cp.Variable(len(ends))
        susceptance = 100 * lines["x"] / (lines["r"] ** 2 + lines["x"] ** 2)
        flows = (susceptance[:, None] * incidence) @ angles
        output, cost = _generators(cp, generators[here], costs[here])
        supply = 1.0 * (inside[:, None] == generators["bus"][here]) @ output
        constraints = [
            supply - area["Pd"] == incidence.T[is_inside] @ flows,
            flows <= lines["rateA"],
            flows >= -lines["rateA"],
        ]
        on_ties = incidence[incidence[:, ~is_inside].any(axis=1)].any(axis=0)
        shared = {f"angle {ends[index]:.0f}": angles[index] for index in np.flatnonzero(on_ties)}
        subproblems.append(Subproblem(cp.Problem(cp.Minimize(cost), constraints), shared=shared))
    return subproblems


def _controllers(cp, steps=20):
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


def _distances(cp):
    generator, subproblems = np.random.default_rng(0), []
    for _ in range(6):
        x = cp.Variable(5)
        cost = sum(cp.norm(x - point) for point in 3 + 2 * generator.normal(size=(3, 5)))
        problem = cp.Problem(cp.Minimize(cost), [cp.norm(x - generator.normal(size=5)) <= 4])
        subproblems.append(Subproblem(problem, shared={"x": x}))
    return subproblems


def _utilities(cp):
    generator, subproblems = np.random.default_rng(0), []
    for _ in range(6):
        rates, routes = cp.Variable(4), generator.uniform(size=(6, 4))
        problem = cp.Problem(cp.Minimize(-generator.uniform(1, 3, 4) @ cp.log(rates)))
        subproblems.append(Subproblem(problem, limit={"links": routes @ rates - 1}))
    return subproblems


def _covariances(cp):
    generator, subproblems = np.random.default_rng(0), []
    for _ in range(4):
        matrix, seen = cp.Variable((4, 4), PSD=True), generator.normal(size=(4, 4))
        problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix - seen) + cp.trace(matrix) / 4))
        subproblems.append(Subproblem(problem, shared={"covariance": matrix}))
    return subproblems
