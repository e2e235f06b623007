"""Seeded random networks of subproblems: linear, quadratic and conic, and some infeasible."""

import cvxpy as cp
import networkx as nx
import numpy as np

import anylag

KINDS = "linear", "quadratic", "conic"
ROLES = "shared", "balance", "limit"


def random_network(seed, *, feasible=True, unit=1.0):
    """Subproblems, and a graph for them or None. Their boxes hold a point that meets every name.

    In an infeasible network, one term is then moved beyond what the boxes can make up for.
    """
    rng = np.random.default_rng(seed)
    count, kind = rng.integers(2, 7), KINDS[seed % len(KINDS)]
    points = [rng.normal(size=rng.integers(2, 6)) for _ in range(count)]
    variables = [cp.Variable(len(point), name="x") for point in points]
    couplings = [{role: {} for role in ROLES} for _ in range(count)]
    for number in range(rng.integers(1, 4)):
        role, size = ROLES[rng.integers(3)], rng.integers(1, 3)
        holders = rng.choice(count, rng.integers(2, count + 1), replace=False)
        scale, offsets = 10.0 ** rng.integers(-1, 3), rng.normal(size=(len(holders), size))
        offsets = (
            offsets[[0] * len(holders)] if role == "shared" else offsets - offsets.mean(axis=0)
        )
        offsets -= rng.choice([0.1, 3.0]) * (role == "limit")
        for holder, offset in zip(holders, offsets, strict=True):
            away = variables[holder] - points[holder]
            term = rng.normal(size=(size, away.size)) @ away + offset
            if role == "limit" and kind == "conic":
                term += cp.sum_squares(away) / 4
            if not feasible and number == 0 and holder == holders[0]:
                term += 15.0 * count
            couplings[holder][role][f"{role} {number}"] = scale * term
    parts = [
        anylag.Subproblem(_local_problem(rng, kind, x, point, unit), **names)
        for x, point, names in zip(variables, points, couplings, strict=True)
    ]
    graphs = [None, nx.path_graph(count), nx.star_graph(count - 1), nx.cycle_graph(count)]
    return parts, graphs[rng.integers(len(graphs))]


def _local_problem(rng, kind, x, point, unit):
    size = len(point)
    cost = rng.normal(size=size) @ x + 3.0
    row = rng.normal(size=size)
    constraints = [cp.abs(x - point) <= rng.uniform(0.5, 2, size), row @ (x - point) <= 0.5]
    if kind == "quadratic":
        cost += cp.sum_squares(rng.normal(size=(size - 1, size)) @ x)
    elif kind == "conic":
        atoms = [cp.norm(x - rng.normal(size=size)), cp.log_sum_exp(x), cp.huber(x[0])]
        cost += atoms[rng.integers(len(atoms))]
        constraints.append(cp.norm(x - point) <= 1.5)
    return cp.Problem(cp.Minimize(unit * cost), constraints)


def generators(count=4, demand=60.0, unit=1.0):
    """A dispatch in which no limit binds at the default demand. Each agent has a part of that."""
    parts = []
    for number in range(1, count + 1):
        p = cp.Variable(name="p")
        problem = cp.Problem(cp.Minimize(unit * (p**2 / number + p)), [p >= 0, p <= 40])
        parts.append(anylag.Subproblem(problem, balance={"power": p - demand / count}))
    return parts


def price_of(numbers, demand):
    """For those generators: each makes number·(price − 1)/2."""
    return 1 + 2 * demand / sum(numbers)
