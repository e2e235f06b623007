"""What an agent holds: rows of data, or a cost or a subproblem of the user's own."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from anylag.agent.costs import cost_of
from anylag.common.arrays import Matrix, Vector
from anylag.common.errors import InputError, RunError
from anylag.optim.admm.local import LocalSolver, SolvedCost
from anylag.optim.admm.prox import ProxSolver
from anylag.optim.admm.subproblem import Subproblem, compile_subproblem
from anylag.optim.cost import Cost, LocalCost, UserCost, check_cost, has_prox
from anylag.optim.linear import LinearCost
from anylag.protocol.messages import Request
from anylag.runs.problem import DataSummary, Problem
from anylag.shards import (
    Encoded,
    FeatureSpace,
    Selection,
    Shard,
    Summary,
    Table,
    Totals,
    assign_folds,
    encode,
    is_ever_at_risk,
    select,
    strata_of,
    summarise,
    summarise_features,
    take_totals,
)
from anylag.shards.disclosure.counts import Counts, column_counts, feature_counts
from anylag.shards.disclosure.identifiers import with_identifier_warnings
from anylag.shards.disclosure.leverage import WeightedDesign, weight_powers
from anylag.shards.disclosure.listing import ColumnDescription
from anylag.shards.disclosure.policy import Policy
from anylag.shards.disclosure.redaction import outline


class Source(ABC):
    notes: tuple[str, ...] = ()
    """What the agent's own user should know about how its table was read."""
    policy: Policy | None = None
    columns: Sequence[str] = ()
    """Under a policy, those that the run uses."""
    useful_cores = math.inf
    weight = 0.0
    """Of its rows, once they have been described."""

    @property
    def ties(self) -> DataSummary | None:
        """What no change of its problem may alter. None for rows, whose columns are checked."""
        return None

    def screen(self, request: Request) -> None:  # noqa: B027 (optional)
        """Comes before each request's work, and raises if that may not be done."""

    @abstractmethod
    def describe(self, selection: Selection, moments: bool) -> DataSummary: ...

    def checksum(self) -> int | None:
        return None

    def examine(self, space: FeatureSpace, moments: bool, name: str) -> Summary:
        raise InputError("A formula needs rows of data, not a cost of your own.")

    def list_columns(self, site: str) -> tuple[ColumnDescription, ...]:
        raise RunError("only a study's sites describe their columns")

    @abstractmethod
    def cost(self, problem: Problem, name: str) -> LocalCost: ...


