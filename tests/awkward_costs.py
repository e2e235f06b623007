"""Seeded costs with linear stretches, flat directions, saddles or no minimum, and their answers.

Each is a sum of ridges φ(aᵀx − b). Its least value follows from how it is built.
"""

import functools
import operator
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from anylag.optim.cost import UserCost
from anylag.optim.newton.probe import Probe
from anylag.optim.newton.schedule import Workload
from anylag.optim.newton.solver import Newton
from anylag.optim.objective import Objective
from anylag.optim.penalty import Penalty


def square(z):
    """Like each ridge, its value, slope and curvature."""
    return z * z / 2, z, np.ones_like(z)


def huber(z):
    slope = np.clip(z, -1, 1)
    return slope * (z - slope / 2), slope, 1.0 * (np.abs(z) <= 1)


def log_cosh(z):
    return np.logaddexp(z, -z), np.tanh(z), 1 - np.tanh(z) ** 2


def hinge(z):
    return np.maximum(z, 0) ** 2 / 2, np.maximum(z, 0), 1.0 * (z > 0)


def softplus(z):
    return np.logaddexp(0, z), expit(z), expit(z) * expit(-z)


def double_well(z):
    """A summit at 0, and its least value, 0, at ±1."""
    bell = np.exp((1 - z * z) / 2)
    return (z * z - 3) / 2 + bell, z * (1 - bell), 1 - bell * (1 - z * z)


@dataclass
class Ridges:
    """weight·Σ φ(a·x − b) + tilt·x."""

    ridge: object
    A: np.ndarray
    b: np.ndarray
    tilt: np.ndarray
    weight: float = 1.0
    dtype: type = np.float64

    @property
    def dimension(self):
        return len(self.tilt)

    def _terms(self, x):
        A, b, tilt = self.A, self.b, self.tilt
        if self.dtype is not np.float64:
            A, b, tilt, x = (v.astype(self.dtype) for v in (A, b, tilt, x))
        return (A, tilt, x, *self.ridge(A @ x - b))

    def value(self, x):
        _, tilt, x, values, _, _ = self._terms(x)
        return self.weight * values.sum() + tilt @ x

    def gradient(self, x):
        A, tilt, _, _, slopes, _ = self._terms(x)
        return self.weight * (slopes @ A) + tilt


class CurvedRidges(Ridges):
    def hessian(self, x):
        A, *_, curvatures = self._terms(x)
        return self.weight * (A.T * curvatures.astype(self.dtype) @ A)


@dataclass
class Case:
    kind: str
    costs: list
    least: float
    """The infimum."""
    options: dict = field(default_factory=dict)

    def gap(self, x):
        exact = (Ridges(c.ridge, c.A, c.b, c.tilt, c.weight) for c in self.costs)
        penalties = self.options.get("l1", 0) * np.abs(x).sum()
        penalties += self.options.get("l2", 0) * (x @ x) / 2
        return sum(cost.value(x) for cost in exact) + penalties - self.least


KINDS = ("linear", "flat", "distant", "penalised", "unbounded", "gentle", "infimum", "saddle")


