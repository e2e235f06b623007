"""A parsed file, before anyone has said which column is the label."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from anylag.common.arrays import MAX_COEFFICIENTS, Matrix
from anylag.common.errors import InputError
from anylag.common.text import quote, tidy
from anylag.shards.column_layout import ColumnLayout
from anylag.shards.columns import Column, TextColumn
from anylag.shards.narrowing import Array, GrowingArray, is_sparse, narrowed


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    layout: ColumnLayout
    block: Matrix = field(repr=False)
    """All columns but those `apart`, in order."""
    apart: Mapping[int, Column] = field(default_factory=dict, repr=False)
    """By number: the text columns, and the last one, so that the usual label costs no copy."""
    labels: Column | None = field(default=None, repr=False)
    """Labels that the format keeps beside the columns."""
    no_labels_remedy: str | None = None
    """What to do if such labels are absent. None where the last column is the default label."""
    unit: float = 1.0
    lines: Array | None = field(default=None, repr=False)
    notes: tuple[str, ...] = ()
    owns_block: bool = False
    """False where the block may be the caller's own array."""

    def __post_init__(self) -> None:
        if self.rows == 0:
            raise InputError(f"{self.name} has no rows of data. Check that it is complete.")
        if self.layout.count > MAX_COEFFICIENTS:
            raise InputError(
                f"{self.name} has {self.layout.count:,} columns, and the limit is "
                f"{MAX_COEFFICIENTS:,}. Drop or hash the rare ones."
            )

    @property
    def rows(self) -> int:
        return int(self.block.shape[0])

    def block_positions(self, numbers: Array) -> Array:
        before = np.searchsorted(np.array(sorted(self.apart), np.intp), numbers)
        return np.asarray(numbers - self.layout.first - before)

    def column(self, number: int | None) -> Column:
        """A column by its number. None stands for the labels beside the columns."""
        if number is None:
            assert self.labels is not None
            return self.labels
        if number in self.apart:
            return self.apart[number]
        column = self.block[:, self.block_positions(np.array([number]))]
        return np.ravel(column.toarray() if is_sparse(column) else column)

    def describe(self, number: int | None) -> str:
        if number is None:
            return "the label"
        name = f" ({quote(self.layout.name(number))})" if self.layout.names else ""
        return f"column {number}{name}"

    def place(self, row: int, number: int | None) -> str:
        where = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.name}, {where}, {self.describe(number)}"


@dataclass(frozen=True, eq=False)
class Batch:
    """Some rows: the numeric columns side by side, and the text ones by their number.

    A text column is a code for each row, and what each code stands for (None: a missing value).
    """

    numbers: Array
    texts: Mapping[int, tuple[Array, Sequence[str | None]]]


class TextCollector:
    """Joins pieces of a text column that each have codes of their own."""

    def __init__(self) -> None:
        self._codes = GrowingArray(np.int32)
        self._known: dict[str, int] = {}

    def add(self, codes: Array, words: Sequence[str | None]) -> None:
        known = self._known
        recoded = [-1 if word is None else known.setdefault(word, len(known)) for word in words]
        self._codes.append(np.array(recoded, np.int32)[codes])

    def finish(self, declared: bool = False) -> TextColumn:
        return TextColumn(self._codes.finish(), tuple(self._known), declared)


class TableBuilder:
    """Collects batches, narrowing each as it arrives."""

    def __init__(self, width: int, text: Collection[int]) -> None:
        self._width = width
        self._texts = {number: TextCollector() for number in text}
        self._last = None if width in text else GrowingArray()
        self._block_width = width - len({*text, width})
        self._block = GrowingArray(row_shape=(self._block_width,))

    def add(self, batch: Batch) -> None:
        self._block.append(narrowed(batch.numbers[:, : self._block_width]))
        if self._last is not None:
            self._last.append(narrowed(batch.numbers[:, -1]))
        for number, collector in self._texts.items():
            collector.add(*batch.texts[number])

    def finish(self, name: str, names: Sequence[str], declared: Collection[int] = ()) -> Table:
        apart: dict[int, Column] = {
            number: collector.finish(number in declared)
            for number, collector in self._texts.items()
        }
        if self._last is not None:
            apart[self._width] = self._last.finish()
        tidy_names = tuple(tidy(text) or f"column {n}" for n, text in enumerate(names, 1))
        layout = ColumnLayout(self._width, names=tidy_names)
        return Table(name, layout, self._block.finish(), apart, owns_block=True)
