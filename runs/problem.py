"""The problem that all agents agree on."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from anylag.common.arrays import Vector
from anylag.models.family import Family
from anylag.models.frame import Frame
from anylag.models.mixed.effects import RandomEffects
from anylag.optim.admm.local import Coupling, whole_vector
from anylag.optim.objective import Objective, Traits
from anylag.optim.penalty import Penalty
from anylag.optim.scaling import Scaling
from anylag.runs.options import ErrorKind
from anylag.shards import EventTimes, FeatureSpace, Summary
from anylag.shards.disclosure.cohorts import Nearness


@dataclass(frozen=True)
class DataSummary:
    """What an agent holds: a summary of its rows, the dimension of its cost, or a subproblem."""

    summary: Summary | None = None
    dimension: int = 0
    has_totals: bool = False
    """Whether its rows have weights, offsets, events or folds."""
    event_times: EventTimes | None = None
    mask_key: str = ""
    """Under secure sums, its public key. The summary then has no figures."""
    has_prox: bool = False
    subproblem: tuple[Coupling, ...] | None = None
    """The names that it uses."""
    min_count: int = 1
    """That of its policy, where all sites' rows are to be judged by it."""
    nearness: Nearness = field(default_factory=Nearness)
    """Where its own rows are too few to pass the cohort."""

    @property
    def needs_admm(self) -> bool:
        return self.has_prox or self.subproblem is not None

    @property
    def couplings(self) -> tuple[Coupling, ...]:
        """For an agent without rows."""
        return (whole_vector(self.dimension),) if self.subproblem is None else self.subproblem

    @property
    def rows(self) -> int:
        return self.summary.rows if self.summary else 0


@dataclass(frozen=True)
class Regression(Frame):
    family: Family = field(kw_only=True)
    mixed: RandomEffects | None = field(default=None, kw_only=True)

    def clusters(self, errors: ErrorKind | None) -> int | None:
        """How many there are, if such errors have any."""
        if errors == "cluster":
            return self.totals.groups[0]
        return self.sites if errors == "site" else None


@dataclass(frozen=True)
class PenaltyPath:
    folds: int
    penalty: Literal["l1", "l2"]
    values: tuple[float, ...]
    """Empty asks for a path that suits the data."""


@dataclass(frozen=True)
class Problem:
    agents: int
    width: int
    l2: float
    l1: float
    lower: tuple[float | None, ...]
    upper: tuple[float | None, ...]
    regression: Regression | None = None
    """None unless the agents hold rows."""
    errors: ErrorKind | None = None
    path: PenaltyPath | None = None
    couplings: tuple[Coupling, ...] = ()
    """Only with subproblems or a prox. x then has each name's shared value, or else its price."""
    has_subproblems: bool = False

    @property
    def fitted(self) -> Regression:
        """Where the agents are known to hold rows."""
        assert self.regression is not None
        return self.regression

    @property
    def space(self) -> FeatureSpace | None:
        return self.regression.space if self.regression else None

    @property
    def traits(self) -> Traits:
        return self.regression.family if self.regression else Traits()

    @property
    def intercept(self) -> bool:
        return bool(self.regression and self.regression.intercept)

    @property
    def outputs(self) -> int:
        return self.regression.family.outputs if self.regression else 1

    @property
    def dimension(self) -> int:
        return self.outputs * (self.width + self.intercept)

    def with_regression(self, **changes: Any) -> "Problem":
        return replace(self, regression=replace(self.fitted, **changes))

    def scaling(self) -> Scaling:
        if self.regression:
            return self.regression.scaling()
        return Scaling(np.broadcast_to(1.0, self.width), np.broadcast_to(0.0, self.width), False)

    def in_users_units(self, points: Vector) -> Vector:
        """For a row of each x: every output's coefficients in turn, each with its intercept."""
        if self.space is None:
            return points
        weights, biases = self.scaling().unscale(points)
        table = np.column_stack([weights, biases]) if self.intercept else weights
        return table.reshape(points.shape)

    def from_users_units(self, x: Vector) -> Vector:
        if self.space is None:
            return x
        scaling, table = self.scaling(), x.reshape(self.outputs, -1).copy()
        if self.intercept:
            table[:, -1] += table[:, : self.width] @ scaling.shift
        table[:, : self.width] /= scaling.gain
        return table.ravel()

    def objective(self, convexity: float = 0.0) -> Objective:
        fitted, sizes = self.regression, (self.width, self.outputs, self.intercept)
        rows, weighted = (fitted.space.rows, fitted.is_weighted) if fitted else (0, False)
        return Objective(*sizes, self.l2, self.penalty(), self.traits, rows, convexity, weighted)

    def penalty(self) -> Penalty | None:
        if not (self.l1 or self.lower or self.upper):
            return None

        def for_all(weights: Vector | float, intercept: float) -> Vector:
            block = np.append(np.ones(self.width) * weights, [intercept] * self.intercept)
            return np.tile(block, self.outputs)

        (lower, upper), divisor = self.box(), self.regression.divisor if self.regression else 1.0
        return Penalty(
            for_all(self.l1, 0.0),
            for_all(lower * divisor, -np.inf),
            for_all(upper * divisor, np.inf),
        )

    def box(self) -> tuple[Vector, Vector]:
        """The bounds on the coefficients, in the columns' own units."""
        lower = [-np.inf if bound is None else bound for bound in self.lower or (None,)]
        upper = [np.inf if bound is None else bound for bound in self.upper or (None,)]
        return np.array(lower), np.array(upper)
