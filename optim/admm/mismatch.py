"""How far apart the two ends of a link may be, for an agent that counts as steady.

Of a name's values and prices, one kind must be equal at all agents, and the other must add up to 0.
Each is judged by its own size. The second may be large only far away, so its size is passed on.
"""

from collections.abc import Sequence

import numpy as np

from anylag.common.arrays import Indices, Vector, spans
from anylag.optim.admm.local import Coupling
from anylag.optim.admm.optimality import Tolerance

_FADING = 0.5
"""For each hop, so that a size that nobody has any more is soon forgotten."""
_AT_FIRST = 0.5
"""Of what is allowed once the links fit, or `settled` would flicker near the tolerance."""


class Mismatch:
    def __init__(self, couplings: Sequence[Coupling], lane_name: Indices, tol: float) -> None:
        self._lane_name, self._tol = lane_name, Tolerance(tol)
        self._starts = np.array([at.start for at in spans(c.size for c in couplings)], np.intp)
        self._is_shared = np.array([c.role == "shared" for c in couplings], bool)[lane_name]
        self.sizes, self.their_sizes = np.zeros((2, len(lane_name)))
        """For each lane, of what adds up."""
        self._did_fit = False

    def observe(self, terms: Vector, prices: Vector, lane_rho: Vector) -> None:
        """The agent's own, after an update."""
        tol, is_shared = self._tol, self._is_shared
        heard = np.zeros(len(self._starts))
        np.maximum.at(heard, self._lane_name, _FADING * self.their_sizes)
        term_size, price_size = (
            np.maximum.reduceat(abs(entries), self._starts)[self._lane_name]
            for entries in (terms, prices)
        )
        self.sizes = np.maximum(np.where(is_shared, price_size, term_size), heard[self._lane_name])
        term_size = np.where(is_shared, term_size, self.sizes)
        price_size = np.where(is_shared, self.sizes, price_size)
        # Where one kind is all but 0, the other and ρ say what counts as 0.
        values = np.maximum(tol.relative * term_size, tol.negligible * price_size / lane_rho)
        prices = np.maximum(tol.relative * price_size, tol.negligible * term_size * lane_rho)
        self._allowed = np.maximum([values, prices], tol.zero)

    def allows(self, values_apart: Vector, prices_apart: Vector, entry_lane: Indices) -> bool:
        allowed = self._allowed[:, entry_lane] * (1.0 if self._did_fit else _AT_FIRST)
        self._did_fit = bool((np.abs([values_apart, prices_apart]) <= allowed).all())
        return self._did_fit
