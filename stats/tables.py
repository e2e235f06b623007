"""The counts and the moments of a table's columns, by group."""

from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.terms import WHOLE, Sizes, Terms
from anylag.common.text import quote
from anylag.shards.cells import MISSING_CATEGORY
from anylag.shards.disclosure.counts import MERGE_LEVELS, Counts
from anylag.shards.narrowing import Array
from anylag.stats.grouping import GroupedRows, GroupedStatistic
from anylag.stats.statistic import Site

_CELLS, _GROUPS = f"{WHOLE}cells", f"{WHOLE}group rows"
_MOMENTS = ("mean", "squares", "weight")


@dataclass(frozen=True)
class CrossTable(GroupedStatistic):
    """For each column: its levels, those whose names may not leave, and its gaps."""

    name, words, analyses = "cross-table", "counts of each category, by group", ("table",)
    columns: tuple[str, ...]
    """A numeric one holds 0 and 1."""

    def sizes(self) -> Sizes:
        groups = self.grouping.classes
        sizes = {_GROUPS: groups, _CELLS: groups * sum(map(self._height, self.columns))}
        weighted = {"group weights": 2 * groups, "cell weights": sizes[_CELLS]}
        return sizes | weighted if self.grouping.is_weighted else sizes

    def terms_of(self, rows: GroupedRows, site: Site) -> Terms:
        groups, tables = self.grouping.classes, [np.zeros(0)]
        weights, weighed = site.rows.shard.annotations.weights, list[Array]([np.zeros(0)])
        for column in self.columns:
            cells = self._places(rows, column) * groups + rows.classes
            tables.append(np.bincount(cells, None, self._height(column) * groups).astype(float))
            site.rows.check_unpooled({"cells": _cells_of(column, tables[-1][:-groups])})
            weighed += [] if weights is None else [np.bincount(cells, weights, len(tables[-1]))]
        sizes = np.bincount(rows.classes, None, groups).astype(float)
        terms = {_GROUPS: sizes, _CELLS: np.concatenate(tables)}
        if weights is not None:
            powers = [np.bincount(rows.classes, weights**power, groups) for power in (1, 2)]
            terms |= {"group weights": np.ravel(powers), "cell weights": np.concatenate(weighed)}
        return terms

    def read(self, terms: Terms) -> tuple[Array, dict[str, Array]]:
        """The rows of each group, and each column's table."""
        return terms[_GROUPS].astype(np.int64), self._tables(terms[_CELLS].astype(np.int64))

    def read_weights(self, terms: Terms) -> tuple[Vector, Vector, dict[str, Array]]:
        """Each group's sum of weights and of their squares, and each column's table of weights."""
        totals, squares = terms["group weights"].reshape(2, -1)
        return totals, squares, self._tables(terms["cell weights"])

    def _tables(self, cells: Array) -> dict[str, Array]:
        ends = np.cumsum([*map(self._height, self.columns)], dtype=int)
        tables = np.split(cells.reshape(-1, self.grouping.classes), ends)
        return dict(zip(self.columns, tables, strict=False))

    def _height(self, column: str) -> int:
        is_text = column in self.grouping.space.categories
        return (len(self.grouping.levels(column)) if is_text else 2) + 2

    def _places(self, rows: GroupedRows, column: str) -> Array:
        other = self._height(column) - 2
        if column in rows.texts:
            places = rows.texts[column].positions_in(self.grouping.levels(column))
            is_gap = rows.texts[column].positions_in([MISSING_CATEGORY]) == 0
        else:
            values = rows.numbers[column]
            places, is_gap = np.select([values == 0, values == 1], [0, 1], -1), np.isnan(values)
        return np.where(is_gap, other + 1, np.where(places < 0, other, places)).astype(np.intp)


def _cells_of(column: str, rows: Vector) -> Counts:
    return Counts(rows, lambda _: f"Column {quote(column)} has a cell", remedy=MERGE_LEVELS)


@dataclass(frozen=True)
class Centring:
    """Of one column in one group. It keeps the sums within the digits and the range of a mask."""

    column: str
    group: int
    centre: float
    scale: float


@dataclass(frozen=True)
class GroupMoments(GroupedStatistic):
    name, words, analyses = "group moments", "means and variances, by group", ("table",)
    asked: tuple[Centring, ...]

    def sizes(self) -> Sizes:
        return dict.fromkeys(_MOMENTS[: 2 + self.grouping.is_weighted], len(self.asked))

    def terms_of(self, rows: GroupedRows, site: Site) -> Terms:
        sums, weights = np.zeros((3, len(self.asked))), site.rows.shard.annotations.weights
        members = {
            group: np.flatnonzero(rows.classes == group) for group in {a.group for a in self.asked}
        }
        for at, asked in enumerate(self.asked):
            values: Vector = rows.numbers[asked.column][members[asked.group]].astype(np.float64)
            scaled = (values[known := ~np.isnan(values)] - asked.centre) / asked.scale
            counted = (
                np.ones(len(scaled)) if weights is None else weights[members[asked.group]][known]
            )
            sums[:, at] = (counted * scaled).sum(), (counted * scaled**2).sum(), counted.sum()
        return dict(zip(self.sizes(), sums, strict=False))
