"""Which rows lack a value in each column, and so why a row is not used."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from anylag.common.arrays import Vector
from anylag.shards.columns import missing_rows
from anylag.shards.features.roles import Roles
from anylag.shards.features.spelling import folded
from anylag.shards.narrowing import Array, non_finite_cells
from anylag.shards.options import Selection
from anylag.shards.table import Table


@dataclass(frozen=True, eq=False)
class Attrition:
    """How a table's rows came down to a shard's."""

    left: tuple[int, ...] = ()
    """All rows, and then those that are left after each criterion."""
    gaps: Mapping[str, Array] = field(default_factory=dict)
    """By a column's folded name, the rows of the cohort that are dropped for its gaps."""

    def removed_by(self, columns: Sequence[str]) -> Vector:
        """A row counts for the first of them that it lacks."""
        removed, is_gone = np.zeros(len(columns)), np.zeros(self.left[-1] if self.left else 0, bool)
        for at, name in enumerate(columns):
            if (rows := self.gaps.get(folded(name))) is not None:
                removed[at], is_gone[rows] = np.count_nonzero(~is_gone[rows]), True
        return removed


def needed_numbers(roles: Roles, selection: Selection) -> list[int]:
    """The columns whose gaps drop a row."""
    layout = roles.layout
    numbers = [layout.label_number, *(n for some in roles.annotations.values() for n in some)]
    numbers += (roles.variables[name] for name in selection.needed)
    numbers += layout.feature_numbers().tolist() if selection.missing == "drop" else []
    return [number for number in dict.fromkeys(numbers) if number is not None]


def find_gaps(table: Table, numbers: Iterable[int]) -> dict[str, Array]:
    """By its folded name, the rows that lack each of these columns, if any do."""
    wanted = set(numbers)
    found = {n: [np.flatnonzero(missing_rows(table.column(n)))] for n in wanted & {*table.apart}}
    in_block = np.setdiff1d(np.arange(table.layout.first, table.layout.last + 1), [*table.apart])
    for rows, positions, _ in non_finite_cells(table.block):
        order = np.argsort(positions, kind="stable")
        held, starts = np.unique(positions[order], return_index=True)
        for number, part in zip(in_block[held], np.split(rows[order], starts[1:]), strict=True):
            if number in wanted:
                found.setdefault(int(number), []).append(part)
    gaps = {folded(table.layout.name(n)): np.concatenate(found[n]) for n in sorted(found)}
    return {name: rows for name, rows in gaps.items() if len(rows)}
