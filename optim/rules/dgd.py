"""The paper's two methods: Algorithm 1 and Algorithm 2."""

from collections.abc import Mapping

from anylag.common.arrays import Vector
from anylag.optim.rules import theory
from anylag.optim.rules.rule import Network, Rule, State


class Dgd(Rule):
    """x_i ← w_ii·x_i + Σ w_ij·x̂_j − α∇f_i(x_i)."""

    def update(self, state: State, latest: Mapping[str, Vector]) -> State:
        x = self.prox(self.mix(state.x, latest) - self.descent(state.x), state.x)
        return State(x, x)

    @classmethod
    def step_limit(cls, network: Network) -> float:
        return theory.step_limit("dgd", network.weights, network.smoothness)

    @classmethod
    def default_step(cls, network: Network) -> float:
        return float(network.weights.diagonal().min() / network.smoothness.max())

    @classmethod
    def rate(cls, network: Network, steps: Vector) -> float:
        return theory.rate("dgd", network.weights, network.smoothness, network.convexity, steps)


class Atc(Rule):
    """x_i ← w_ii·y_i + Σ w_ij·ŷ_j, then y_i ← x_i − α∇f_i(x_i). `shared` is y_i."""

    needs_definite_weights = True

    def start(self, x: Vector) -> State:
        return State(x, x - self.descent(x))

    def update(self, state: State, latest: Mapping[str, Vector]) -> State:
        return self.start(self.prox(self.mix(state.shared, latest), state.x))

    @classmethod
    def step_limit(cls, network: Network) -> float:
        return theory.step_limit("atc", network.weights, network.smoothness)

    @classmethod
    def rate(cls, network: Network, steps: Vector) -> float:
        return theory.rate("atc", network.weights, network.smoothness, network.convexity, steps)
