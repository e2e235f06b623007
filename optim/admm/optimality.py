"""How far the agents' latest updates are from the conditions of an optimum.

An agent's prices are a subgradient of its cost at its terms, whenever it computed them. So any
collection of updates is an optimum if, for each name, the terms fit together and the prices do.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.admm.local import Coupling

_ROUNDING = 1e-13


@dataclass(frozen=True)
class Tolerance:
    relative: float

    @property
    def negligible(self) -> float:
        """A price this far below ρ times its values counts as 0, and the other way round."""
        return max(self.relative / 1e3, 10 * _ROUNDING)

    @property
    def zero(self) -> float:
        """So does any number below this."""
        return self.negligible / 100


@dataclass(frozen=True)
class Holdings:
    """One name at all its holders: each table has a row for each of them."""

    coupling: Coupling
    holders: tuple[str, ...]
    terms: Vector
    allowances: Vector
    """The terms, but for a limit, where they are at least those."""
    prices: Vector
    weights: Vector

    @property
    def answer(self) -> Vector:
        """The shared value, or else the price, with the sign that users know."""
        if self.coupling.role == "shared":
            return np.asarray(self.terms.mean(axis=0))
        price = self.matched(self.prices)[0]
        return np.asarray(0.0 - price if self.coupling.role == "limit" else price)

    @cached_property
    def excess(self) -> Vector:
        """For each entry, how far the terms are from fitting together."""
        if self.coupling.role == "shared":
            return np.asarray(np.ptp(self.terms, axis=0))
        total = self.terms.sum(axis=0)
        return np.asarray(abs(total) if self.coupling.role == "balance" else np.maximum(total, 0.0))

    @property
    def violation(self) -> float:
        return float(self.excess.max())

    @cached_property
    def size(self) -> float:
        return float(abs(self.terms).max())

    @cached_property
    def price_size(self) -> float:
        return float(abs(self.prices).max())

    def matched(self, prices: Vector) -> Vector:
        """The nearest prices that fit together: adding up to 0 if shared, and otherwise equal."""
        mean = prices.mean(axis=0)
        if self.coupling.role == "shared":
            return np.asarray(prices - mean)
        mean = np.minimum(mean, 0.0) if self.coupling.role == "limit" else mean
        return np.broadcast_to(mean, prices.shape)

    def terms_fit(self, tol: Tolerance) -> bool:
        zero = max(tol.negligible * self.price_size / self.weights.max(), tol.zero)
        return bool(self.violation <= tol.relative * self.size or self.size <= zero)

    def prices_fit(self, tol: Tolerance) -> bool:
        is_shared = self.coupling.role == "shared"
        apart = abs(self.prices.sum(axis=0)) if is_shared else np.ptp(self.prices, axis=0)
        zero = max(tol.negligible * self.weights.min() * self.size, tol.zero)
        return bool(apart.max() <= tol.relative * self.price_size or self.price_size <= zero)

    @property
    def gap(self) -> float:
        """About how far this name may keep the cost from the optimum, on either side.

        It is what mending the terms would cost, plus what the prices' mismatch could gain if the
        optimum were as far from the terms as those are from 0.
        """
        terms, matched = self.allowances, self.matched(self.prices)
        mending = abs((matched * terms).sum(axis=0)).sum()
        return float(mending + (abs(self.prices - matched) * abs(terms)).sum())


def allowed_gap(names: Sequence[Holdings], costs: Sequence[float], tol: Tolerance) -> float:
    """Relative to the costs, or where those are 0, what counts as 0."""
    total = math.fsum(map(abs, costs))
    stiffness = math.fsum((name.weights * name.terms**2).sum() for name in names)
    if total <= _ROUNDING**1.5 * stiffness:  # rounding in the terms would cost as much
        return max(_ROUNDING * stiffness, tol.negligible)
    return max(tol.relative * total, tol.negligible)


def by_agent(
    tables: Sequence[tuple[Holdings, Vector]], held: Mapping[str, Sequence[Coupling]]
) -> dict[str, Vector]:
    """From a table for each name to a vector for each agent, in the order of its couplings."""
    rows = {
        (holder, name.coupling): row
        for name, table in tables
        for holder, row in zip(name.holders, table, strict=True)
    }
    return {
        agent: np.concatenate([np.zeros(0), *(rows[agent, coupling] for coupling in couplings)])
        for agent, couplings in held.items()
    }
