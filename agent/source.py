"""What an agent holds: rows of data, or a cost of the user's own."""

import threading
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

from anylag.agent.costs import cost_of
from anylag.common.errors import InputError
from anylag.optim.cost import Cost, LocalCost, UserCost
from anylag.optim.linear import LinearCost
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
    summarise_features,
    take_totals,
)


class Source(Protocol):
    notes: tuple[str, ...]
    """What the agent's own user should know about how its table was read."""

    def describe(self, selection: Selection, moments: bool) -> DataSummary: ...

    def checksum(self) -> int | None: ...

    def examine(self, space: FeatureSpace, moments: bool, name: str) -> Summary: ...

    def cost(self, problem: Problem, name: str) -> LocalCost: ...


@dataclass
class Rows:
    data: Table | Shard
    path: Path | None = None
    """If given, the notes that leave this agent name the file without its folder."""
    notes: tuple[str, ...] = field(default=(), init=False)
    preloads: bool = field(default=False, init=False)
    """Whether to load the kernels while the plan and the neighbours' calls are on their way."""
    _selection: Selection | None = field(default=None, init=False)
    _examined: tuple[FeatureSpace, Encoded] | None = field(default=None, init=False)

    def describe(self, selection: Selection, moments: bool) -> DataSummary:
        # The table is let go once a selection is applied, to save its memory.
        if self._selection not in (None, selection):
            raise InputError("The run now selects other columns or rows. Start this agent again.")
        self._selection = selection
        if not isinstance(self.data, Shard):
            self.data = select(self.data, selection, consume=True)
            self.notes = self.data.notes
        shard = self.data
        if (path := self.path) and path.name:
            bare = (note.replace(str(path), path.name) for note in shard.warnings)
            shard = replace(shard, warnings=tuple(bare))
        return DataSummary(summarise(shard, moments), totals=take_totals(shard, selection))

    def checksum(self) -> int | None:
        assert isinstance(self.data, Shard)
        return self.data.checksum()

    def examine(self, space: FeatureSpace, moments: bool, name: str) -> Summary:
        assert isinstance(self.data, Shard)
        self._examined = space, encode(self.data, space, name)
        return summarise_features(self._examined[1].matrix, self.data.name, moments)

    def cost(self, problem: Problem, name: str) -> LocalCost:
        shard, space, examined, self._examined = self.data, problem.space, self._examined, None
        assert isinstance(shard, Shard) and space and self._selection
        encoded = examined[1] if examined and examined[0] == space else None
        encoded = encoded or (encode(shard, space, name) if shard.rows else None)
        cost = cost_of(shard, encoded, assign_folds(shard, self._selection), problem)
        if self.preloads and isinstance(cost, LinearCost):
            self.preloads = False
            threading.Thread(target=cost.load_kernel, name="anylag-kernels", daemon=True).start()
        return cost


@dataclass
class OwnCost:
    user_cost: Cost
    notes: tuple[str, ...] = ()

    def describe(self, selection: Selection, moments: bool) -> DataSummary:
        return DataSummary(dimension=int(self.user_cost.dimension))

    def checksum(self) -> int | None:
        return None

    def examine(self, space: FeatureSpace, moments: bool, name: str) -> Summary:
        raise InputError("A formula needs rows of data, not a cost of your own.")

    def cost(self, problem: Problem, name: str) -> LocalCost:
        return UserCost(self.user_cost, problem.l2 / problem.agents)
