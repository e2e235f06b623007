"""Asynchronous PG-EXTRA (Wu, Yuan, Ling, Yin and Sayed): the paper's baseline."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.rules import theory
from anylag.optim.rules.rule import Network, Rule, State


class PgExtra(Rule):
    """For an edge e = (i, j) with i < j, v_ei = √(w_ij/2) = −v_ej, and agent i owns y_e.

    x̃_i = prox(w_ii·x_i + Σ w_ij·x̂_j − α∇f_i(x_i) − Σ v_ei·ŷ_e)
    ỹ_e = y_e + v_ei·x_i + v_ej·x̂_j

    Both move only the fraction η_i, `relaxation`, of the way. `shared` has x_i in its first row,
    and then a row for each y_e that this agent owns.
    """

    exact = True

    def start(self, x: Vector) -> State:
        return State(x, np.vstack([x, np.zeros((len(self._owned), len(x)))]))

    def update(self, state: State, latest: Mapping[str, Vector]) -> State:
        x, size = state.x, len(state.x)
        target, owned = state.shared.copy(), self._owned
        point = self.mix(x, {j: sent[:size] for j, sent in latest.items()}) - self.descent(x)
        for j, weight in self.weights.items():
            v = math.sqrt(weight / 2)
            if j in owned:
                point -= v * state.shared[owned[j]]
                target[owned[j]] += v * (x - latest[j])
            else:
                point += v * latest[j][size:]
        target[0] = self.prox(point, x)
        shared = state.shared + self.relaxation * (target - state.shared)
        return State(shared[0], shared)

    def message(self, state: State, latest: Mapping[str, Vector], to: str) -> Vector:
        if self.name < to:
            return np.concatenate((state.x, state.shared[self._owned[to]]))
        return state.x

    def message_size(self, state: State, sender: str) -> int:
        return len(state.x) * (2 if sender < self.name else 1)

    @cached_property
    def _owned(self) -> dict[str, int]:
        return {j: row for row, j in enumerate((j for j in self.weights if self.name < j), 1)}

    @classmethod
    def step_limit(cls, network: Network) -> float:
        return theory.pg_extra_step_limit(network.weights, network.smoothness)

    @classmethod
    def default_step(cls, network: Network) -> float:
        return 0.95 * cls.step_limit(network)
