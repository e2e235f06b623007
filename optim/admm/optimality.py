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
_SMALL_ENTRY = 0.01
"""Each entry of a name is judged by its own size, but by at least this share of the largest."""
_DRIFT = 10.0
"""In tolerances: how far a settled run may have moved in the last fifth of its time."""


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
        fit = (self.excess <= tol.relative * self._term_scales).all()
        return bool(fit or self._terms_are_zero(tol))

    def prices_fit(self, tol: Tolerance) -> bool:
        is_shared = self.coupling.role == "shared"
        apart = abs(self.prices.sum(axis=0)) if is_shared else np.ptp(self.prices, axis=0)
        fit = (apart <= tol.relative * _scales(self.prices, self.price_size)).all()
        return bool(fit or self._prices_are_zero(tol))

    def has_settled(self, before: "Holdings", tol: Tolerance) -> bool:
        """A gentle slope leaves only a small mismatch, but the agents keep moving along it."""
        drift = _DRIFT * tol.relative
        terms = (abs(self.terms - before.terms) <= drift * self._term_scales).all()
        scales = _scales(self.prices, self.price_size)
        prices = (abs(self.prices - before.prices) <= drift * scales).all()
        terms |= self._terms_are_zero(tol) and self.size <= before.size
        return bool(terms and (prices or self._prices_are_zero(tol)))

    @cached_property
    def _term_scales(self) -> Vector:
        """A limit that does not bind may be of any size, and says nothing of the others."""
        has_price = abs(self.prices).max(axis=0) > _SMALL_ENTRY**3 * self.price_size
        counts = has_price | (self.excess > 0) | (self.coupling.role != "limit")
        return _scales(self.terms, abs(self.terms[:, counts]).max(initial=0.0))

    def _terms_are_zero(self, tol: Tolerance) -> bool:
        return self.size <= max(tol.negligible * self.price_size / self.weights.max(), tol.zero)

    def _prices_are_zero(self, tol: Tolerance) -> bool:
        return self.price_size <= max(tol.negligible * self.weights.min() * self.size, tol.zero)

    @property
    def gap(self) -> float:
        """About how far this name may keep the cost from the optimum, on either side.

        It is what mending the terms would cost, plus what the prices' mismatch could gain if the
        optimum were as far from the terms as those are from 0.
        """
        terms, matched = self.allowances, self.matched(self.prices)
        mending = abs((matched * terms).sum(axis=0)).sum()
        return float(mending + (abs(self.prices - matched) * abs(terms)).sum())


def _scales(table: Vector, largest: float) -> Vector:
    return np.asarray(np.maximum(abs(table).max(axis=0), _SMALL_ENTRY * largest))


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
