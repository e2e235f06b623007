"""How an agent finds ρ for each of its names, from what it sees on its own links.

A good ρ is near the cost's curvature, which is about ‖Δg‖/‖Δu‖ between two updates. Where a
constraint or a flat cost makes that 0 or infinite, ‖g‖/‖u‖ keeps it to a sensible size.
"""

import math

import numpy as np

from anylag.common.arrays import Indices, Vector

LEAST, MOST = 1e-15, 1e15
_FIRST_ROUND = 3
_SPACING = 1.1
"""Revisions come at rounds that grow by this factor, so ρ changes ever more seldom."""
_FURTHEST = 100.0
"""An estimate counts as at most this factor away from the links' ρ."""
_SIZES_SHARE = 0.2
"""Of ‖g‖/‖u‖ in the geometric mean of the two estimates."""
_NO_CURVATURE, _REACH = 1e8, 1e3
"""An estimate that is off by the first comes from a constraint or a flat cost, and would be at any
ρ. It takes ρ no further than the second from ‖g‖/‖u‖."""
_SLOWING = 400
"""After this many rounds, revisions go half as far. Those that follow a spiral feed it."""
_AFTER_A_CHANGE = 30
"""A change of a problem sets the count of rounds back to this."""
_ROUNDING = 1e-13


class Proposals:
    """A *lane* is one name on one link."""

    def __init__(self, lane_name: Indices, entry_lane: Indices, lane_rho: Vector) -> None:
        self._lane_name, self._entry_name = lane_name, lane_name[entry_lane]
        self.by_lane = self._mean(lane_rho)[lane_name]
        self._rounds, self._due = 0.0, float(_FIRST_ROUND)
        self._before: tuple[Vector, Vector] | None = None

    def observe(self, values: Vector, prices: Vector, lane_rho: Vector, rounds: float) -> None:
        """Called after each update, which may be only a part of a round after the last.

        Within a round the neighbours have not yet answered, so changes say little about the cost.
        """
        self._rounds += rounds
        if self._before is None:
            self._before = values, prices
        if self._rounds < self._due:
            return
        self._due = math.ceil(self._rounds * _SPACING)
        (old_values, old_prices), self._before = self._before, (values, prices)
        rho = self._mean(lane_rho)
        # Both in the prices' units.
        move, rise = rho * self._norms(values - old_values), self._norms(prices - old_prices)
        size, price = rho * self._norms(values), self._norms(prices)
        noise = _ROUNDING * (size + price)
        # With no price at all, as under a limit that does not bind, any ρ would seem too large.
        is_telling = (move + rise > noise) & (price + rise > noise)
        # All are logarithms of a factor on ρ from here on.
        curvature, sizes = _log_ratio(rise, move), _log_ratio(price, size)
        furthest, reach = math.log(_FURTHEST), math.log(_REACH)
        estimate = (1 - _SIZES_SHARE) * curvature.clip(-furthest, furthest)
        estimate += _SIZES_SHARE * sizes.clip(-furthest, furthest)
        change = is_telling * estimate / 2 / (1 + self._rounds / _SLOWING)
        within = change.clip(np.minimum(sizes - reach, 0.0), np.maximum(sizes + reach, 0.0))
        change = np.where(abs(curvature) < math.log(_NO_CURVATURE), change, within)
        self.by_lane = (rho * np.exp(change)).clip(LEAST, MOST)[self._lane_name]

    def note_change(self) -> None:
        back = max(self._rounds - _AFTER_A_CHANGE, 0.0)
        self._rounds -= back
        self._due = min(self._due - back, math.ceil(_AFTER_A_CHANGE * _SPACING))

    def _mean(self, lane_rho: Vector) -> Vector:
        """Geometric, for each name."""
        logs = np.bincount(self._lane_name, np.log(lane_rho)) / np.bincount(self._lane_name)
        return np.asarray(np.exp(logs), np.float64)

    def _norms(self, entries: Vector) -> Vector:
        return np.asarray(np.sqrt(np.bincount(self._entry_name, entries * entries)), np.float64)


def _log_ratio(above: Vector, below: Vector) -> Vector:
    return np.asarray(np.log(above + 1e-300) - np.log(below + 1e-300))