def awkward_case(seed, dtype=np.float64, sizes=(1, 1, 2, 2, 3, 5), smooth=None):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    size, agents = int(rng.choice(sizes)), int(rng.integers(1, 4))
    ridge = [huber, log_cosh, hinge, square][
        rng.integers(2 if kind in ("linear", "distant") else 4)
    ]
    rows = agents * int(rng.integers(size, 2 * size + 1))
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0] if rng.random() < 0.7 else np.eye(size)
    flat = int(rng.integers(1, size + 1)) if kind in ("flat", "unbounded", "gentle") else 0
    flat = 1 if kind in ("infimum", "saddle") else flat
    A = rng.normal(size=(rows, size - flat)) * 10 ** rng.uniform(-1, 1, size - flat) @ basis[flat:]
    distance = 10 ** (rng.uniform(4, 8) if kind == "distant" else rng.uniform(0, 2.5))
    best, options = rng.normal(size=size) * distance, {}
    pull = np.zeros(size)
    if kind == "penalised":
        best *= rng.random(size) < 0.7
        options = {"l1": rng.choice([0, 0.3]), "l2": rng.choice([0, 0, 1e-3])}
        at_bound = rng.random(size) < 0.3
        options["upper"] = np.where(at_bound, best, best + rng.choice([np.inf, 50.0]))
        options["lower"] = np.minimum(best, 0) - rng.choice([np.inf, 0.0, 5.0])
        kink = np.where(best == 0, rng.uniform(-1, 1, size), np.sign(best))
        pull = options["l1"] * kink + options["l2"] * best + at_bound * rng.random(size)
    # The tilts cancel the slopes at `best`, so that it is a minimiser of the convex sum.
    weight, off = 10 ** rng.uniform(-1, 1), rng.normal(size=rows) * rng.choice([0.5, 5])
    tilt = -weight * ridge(off)[1] @ A - pull
    make = CurvedRidges if rng.random() < 0.5 else Ridges
    parts = zip(np.split(A, agents), np.split(A @ best - off, agents), strict=True)
    costs = [make(ridge, a, b, tilt / agents, weight, dtype) for a, b in parts]
    case = Case(kind, costs, 0.0, options)
    case.least = case.gap(best)
    if kind in ("unbounded", "gentle"):
        slope = 10 ** (rng.uniform(-7, -3) if kind == "gentle" else rng.uniform(-2, 1))
        costs[0].tilt, case.least = costs[0].tilt + slope * basis[0], -np.inf
    if kind in ("infimum", "saddle"):
        own = softplus if kind == "infimum" else double_well
        costs.append(make(own, basis[:1], np.zeros(1), np.zeros(size), weight, dtype))
    if rng.random() < 0.5 if smooth is None else smooth:
        for cost in costs:
            cost.smoothness = max(weight * np.linalg.norm(cost.A, 2) ** 2, weight / 100)
    return case


@dataclass
class Generator:
    """Its term in the dual of a dispatch. It costs a·p²/2 + b·p, for p from 0 to its capacity."""

    a: float
    b: float
    capacity: float
    load: float
    dimension = 1

    @property
    def smoothness(self):
        return 1 / self.a

    def output(self, price):
        return np.clip((price[0] - self.b) / self.a, 0, self.capacity)

    def value(self, price):
        p = self.output(price)
        return price[0] * (p - self.load) - self.a * p * p / 2 - self.b * p

    def gradient(self, price):
        return np.array([self.output(price) - self.load])


def dispatch(seed, excess=None):
    """The cheap generators fall just short of the load, or all do by the `excess`."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(3, 7))
    a, capacity = rng.uniform(0.02, 0.2, count), rng.uniform(50, 150, count)
    b = np.append(rng.uniform(10, 30, count - 1), rng.uniform(100, 300))
    load = capacity[:-1].sum() + rng.uniform(0.1, 3) if excess is None else capacity.sum() + excess
    return [Generator(*own, load / count) for own in zip(a, b, capacity, strict=True)]


def newton_on(case, tol=1e-8, most_rounds=5000):
    """The solver at its verdict, with no network, and the number of its rounds."""
    costs, options = [UserCost(cost) for cost in case.costs], case.options
    size, profiles = case.costs[0].dimension, [cost.profile() for cost in costs]
    penalty = None
    if options:
        penalty = Penalty(np.full(size, options["l1"]), options["lower"], options["upper"])
    smoothness = profiles[0].smoothness and sum(profile.smoothness for profile in profiles)
    workload = Workload(has_hessian=profiles[0].has_hessian, smoothness=smoothness)
    objective = Objective(size, l2=options.get("l2", 0.0), penalty=penalty)
    solver = Newton(objective, workload, tol, np.zeros(size))
    rounds = Probe(solver).solve()
    queries = next(rounds)
    with np.errstate(all="ignore"):
        for count in range(1, most_rounds):
            answers = ([cost.answer(query) for cost in costs] for query in queries)
            try:
                queries = rounds.send([functools.reduce(operator.add, own) for own in answers])
            except StopIteration:
                return solver, count
    raise AssertionError(f"no verdict after {most_rounds} rounds")
