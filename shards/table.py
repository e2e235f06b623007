"""A parsed file, before anyone has said which column is the label."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from anylag.common.arrays import MAX_COEFFICIENTS, Matrix
from anylag.common.errors import InputError
from anylag.common.notes import Note
from anylag.common.text import quote
from anylag.shards.calendars import Calendar
from anylag.shards.cells import MISSING_CATEGORY, plain_number
from anylag.shards.codes import with_plain_numbers
from anylag.shards.column_layout import ColumnLayout
from anylag.shards.columns import Column, TextColumn, as_text
from anylag.shards.narrowing import Array, dense_column

K = TypeVar("K")
V = TypeVar("V")
C = TypeVar("C", bound=Column)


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
    notes: tuple[Note, ...] = ()
    owns_block: bool = False
    """False where the block may be the caller's own array."""
    long_integers: Mapping[int, Array] = field(default_factory=dict, repr=False)
    """By number: exact copies of the columns that float64 rounds, in case they are codes."""
    value_labels: Mapping[int, Mapping[str, str]] = field(default_factory=dict, repr=False)
    """By number: what a column's codes stand for, as Stata, SAS and SPSS record it."""
    calendars: Mapping[int, Calendar] = field(default_factory=dict, repr=False)
    """By number: how a column of numbers counts time, where its format says that it does."""
    beside: Mapping[str, Array] = field(default_factory=dict, repr=False)
    """The weights, offset or exposure that a Python program gave as arrays."""
    names_may_be_data: bool = False
    """Whether a first row was taken for the names on slight evidence."""
    reread: "Callable[[Table, set[int]], Table] | None" = field(default=None, repr=False)
    """For a text file that can be read again: fills `written` for some columns."""
    written: Mapping[int, TextColumn] = field(default_factory=dict, repr=False)
    """By number: numeric columns as the file spells them, where that is not the plain way."""
    source_rows: Array | None = field(default=None, repr=False)
    """The place of each row in the file, if these are not all of them."""
    added: int = 0
    """How many of the last columns are derived."""

    def __post_init__(self) -> None:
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
        return np.asarray(numbers - self.layout.first - before, np.intp)

    def column(self, number: int | None, known: Collection[str] = ()) -> Column:
        """A column by its number. None stands for the labels beside the columns.

        Words such as NA are missing values, unless they are among the `known` ones.
        """
        if number is None or number in self.apart:
            column = self.labels if number is None else self.apart[number]
            assert column is not None
            return column.without_markers(known) if isinstance(column, TextColumn) else column
        return dense_column(self.block, int(self.block_positions(np.array(number))))

    def with_codes(self, numbers: Collection[int]) -> "Table":
        """Before these columns become categories. Parsing a number loses the zeros of 042."""
        numeric = {n for n in numbers if not isinstance(self.apart.get(n), TextColumn)}
        return self.reread(self, numeric) if self.reread and numeric else self

    def words(self, number: int | None, known: Collection[str] = ()) -> TextColumn:
        """A column as categories or classes."""
        column = self.column(number, known)
        if number is None:
            return with_plain_numbers(as_text(column))
        if not isinstance(column, TextColumn):
            if number in self.long_integers:
                text = as_text(self.long_integers[number])
                column = replace(text, codes=np.where(np.isnan(column), np.int32(-1), text.codes))
            elif (long := np.isfinite(column) & (np.abs(column) >= np.float64(2**53))).any():
                raise InputError(
                    f"{self.place(int(long.argmax()), number)}: this number is too long to be "
                    "told from its neighbours. To use such codes as categories, put a letter "
                    "before each."
                )
            column = self.written.get(number) or as_text(column)
            if "." in known:  # a model may have it as a category, which is read as a gap here
                column = column.with_missing_as_category().renamed({MISSING_CATEGORY: "."})
        if labels := self.value_labels.get(number):
            column = replace(column, order=_by_code({*labels, *column.words})).renamed(labels)
        return with_plain_numbers(column)

    def take(self, rows: Array) -> "Table":
        """Errors still name the rows of the file."""

        def of_rows(columns: Mapping[K, C]) -> dict[K, C]:
            return {key: column[rows] for key, column in columns.items()}  # type: ignore[misc]

        def reread(part: Table, numbers: set[int]) -> Table:
            whole = self.with_codes(numbers)
            return replace(part, written=of_rows(whole.written), notes=whole.notes)

        return replace(
            self,
            block=self.block[rows],
            apart=of_rows(self.apart),
            labels=None if self.labels is None else self.labels[rows],
            lines=None if self.lines is None else self.lines[rows],
            owns_block=True,
            long_integers=of_rows(self.long_integers),
            beside=of_rows(self.beside),
            reread=reread if self.reread else None,
            written=of_rows(self.written),
            source_rows=rows if self.source_rows is None else self.source_rows[rows],
        )

    def with_column(self, number: int, name: str, column: Column) -> "Table":
        """In place of the one that has this number, or after the last."""

        def others(by_number: Mapping[int, V]) -> dict[int, V]:
            return {key: value for key, value in by_number.items() if key != number}

        def reread(changed: Table, numbers: set[int]) -> Table:
            before = self.with_codes(numbers - {number})
            return replace(changed, written=others(before.written), notes=before.notes)

        layout, block, is_new = self.layout, self.block, number > self.layout.last
        if is_new:
            names = (*map(layout.name, range(1, number)), name)
            layout = replace(layout, last=number, names=names)
        elif number not in self.apart:
            block = np.delete(block, self.block_positions(np.array(number)), axis=1)
        return replace(
            self,
            layout=layout,
            block=block,
            apart={**self.apart, number: column},
            long_integers=others(self.long_integers),
            value_labels=others(self.value_labels),
            calendars=others(self.calendars),
            reread=reread if self.reread else None,
            written=others(self.written),
            added=self.added + is_new,
        )

    def describe(self, number: int | None) -> str:
        if number is None:
            return "the label"
        name = f" ({quote(self.layout.name(number))})" if self.layout.names else ""
        return f"column {number}{name}"

    def bad_cell(
        self, row: int, number: int | None, fault: str, remedy: str, cell: str = "the value"
    ) -> InputError:
        """Only the site's own user is told the place and the `cell`."""
        return InputError(
            f"{self.place(row, number)}: {cell} {fault}. {remedy}",
            shareable=f"A value in {self.describe(number)} {fault}. {remedy}",
        )

    def place(self, row: int, number: int | None) -> str:
        source = row if self.source_rows is None else self.source_rows[row]
        where = f"row {source + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.name}, {where}, {self.describe(number)}"


def _by_code(codes: Collection[str]) -> tuple[str, ...]:
    """Numbers first, since Stata's missing codes are letters."""
    numbers = {code: plain_number(code) for code in codes}
    return tuple(sorted(codes, key=lambda code: (numbers[code] is None, numbers[code] or 0, code)))
