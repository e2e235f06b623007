"""The interface of an update rule. One rule runs on every transport, with or without `sync`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.cost import SmoothCost
from anylag.optim.metric import Identity, Metric
from anylag.optim.penalty import Penalty


@dataclass(frozen=True)
class State:
    x: Vector
    """The agent's estimate of the solution."""
    shared: Vector
    """What its messages are made from. They may be rounded, or of a narrower type."""


@dataclass(frozen=True)
class Network:
    """What steps may depend on. Delays are not among it."""

    weights: Vector
    """The averaging matrix W."""
    smoothness: Vector
    """Each agent's L_i, in the metric."""
    convexity: Vector
    """Each agent's μ_i, in the metric."""
    joint_smoothness: float | None = None
    """L of the whole sum, where it is known."""


@dataclass
class Rule(ABC):
    """One agent's update. Methods return new arrays, and change neither theirs nor `self`."""

    exact: ClassVar[bool] = False
    """Whether the fixed point is the optimum. If not, a run may end as `fixed-point`."""
    relays: ClassVar[bool] = False
    """Whether messages run along the spanning tree and pass on what the others sent."""
    needs_definite_weights: ClassVar[bool] = False

    name: str
    weights: Mapping[str, float]
    """w_ij for each neighbour j that this agent exchanges values with."""
    agents: int
    cost: SmoothCost
    step: float
    metric: Metric = field(default_factory=Identity)
    penalty: Penalty | None = None
    relaxation: float = 1.0

    @classmethod
    @abstractmethod
    def step_limit(cls, network: Network) -> float:
        """Steps from this one up are refused, unless forced. It may be infinite."""

    @classmethod
    def default_step(cls, network: Network) -> float:
        return cls.step_limit(network) / 2

    @classmethod
    def local_steps(cls, network: Network, step: float | None) -> Vector:
        """Each agent's `step`, given the user's choice if there is one."""
        return np.full(len(network.smoothness), step or cls.default_step(network))

    @classmethod
    def rate(cls, network: Network, steps: Vector) -> float:
        """A proven contraction factor of one synchronous pass, or 1 if there is none."""
        return 1.0

    def start(self, x: Vector) -> State:
        return State(x, x)

    @abstractmethod
    def update(self, state: State, latest: Mapping[str, Vector]) -> State:
        """`latest` holds the newest message from each neighbour, however old it is."""

    def message(self, state: State, latest: Mapping[str, Vector], to: str) -> Vector:
        return state.shared

    def message_size(self, state: State, sender: str) -> int:
        """Messages of any other length are dropped."""
        return len(state.shared)

    def mix(self, own: Vector, latest: Mapping[str, Vector]) -> Vector:
        """w_ii·own + Σ w_ij·latest_j."""
        mixed = (1.0 - sum(self.weights.values())) * own
        for neighbour, weight in self.weights.items():
            mixed += weight * latest[neighbour]
        return mixed

    def descent(self, x: Vector) -> Vector:
        """step·P⁻¹∇f_i(x)."""
        return self.step * self.metric.solve(self.cost.gradient(x))

    def prox(self, point: Vector, guess: Vector, step: float | None = None) -> Vector:
        """The prox of step·r in the metric, by default for this agent's n-th of r."""
        if self.penalty is None:
            return point
        return self.penalty.prox(point, step or self.step / self.agents, self.metric, guess)
