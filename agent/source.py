"""What an agent holds: rows of data, or a cost of the user's own."""

import threading
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

from anylag.common.errors import InputError
from anylag.optim.cost import Cost, LocalCost, UserCost
from anylag.optim.design import Design
from anylag.optim.linear import EmptyCost, LinearCost
from anylag.runs.problem import DataSummary, Problem
from anylag.shards import Selection, Shard, Table, encode, select, summarise


class Source(Protocol):
    notes: tuple[str, ...]
    """What the agent's own user should know about how its table was read."""

    def describe(self, selection: Selection, moments: bool) -> DataSummary: ...

    def checksum(self) -> int | None: ...

    def cost(self, problem: Problem) -> LocalCost: ...


@dataclass
class Rows:
    data: Table | Shard
    path: Path | None = None
    """If given, the notes that leave this agent name the file without its folder."""
    notes: tuple[str, ...] = field(default=(), init=False)
    preloads: bool = field(default=False, init=False)
    """Whether to load the kernels while the plan and the neighbours' calls are on their way."""
    _selection: Selection | None = field(default=None, init=False)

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
        return DataSummary(summarise(shard, moments))

    def checksum(self) -> int | None:
        assert isinstance(self.data, Shard)
        return self.data.checksum()

    def cost(self, problem: Problem) -> LocalCost:
        assert isinstance(self.data, Shard) and problem.space is not None
        if not self.data.rows:
            return EmptyCost(problem.scaling(), problem.loss_function())
        encoded = encode(self.data, problem.space)
        design = Design(encoded.matrix, problem.scaling(encoded.unit))
        targets, loss = problem.targets(encoded.labels), problem.loss_function()
        cost = LinearCost(design, targets, loss, problem.l2, problem.space.rows)
        if self.preloads:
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

    def cost(self, problem: Problem) -> LocalCost:
        return UserCost(self.user_cost, problem.l2 / problem.agents)
