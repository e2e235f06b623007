"""The rules under the paper's own model of asynchrony: equations (11) and (13), by schedule.

Costs are quadratics, so that fixed points, optima and curvatures all have closed forms.
"""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.linalg

from anylag import theory
from anylag.optim.cost import UserCost
from anylag.optim.methods import METHODS
from anylag.optim.metric import Identity, make_metric, pack
from anylag.optim.rules.rule import Network
from anylag.topologies.families import make_graph

SEEDS = range(10)
SIZE = 3


@dataclass
class Quadratic:
    hessian: np.ndarray
    centre: np.ndarray

    def value(self, x):
        return (x - self.centre) @ self.gradient(x) / 2

    def gradient(self, x):
        return self.hessian @ (x - self.centre)


class World:
    def __init__(self, seed, method, lazy=False):
        self.rng = rng = np.random.default_rng(seed)
        self.method, self.n = method, int(rng.integers(2, 7))
        self.graph = make_graph(rng.choice(["random", "ring", "path", "star"]), self.n, seed)
        self.weights = (self.graph.weights + np.eye(self.n)) / 2 if lazy else self.graph.weights
        bases = [np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0] for _ in range(self.n)]
        hessians = [basis * rng.uniform(1, 3, SIZE) @ basis.T for basis in bases]
        self.costs = [Quadratic(hessian, rng.normal(size=SIZE)) for hessian in hessians]
        self.optimum = np.linalg.solve(sum(hessians), sum(c.hessian @ c.centre for c in self.costs))
        shared = sum(hessians) if method == "relay" else np.eye(SIZE)
        self.metric = make_metric("dense", pack(shared)) if method == "relay" else Identity()
        spectra = np.array([scipy.linalg.eigvalsh(hessian, shared) for hessian in hessians])
        self.network = Network(self.weights, spectra[:, -1], spectra[:, 0])
        self.limit = METHODS[method].rule.step_limit(self.network)

    def fixed_point(self, step):
        mixing = np.kron(self.weights, np.eye(SIZE))
        hessian = scipy.linalg.block_diag(*(cost.hessian for cost in self.costs))
        pull = step * (hessian if self.method == "dgd" else mixing @ hessian)
        centres = np.concatenate([cost.centre for cost in self.costs])
        return np.linalg.solve(np.eye(len(mixing)) - mixing + pull, pull @ centres).reshape(
            -1, SIZE
        )

    def f(self, x):
        return sum(cost.value(x) for cost in self.costs)

    def run(self, step, iterations, active, version):
        """Yields x^k. `version(k, i, j)` is the iteration whose value of j agent i holds."""
        kind = METHODS[self.method].rule
        used, steps = (
            self.graph.tree if kind.relays else self.graph,
            kind.local_steps(self.network, step),
        )
        rules = [
            kind(
                str(i),
                {str(j): self.weights[i, j] for j in used.neighbours(i)},
                self.n,
                UserCost(cost),
                steps[i],
                self.metric,
            )
            for i, cost in enumerate(self.costs)
        ]
        states = [rule.start(np.zeros(SIZE)) for rule in rules]
        sent = [
            [{j: rule.message(s, {}, j) for j in rule.weights}]
            for rule, s in zip(rules, states, strict=True)
        ]
        for k in range(iterations):
            yield np.array([state.x for state in states])
            for i, rule in enumerate(rules):
                outgoing = sent[i][k]
                if active(k, i):
                    latest = {j: sent[int(j)][version(k, i, j)][str(i)] for j in rule.weights}
                    states[i] = rule.update(states[i], latest)
                    outgoing = {j: rule.message(states[i], latest, j) for j in rule.weights}
                sent[i].append(outgoing)

    def run_with_unbounded_delays(self, step, iterations=3000):
        """Ages reach √k, and one agent rests ever longer. Versions repeat, skip and go back."""
        chances = self.rng.uniform(0.5, 1, self.n)
        *_, last = self.run(
            step,
            iterations,
            lambda k, i: self.rng.random() < chances[i] / (1 + (i == 0) * k**0.2),
            lambda k, i, j: k - int(self.rng.random() * k**0.5),
        )
        return last


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("method", ["dgd", "atc"])
def test_theorem_1_the_synchronous_fixed_point_is_reached_under_unbounded_delays(method, seed):
    world = World(seed, method)
    step = world.rng.uniform(0.3, 0.9) * world.limit
    np.testing.assert_allclose(
        world.run_with_unbounded_delays(step), world.fixed_point(step), atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_relay_reaches_the_optimum_under_unbounded_delays(seed):
    world = World(seed, "relay")
    np.testing.assert_allclose(
        world.run_with_unbounded_delays(None), [world.optimum] * world.n, atol=1e-7
    )


def errors_and_bounds(world, step, rho):
    """Runs a random schedule, and takes B and D of Assumption 4 from what it did."""
    spread, chance = world.rng.integers(0, 6), world.rng.choice([0.4, 0.8, 1.0])
    updates, ages = [[-1] for _ in range(world.n)], [0]

    def active(k, i):
        if acts := world.rng.random() < chance:
            updates[i].append(k)
        return acts

    def version(k, i, j):
        ages.append(min(k, world.rng.integers(0, spread + 1)))
        return k - ages[-1]

    iterates = np.array(list(world.run(step, 300, active, version)))
    errors = np.linalg.norm(iterates - world.fixed_point(step), axis=2).max(axis=1)
    update_gap = max(np.diff([*times, 300]).max() - 1 for times in updates)
    factors = [theory.error_bound(rho, k, update_gap, max(ages)) for k in range(300)]
    return errors, errors[0] * np.array(factors) + 1e-12


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("method", ["dgd", "atc"])
def test_theorem_2_bounds_the_error_at_every_step(method, seed):
    world = World(seed, method)
    step = world.rng.uniform(0.05, 0.99) * world.limit
    rho = theory.rate(
        method, world.weights, world.network.smoothness, world.network.convexity, step
    )
    errors, bounds = errors_and_bounds(world, step, rho)
    assert 0 < rho < 1
    assert (errors <= bounds).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("method", ["dgd", "atc"])
def test_lemmas_1_and_2_bound_where_the_rules_settle(method, seed):
    world = World(seed, method, lazy=method == "atc")
    step = world.rng.uniform(0.1, 1) * METHODS[method].rule.default_step(world.network)
    *_, settled = world.run(step, 1200, lambda k, i: True, lambda k, i, j: k)
    np.testing.assert_allclose(settled, world.fixed_point(step), atol=1e-6)
    best, mean = world.f(world.optimum), settled.mean(axis=0)
    bounds = theory.gap_bounds(method, world.weights, world.network.smoothness, step, best)
    assert 0 < np.linalg.norm(settled - mean, axis=1).max() <= bounds.disagreement
    assert 0 < world.f(mean) - best <= bounds.gap


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("method", ["dgd", "atc", "relay"])
def test_negative_control_a_step_beyond_the_safe_range_diverges(method, seed):
    world = World(seed, method)
    assert np.abs(world.run_with_unbounded_delays(8 * world.limit, 100)).max() > 1e6


def test_negative_control_a_rate_better_than_theorem_2s_is_violated():
    world = World(0, "atc")
    errors, bounds = errors_and_bounds(world, 0.05 * world.limit, rho=0.05)
    assert (errors > bounds).any()


def test_the_formulas_on_a_case_worked_by_hand():
    weights = theory.metropolis_weights("ring", 4)  # w_ii = 1/3; eigenvalues 1, ±1/3
    smoothness, convexity = [2, 2, 2, 4], [1, 1, 1, 1]
    assert theory.step_limit("dgd", weights, smoothness) == pytest.approx(1 / 6)
    assert theory.step_limit("atc", weights, smoothness) == pytest.approx(1 / 2)
    assert theory.rate("dgd", weights, smoothness, convexity, 0.1) == pytest.approx(0.92**0.5)
    assert theory.rate("atc", weights, smoothness, convexity, 0.1) == pytest.approx(0.84**0.5)
    assert theory.gap_bounds("dgd", weights, smoothness, 0.1, 2.0) == pytest.approx((0.6, 3.12))
    with pytest.raises(ValueError, match="negative eigenvalue"):
        theory.gap_bounds("atc", weights, smoothness, 0.1, 2.0)


def test_pg_extras_ranges_follow_from_its_explicit_matrix():
    graph = make_graph("paper")
    incidence = np.zeros((len(graph.edges), 8))
    for row, (i, j) in enumerate(graph.edges):
        incidence[row, [i, j]] = np.sqrt(graph.weights[i, j] / 2) * np.array([1, -1])
    spectrum = np.linalg.eigvalsh(np.block([[np.eye(8), incidence.T], [incidence, np.eye(10)]]))
    kappa = spectrum[-1] / spectrum[0]
    assert theory.pg_extra_step_limit(graph.weights, [4.0]) == pytest.approx(spectrum[0] / 2)
    limits = theory.pg_extra_relaxation_limits(graph.weights, [1 / 8] * 8, 50)
    assert limits == pytest.approx(1 / (100 * np.sqrt(kappa / 8) + kappa))
