"""DGD-ATC without its bias: the exact average, relayed along a spanning tree."""

from collections.abc import Mapping

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.rules import theory
from anylag.optim.rules.rule import Network, Rule, State

_LONGEST_STEP = 1.9
# When shards look alike, steps of 1.9/L_i add up to nearly 1.9/L, and the stiffest direction
# rings for dozens of passes. At 1.5/L its error halves in each pass.
_LONGEST_JOINT_STEP = 1.5


class Relay(Rule):
    """With π_i = 1/step, and `shared` holding u_i:

    own:     u_i  = (π_i·x_i − P⁻¹∇f_i(x_i), π_i)
    to j:    m_ij = u_i + Σ_{k≠j} m̂_ki
    update:  (U, Π) = u_i + Σ_k m̂_ki, and x_i ← the prox of r/Π at U/Π
    """

    exact = True
    relays = True

    def start(self, x: Vector) -> State:
        return State(x, np.append(x - self.descent(x), 1.0) / self.step)

    def message(self, state: State, latest: Mapping[str, Vector], to: str) -> Vector:
        return sum((sums for sender, sums in latest.items() if sender != to), state.shared)

    def update(self, state: State, latest: Mapping[str, Vector]) -> State:
        total = sum(latest.values(), state.shared)
        return self.start(self.prox(total[:-1] / total[-1], state.x, 1 / total[-1]))

    @classmethod
    def step_limit(cls, network: Network) -> float:
        """The user's step is in units of 1/L_i."""
        return 2.0

    @classmethod
    def default_step(cls, network: Network) -> float:
        return _LONGEST_STEP

    @classmethod
    def local_steps(cls, network: Network, step: float | None) -> Vector:
        smoothness = network.smoothness
        if step:
            return step / smoothness
        pi = np.maximum(smoothness / _LONGEST_STEP, (smoothness + network.convexity) / 2)
        ringing = (network.joint_smoothness or 0.0) / _LONGEST_JOINT_STEP / float(pi.sum())
        return 1 / (pi * max(1.0, ringing))

    @classmethod
    def rate(cls, network: Network, steps: Vector) -> float:
        return theory.rate("atc", network.weights, network.smoothness, network.convexity, steps)
