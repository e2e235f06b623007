"""What admm needs of an agent's own problem, whether that is CVXPY's, a prox or a smooth cost."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

from anylag.common.arrays import Vector
from anylag.common.errors import RunError
from anylag.optim.cost import CostProfile, LocalCost
from anylag.optim.sums import Query, Sums

Role = Literal["shared", "balance", "limit"]
"""The agents' terms are equal, add up to 0, or add up to at most 0."""


@dataclass(frozen=True)
class Coupling:
    """A name that ties an agent's problem to those of others."""

    name: str
    role: Role
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def whole_vector(dimension: int) -> Coupling:
    """What ties costs and rows: they share all of x."""
    return Coupling("x", "shared", (dimension,))


@dataclass(slots=True)
class Solution:
    terms: Vector
    """The entries of all couplings, end to end, each in C order.

    For a limit this is the agent's allowance: a free variable that is at least its expression.
    """
    cost: float
    variables: Vector
    """In any form that the solver's `unpack` and `expressions` read. It is never written to."""


class LocalSolver(ABC):
    """Let f(y) be the agent's least cost with the terms y, and infinite where it has none."""

    couplings: tuple[Coupling, ...]
    work: float = math.inf
    """About how many numbers a solve reads; infinite if that is unknown."""
    gradients = 1
    """That the last solve took. One without any counts as one."""

    @abstractmethod
    def solve(self, targets: Vector, weights: Vector) -> Solution:
        """Minimise f(y) + Σ weights·(y − targets)²/2.

        Both have an entry for each entry of y. The weights are positive, equal within a coupling,
        and seldom change.
        """

    def lagrangian(self, prices: Vector) -> float:
        """A lower bound on f(y) − prices·y over all y. Minus infinity if none is known."""
        return -math.inf

    def support(self, direction: Vector, radius: Vector) -> float:
        """An upper bound on direction·y, where f(y) is finite and each |y| is within its radius."""
        return float(abs(direction) @ radius)

    def expressions(self, solution: Solution) -> Vector:
        """As `terms`, with each limit's expression in place of its allowance."""
        return solution.terms

    def plain_terms(self, solution: Solution) -> Vector:
        """As `terms`, but in the problem's own coordinates, if the solver works in others."""
        return solution.terms

    def terms_of(self, plain: Vector) -> Vector:
        """The other way."""
        return plain

    def unpack(self, solution: Solution) -> dict[str, Vector]:
        """The agent's own variables by name, in their shapes."""
        return {}


@dataclass
class SolvedCost(LocalCost):
    """A cost that is known only through its solver."""

    solver: LocalSolver

    def profile(self) -> CostProfile:
        return CostProfile()

    def answer(self, query: Query) -> Sums:
        raise RunError("its cost has no gradient")
