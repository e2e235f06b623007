"""A value for each row, in the middle of an expression."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from anylag.common.arrays import Vector
from anylag.shards.cells import is_date, plain_number, written_class
from anylag.shards.columns import Column, TextColumn, as_text, missing_rows
from anylag.shards.features.kinds import is_categorical, is_true_or_false
from anylag.shards.features.spelling import match_words, truth_of, truth_words
from anylag.shards.formula.dates import days_of
from anylag.shards.narrowing import Array
from anylag.shards.table import Table


class Fault(NamedTuple):
    """Rows whose value is undefined. That is an error only if the value is used."""

    rows: Array
    number: int | None
    """Of the column to blame."""
    words: str


class Split(NamedTuple):
    """Rows that an expression treats otherwise than the rest. A policy judges each."""

    rows: Array
    key: str
    """The same at each site."""


@dataclass(frozen=True, eq=False)
class Value:
    kind: Literal["number", "truth", "text"]
    cells: Column
    """Truth values are 0, 1 and NaN."""
    number: int | None = None
    """Of a column that it is made of."""
    table: Table | None = field(default=None, repr=False)
    """Only while it is that column as it stands, whose words may be labels or codes."""
    faults: tuple[Fault, ...] = ()
    splits: tuple[Split, ...] = ()
    key: str = ""
    """That of its own split, for a condition that nothing has used yet."""

    @classmethod
    def of(cls, table: Table, number: int) -> "Value":
        cells = table.column(number)
        if is_true_or_false(cells):
            return cls("truth", cells, number, table)
        return cls("text" if is_categorical(table, number) else "number", cells, number, table)

    def joined(self, *operands: "Value") -> "Value":
        """With all that its operands bring."""
        return replace(
            self,
            number=next((each.number for each in operands if each.number), None),
            faults=sum((each.faults for each in operands), self.faults),
            splits=sum((each.splits for each in operands), self.splits),
        )

    def within(self, rows: Array) -> "Value":
        """Where it counts only in these rows."""
        return replace(
            self,
            faults=tuple(fault._replace(rows=fault.rows & rows) for fault in self.faults),
            splits=tuple(split._replace(rows=split.rows & rows) for split in self.splits),
        )

    def used(self) -> "Value":
        """A condition splits the rows once something other than &, | and ! takes it."""
        if not self.key:
            return self
        sides = (Split(self.numbers == side, f"{self.key} is {side}") for side in (0, 1))
        return replace(self, splits=(*self.splits, *sides), key="")

    @property
    def numbers(self) -> Vector:
        """Of what `as_numbers` or `as_truths` has given."""
        assert not isinstance(self.cells, TextColumn)
        return self.cells

    @property
    def missing(self) -> Array:
        return missing_rows(self.cells)

    def as_numbers(self) -> "Value":
        if not isinstance(cells := self.cells, TextColumn):
            numbers = np.asarray(cells, np.float64)
            return replace(self, cells=numbers, table=None).failing(
                np.isinf(numbers), "is infinite"
            )
        truths = truth_words(cells.words)
        each = [truth_of(word) if word in truths else plain_number(word) for word in cells.words]
        numbers = np.array([*each, None], np.float64)[cells.codes]
        hint = ", but a date: put it in date()" if any(map(is_date, cells.words[:1])) else ""
        value = replace(self, kind="number", cells=numbers, table=None)
        return value.failing(~np.isfinite(numbers) & ~self.missing, f"is not a number{hint}")

    def as_truths(self) -> "Value":
        value = self.as_numbers()
        others = (value.numbers != 0) & (value.numbers != 1) & ~value.missing
        return replace(value.failing(others, "is neither true nor false"), kind="truth")

    def as_words(self) -> TextColumn:
        if self.table and self.number:
            return self.table.with_codes([self.number]).words(self.number)
        if self.kind == "truth" and not isinstance(self.cells, TextColumn):
            return TextColumn(np.nan_to_num(self.cells, nan=-1).astype(np.int32), ("False", "True"))
        return as_text(self.cells)

    def failing(self, rows: Array, words: str) -> "Value":
        """Its numbers are missing in those rows, so that nothing else stumbles over them."""
        if not rows.any():
            return self
        faults = (*self.faults, Fault(rows, self.number, words))
        return replace(self, cells=np.where(rows, np.nan, self.numbers), faults=faults)

    def places_among(self, constants: Sequence[str]) -> Array:
        """For each row, the place of the constant that it holds, or -1.

        As between sites, Male is male, and yes is Y, unless the column holds both.
        """
        places = np.full(len(self.cells), -1)
        numbers = [plain_number(constant) for constant in constants]
        if self.kind != "number" or (self.table and constants) or None in numbers:
            column, spelled = self.as_words(), [written_class(word) for word in constants]
            matched = match_words(spelled, column.words, {})
            places = column.positions_in([matched.get(word, word) for word in spelled])
        days = [math.nan if plain_number(word) else days_of(word, "") for word in constants]
        if not np.isnan(days).all():
            own = self._days()
            for at, day in enumerate(days):
                places[(own == day) & (places < 0)] = at
        is_labelled = self.table and self.number in self.table.value_labels
        if is_labelled or (self.kind == "number" and not self.table):
            codes = self.as_numbers().numbers
            for at, number in enumerate(numbers):
                places[(codes == number) & (places < 0)] = at
        return places

    def _days(self) -> Vector:
        """NaN where it holds no date."""
        if isinstance(cells := self.cells, TextColumn):
            return np.array([*(days_of(word, "") for word in cells.words), np.nan])[cells.codes]
        calendar = self.table.calendars.get(self.number or 0) if self.table else None
        return calendar.days(np.asarray(cells, np.float64)) if calendar else cells