class Rows(Source):
    selection: Selection

    def __init__(
        self, data: Table | Shard, path: Path | None = None, *, keeps_table: bool = False
    ) -> None:
        """With a `path`, the agent has a user of its own, and its notes leave out the folder."""
        self.data, self.path, self._keeps_table = data, path, keeps_table
        self.preloads = False
        """Whether to load the kernels while the plan and the neighbours' calls are on their way."""
        self._examined: tuple[FeatureSpace, Encoded] | None = None
        self.in_doubt = False
        """Whether the last features single a row out here, so that all sites' rows must decide."""

    @property
    def shard(self) -> Shard:
        """Once it has been described."""
        assert isinstance(self.data, Shard)
        return self.data

    @property
    def folds(self) -> np.ndarray | None:
        return assign_folds(self.shard, self.selection)

    def describe(self, selection: Selection, moments: bool) -> DataSummary:
        self._select(selection)
        totals = take_totals(self.shard, selection)
        return DataSummary(summarise(self._for_others(), moments), totals=totals)

    def outline(self, selection: Selection) -> DataSummary:
        """In place of `describe`, under secure sums."""
        self._select(selection)
        return self._with_totals(outline(self._for_others(), min_count=1))

    def checksum(self) -> int | None:
        return self.shard.checksum()

    def examine(self, space: FeatureSpace, moments: bool, name: str) -> Summary:
        return summarise_features(self.encoded(space, name).matrix, self.shard.name, moments)

    def encoded(self, space: FeatureSpace, name: str) -> Encoded:
        if not (self._examined and self._examined[0] == space):
            self._examined = None  # first, to free its memory
            self._examined = space, self._encode(space, name)
        return self._examined[1]

    def count_columns(self, space: FeatureSpace) -> dict[str, Counts]:
        min_count = self.policy.min_count if self.policy else 0
        return column_counts(self.shard, self.folds, self.selection.folds, min_count, space)

    def count_terms(
        self, space: FeatureSpace, name: str, totals: Mapping[str, Vector]
    ) -> dict[str, Counts]:
        return feature_counts(self.shard, space, self.encoded(space, name), name, totals)

    def check_totals(self, own: Mapping[str, Counts], totals: Mapping[str, Vector]) -> None:
        """Raises if all sites together have too few rows behind a sum."""

    @property
    def weight_powers(self) -> list[int]:
        return weight_powers(weighted=self.shard.annotations.weights is not None)

    def design(
        self, matrix: Matrix, unit: float | Vector, centre: Vector, power: int, total: float = 0.0
    ) -> WeightedDesign:
        """For the leverage of its rows. Weights are shares of the `total`, or else of its own."""
        shard, strata = self.shard, None
        weights = shard.annotations.weights
        weights = np.ones(shard.rows) if weights is None else weights
        weights = (weights / (total or weights.sum())) ** power
        if self.selection.event:
            strata = np.unique(strata_of(shard).codes, return_inverse=True)[1]
            weights = weights * is_ever_at_risk(shard)  # the others could only hide a row
        return WeightedDesign(matrix, unit, centre, weights, strata)

    def check_pooled_leverages(self, leverages: Vector, power: int) -> None:
        """Raises if a row stands out even among all sites' rows."""

    def cost(self, problem: Problem, name: str) -> LocalCost:
        assert problem.space is not None
        encoded = self.encoded(problem.space, name) if self.shard.rows else None
        self._examined = None
        cost = cost_of(self.shard, encoded, self.folds, problem)
        if self.preloads and isinstance(cost, LinearCost):
            self.preloads = False
            threading.Thread(target=cost.load_kernel, name="anylag-kernels", daemon=True).start()
        return cost

    def _select(self, selection: Selection) -> None:
        # The table is let go once a selection is applied, to save its memory.
        if getattr(self, "selection", selection) != selection:
            raise InputError("The run now selects other columns or rows. Start this agent again.")
        self.selection = selection
        if isinstance(self.data, Table):
            shard = select(self.data, selection, consume=not self._keeps_table)
            self.data = with_identifier_warnings(shard) if self.path else shard
            self.notes = self.data.notes
        weights = self.shard.annotations.weights
        self.weight = float(self.shard.rows if weights is None else weights.sum())

    def _encode(self, space: FeatureSpace, name: str) -> Encoded:
        return encode(self.shard, space, name)

    def _for_others(self) -> Shard:
        if not ((path := self.path) and path.name):
            return self.shard
        bare = (note.replace(str(path), path.name) for note in self.shard.warnings)
        return replace(self.shard, warnings=tuple(bare))

    def _with_totals(self, summary: Summary) -> DataSummary:
        """Only which kinds of totals there are."""
        if (own := take_totals(self.shard, self.selection)) and own.event_times is not None:
            raise InputError("With --secure-sums, Cox's model needs --baseline site.")
        return DataSummary(summary, totals=own and Totals(0.0, own.weighted, own.has_offsets))


@dataclass
class OwnCost(Source):
    user_cost: Cost

    @property
    def ties(self) -> DataSummary:
        return DataSummary(dimension=int(self.user_cost.dimension))

    def describe(self, selection: Selection, moments: bool) -> DataSummary:
        cost = self.user_cost
        return DataSummary(dimension=int(cost.dimension), has_prox=has_prox(cost))

    def cost(self, problem: Problem, name: str) -> LocalCost:
        ridge = problem.l2 / problem.agents
        if problem.couplings and has_prox(self.user_cost):
            return SolvedCost(ProxSolver(self.user_cost, ridge))
        return UserCost(self.user_cost, ridge)


@dataclass
class OwnProblem(Source):
    """A subproblem, compiled."""

    solver: LocalSolver
    useful_cores = 1  # its dense matrices are small, and a second BLAS thread only slows them

    @property
    def ties(self) -> DataSummary:
        return DataSummary(subproblem=self.solver.couplings)

    def describe(self, selection: Selection, moments: bool) -> DataSummary:
        return self.ties

    def cost(self, problem: Problem, name: str) -> LocalCost:
        return SolvedCost(self.solver)


def source_of(given: object, owner: str) -> Source:
    """For a user's cost or subproblem."""
    if isinstance(given, Subproblem):
        return OwnProblem(compile_subproblem(given, owner))
    return OwnCost(check_cost(given, owner))
