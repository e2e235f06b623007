"""What an agent holds: rows of data, or a cost or a subproblem of the user's own."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import InputError, RunError
from anylag.common.terms import Terms
from anylag.models.linear.cost import LinearCost
from anylag.optim.admm.local import LocalSolver, SolvedCost
from anylag.optim.admm.prox import ProxSolver
from anylag.optim.admm.subproblem import Subproblem, compile_subproblem
from anylag.optim.cost import Cost, LocalCost, UserCost, check_cost, has_prox
from anylag.protocol.messages import Request
from anylag.runs.problem import DataSummary, Problem
from anylag.shards import (
    Encoded,
    FeatureSpace,
    Selection,
    Shard,
    Summary,
    Table,
    assign_folds,
    encode,
    select,
    summarise,
)
from anylag.shards.disclosure.cohorts import Nearness
from anylag.shards.disclosure.counts import Counts, column_counts
from anylag.shards.disclosure.identifiers import with_identifier_warnings
from anylag.shards.disclosure.listing import ColumnDescription
from anylag.shards.disclosure.policy import Policy
from anylag.shards.disclosure.redaction import outline
from anylag.shards.features.events import shared_event_times


class Source(ABC):
    notes: tuple[str, ...] = ()
    """What the agent's own user should know about how its table was read."""
    policy: Policy | None = None
    columns: Sequence[str] = ()
    """Under a policy, those that the run uses."""
    useful_cores = math.inf
    may_compile = False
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

    @property
    def rows_checksum(self) -> int | None:
        """Of the table, and of which of its rows are used."""
        return None

    def check_counts(self, counts: Mapping[str, Counts], totals: Terms | None) -> None:  # noqa: B027
        """Raises if too few rows stand behind a sum. Under masks, `totals` are all sites'."""

    def before_sums(self, *, counts_only: bool = False) -> None:  # noqa: B027 (optional)
        """Raises if no figure of its rows may leave yet."""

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
        self.doubted_powers: set[int] = set()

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
        return self._described(summarise(self._for_others(), moments))

    def outline(self, selection: Selection) -> DataSummary:
        """In place of `describe`, under secure sums."""
        self._select(selection)
        return self._described(outline(self._for_others(), min_count=1))

    def checksum(self) -> int | None:
        return self.shard.checksum()

    @property
    def rows_checksum(self) -> int | None:
        return self.data.rows_checksum if isinstance(self.data, Shard) else None

    def encoded(self, space: FeatureSpace, name: str) -> Encoded:
        if not (self._examined and self._examined[0] == space):
            self._examined = None  # first, to free its memory
            self._examined = space, self._encode(space, name)
        return self._examined[1]

    def count_columns(self, space: FeatureSpace) -> dict[str, Counts]:
        min_count = self.policy.min_count if self.policy else 0
        return column_counts(self.shard, self.folds, self.selection.folds, min_count, space)

    def check_pooled_leverages(self, leverages: Vector, power: int) -> None:
        """Raises if a row stands out even among all sites' rows."""

    def check_unpooled(self, counts: Mapping[str, Counts]) -> None:
        """For counts that only a site that judges its own rows objects to."""

    def count_nearness(self, asked: Nearness) -> Counts:
        """Without a policy, it adds nothing to the others' counts."""
        return Counts(np.zeros(len(asked.sets) * len(asked.others) * len(asked.among)), str)

    def cost(self, problem: Problem, name: str) -> LocalCost:
        fitted = problem.fitted
        encoded = self.encoded(fitted.space, name) if self.shard.rows else None
        self._examined = None
        if self.doubted_powers:
            raise RunError("it was asked for sums before their rows' leverage was known")
        cost = fitted.family.cost(fitted, self.shard, encoded, self.folds, problem.l2)
        self.may_compile = isinstance(cost, LinearCost) and cost.may_compile
        if self.preloads and isinstance(cost, LinearCost) and cost.may_compile:
            self.preloads = False
            threading.Thread(target=cost.load_kernel, name="anylag-kernels", daemon=True).start()
        if effects := fitted.mixed:
            from anylag.models.mixed.cost import GroupedRows, MixedCost

            rows = (
                GroupedRows(effects, fitted.family, fitted, self.shard, encoded)
                if encoded
                else None
            )
            return MixedCost(cost, effects, rows)
        return cost

    def _select(self, selection: Selection) -> None:
        # The table is let go once a selection is applied, to save its memory.
        if getattr(self, "selection", selection) != selection:
            raise InputError("The run now selects other columns or rows. Start this agent again.")
        self.selection = selection
        if isinstance(self.data, Table):
            keeps = self._keeps_table
            shard = select(
                self.data, selection, consume=not keeps, identify=keeps or bool(self.policy)
            )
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

    def _described(self, summary: Summary) -> DataSummary:
        selection, annotations = self.selection, vars(self.shard.annotations).values()
        is_annotated = any(column is not None for column in annotations)
        has_totals = is_annotated or self.shard.has_proportions
        has_totals |= bool(selection.folds or selection.weighs_classes)
        shared = shared_event_times(self.shard, selection)
        if shared and summary.survey.ranges == "none":
            raise InputError("With --secure-sums, this model needs --baseline site.")
        return DataSummary(summary, has_totals=has_totals, event_times=shared)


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
