"""The interface of an update rule. One rule runs on every transport, with or without `sync`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.cost import CountedCost
from anylag.optim.metric import Identity, Metric
from anylag.optim.penalty import Penalty


@dataclass(frozen=True)
class State:
    x: Vector
    """The agent's estimate of the solution."""
    shared: Vector
    """What its messages are made from. They may be rounded, or of a narrower type."""
    private: dict[str, Any] = field(default_factory=dict, kw_only=True)
    """Numbers and arrays that are not sent, and that survive a restart. `start` fixes their names
    and shapes."""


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
    shares: Vector | None = None
    """On a directed graph, the column-stochastic A. Elsewhere W serves as that too."""


class Context:
    """What a rule may know of its agent, as of the start of each update."""

    def __init__(self, seed: Sequence[int], updates: int) -> None:
        self.cost: Any = None
        """The user's own cost object, or None for rows."""
        self.news: Set[str] = frozenset()
        """The neighbours whose message has come since the last update."""
        self._seed, self._updates, self._seconds = seed, updates, 0.0
        self._is_time_read = False

    @property
    def updates(self) -> int:
        """How many the agent has made, also before a restart."""
        self._is_time_read = True
        return self._updates

    @property
    def seconds(self) -> float:
        """On the clock that all agents share."""
        self._is_time_read = True
        return self._seconds

    @cached_property
    def random(self) -> np.random.Generator:
        """This agent's own, from the run's seed."""
        return np.random.default_rng(self._seed)


def set_time(context: Context, updates: int, seconds: float) -> None:
    context._updates, context._seconds = updates, seconds


def varies_by_itself(context: Context) -> bool:
    """Whether its rule may do something else next time, from the same state and messages."""
    return context._is_time_read or "random" in vars(context)


class _Attached:
    """Set after a rule is made, so that one with a constructor of its own need not know them."""

    context: Context
    shares: Mapping[str, float]
    """For a `directed` rule, a_ki for each neighbour k that this agent sends to. With a_ii they
    add up to 1."""


@dataclass
class Rule(_Attached, ABC):
    """One agent's update."""

    exact: ClassVar[bool] = False
    """Whether the fixed point is the optimum. If not, a run may end as `fixed-point`."""
    directed: ClassVar[bool] = False
    """Whether it can run on a directed graph."""
    uses_prox: ClassVar[bool] = False
    """Whether it calls the `prox` of users' costs. If not, it refuses a cost that has one."""
    relays: ClassVar[bool] = False
    """Whether messages run along the spanning tree and pass on what the others sent."""
    needs_definite_weights: ClassVar[bool] = False

    name: str
    weights: Mapping[str, float]
    """w_ij for each neighbour j that this agent hears. With w_ii they add up to 1."""
    agents: int
    cost: CountedCost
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
        """It follows each update, with that update's `latest`. At the start that is empty."""
        return state.shared

    def message_size(self, state: State, sender: str) -> int:
        """The length of that neighbour's messages. By default they are shaped like its own."""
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
