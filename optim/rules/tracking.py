"""Gradient tracking that survives lost messages, after ASY-SONATA (Tian, Sun and Scutari, 2020)."""

import math
from collections.abc import Mapping

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.rules.rule import Network, Rule, State

_TRIED = 2 ** np.arange(-40, 1.01, 0.125)  # values of αL
_CAUTION = 0.25
_FLATTEST = 0.01  # stands in for μ/L where that is smaller, since μ is only a bound


class GradientTracking(Rule):
    """Agent i sends each k the point v_i, and ρ_ki: the running total of all that it has pushed.

    x_i ← w_ii·v_i + Σ w_ij·v̂_j
    y_i = ∇f_i(x_i) + Σ ρ̂_ij − Σ ρ_ki
    v_i ← x_i − αy_i,    ρ_ki ← ρ_ki + a_ki·y_i

    A later total holds all that a lost one did. Since y_i is worked out afresh from the totals,
    no state is invalid, so neither rounding nor a restart from an old state leaves a bias.
    `shared` is v_i, and `private` has the totals.
    """

    exact = directed = True

    def start(self, x: Vector) -> State:
        return self._track(x, dict.fromkeys(self.shares, 0.0), 0.0)

    def update(self, state: State, latest: Mapping[str, Vector]) -> State:
        x = self.mix(state.shared, {j: sent[0] for j, sent in latest.items()})
        return self._track(x, state.private, sum(sent[1] for sent in latest.values()))

    def message(self, state: State, latest: Mapping[str, Vector], to: str) -> Vector:
        return np.array([state.shared, state.private[to]])

    def _track(
        self, x: Vector, pushed: Mapping[str, Vector | float], received: Vector | float
    ) -> State:
        y = self.cost.gradient(x) + (received - sum(pushed.values()))
        totals = {k: pushed[k] + share * y for k, share in self.shares.items()}
        return State(x, x - self.step * self.metric.solve(y), private=totals)

    @classmethod
    def step_limit(cls, network: Network) -> float:
        """None is known, since it depends on the delays."""
        return math.inf

    @classmethod
    def default_step(cls, network: Network) -> float:
        """The fastest in lockstep if all costs had the curvature L, and well inside stability.

        With x^k ∝ z^k along an eigenvector of W = A, (z − λ)² + αL·λ·(z − 1) = 0. The average
        shrinks by 1 − αμ, so a longer step speeds that up, and slows the agreement.
        """
        matrices = [network.weights, *([] if network.shares is None else [network.shares])]
        spectra = map(np.linalg.eigvals, matrices)
        others = np.concatenate([np.delete(each, np.abs(each - 1).argmin()) for each in spectra])
        pull = np.outer(_TRIED, others).astype(complex)
        middle = others - pull / 2
        root = np.sqrt(middle**2 - others**2 + pull)
        radii = np.maximum(abs(middle + root), abs(middle - root)).max(axis=1, initial=0.0)
        longest = _TRIED[max(0, int(np.logical_and.accumulate(radii < 1).sum()) - 1)]
        smoothness = float(network.smoothness.max())
        flatness = max(float(network.convexity.mean()) / smoothness, _FLATTEST)
        fastest = _TRIED[np.maximum(radii, 1 - _TRIED * flatness).argmin()]
        return float(min(fastest, _CAUTION * longest) / smoothness)
