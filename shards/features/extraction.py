"""Taking feature columns out of a table, and dealing with the cells that hold no value."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Matrix, Vector, slabs
from anylag.common.errors import InputError, MissingValue
from anylag.common.text import quote
from anylag.shards.cells import TRUTH_VALUES, is_date, plain_number
from anylag.shards.columns import Column, TextColumn, missing_rows
from anylag.shards.narrowing import (
    Array,
    is_sparse,
    narrowed,
    non_finite_cells,
    take_columns,
)
from anylag.shards.options import Missing
from anylag.shards.table import Table

_MOST_TOP_CODED = 10
# An amount as a spreadsheet shows it: $5, 12 %, (3.50), 1,234.5 or '7.
_DRESSED_NUMBER = re.compile(r"['(]?[-+−]?[$€£¥]? ?[-+−]?\d[\d.,'’ \u202f]*[%$€£¥]?\)?-?")


@dataclass(frozen=True, eq=False)
class Features:
    numbers: Matrix
    texts: Mapping[int, TextColumn]
    """By their number in the table."""
    kept: Array | None
    """The rows that remain, or None for all."""


def holds_numbers(column: Column) -> bool:
    """Whether a column is meant as numbers, even if some cells fail to be."""
    if not isinstance(column, TextColumn):
        return True
    if column.declared or _is_top_coded(column.words):
        return False
    if TRUTH_VALUES.keys() >= set(column.words):
        return True
    numeric = [plain_number(word) is not None or _is_dressed_number(word) for word in column.words]
    counts = column.counts()
    return bool(2 * counts[numeric].sum() >= counts.sum())


def _is_top_coded(words: Sequence[str]) -> bool:
    """As 0, 1, 2 and 3+. Among many values, as with 90+ in ages, numbers are more likely meant."""
    return len(words) <= _MOST_TOP_CODED and any(
        f"{top}+" in words and {*map(str, range(top)), f"{top}+"} >= set(words)
        for top in range(1, _MOST_TOP_CODED)
    )


def _is_dressed_number(word: str) -> bool:
    return bool(_DRESSED_NUMBER.fullmatch(word)) and not is_date(word)


def as_numbers(table: Table, number: int | None, remedy: str) -> Vector:
    column = table.column(number)
    if not isinstance(column, TextColumn):
        return column.astype(np.float64)
    values = column.numbers()
    stray = np.isnan(values) & (column.codes >= 0)
    if stray.any():
        row = int(stray.argmax())
        word = column.words[column.codes[row]]
        if _is_dressed_number(word):
            remedy = f"Save it without units or grouping, or name the mark with --decimal. {remedy}"
        raise table.bad_cell(row, number, "is not a number", remedy, quote(word))
    return values


def take_features(
    table: Table,
    wanted: Array,
    categorical: Mapping[int, Collection[str]],
    missing: Missing,
    *,
    unusable: Array | None = None,
    training: bool = True,
    consume: bool = False,
) -> Features:
    """The `wanted` columns, in that order. `unusable` marks more rows to drop.

    `categorical` has the categories that are known of each such column, if any.
    """
    numeric = wanted[~np.isin(wanted, list(categorical))]
    texts = {number: table.words(number, known) for number, known in categorical.items()}
    numbers = _numeric_matrix(table, numeric, training, consume)

    incomplete = np.zeros(table.rows, bool)
    first_gaps = []
    for rows, columns, values in non_finite_cells(numbers):
        if (infinite := np.isinf(values)).any():
            at = infinite.argmax()
            raise infinity_error(table, rows[at], int(numeric[columns[at]]))
        incomplete[rows] = True
        first_gaps.append((int(rows[0]), int(numeric[columns[0]])))
    for number, column in texts.items():
        if (gaps := missing_rows(column)).any():
            incomplete |= gaps
            first_gaps.append((int(gaps.argmax()), number))

    if missing == "error" and first_gaps:
        raise MissingValue(
            f"{table.place(*min(first_gaps))}: the value is missing (empty, NaN, NA, ?, a "
            f"formula's error or the like); {incomplete.sum():,} of {table.rows:,} rows have such "
            "a gap.",
            "Pass --missing drop to leave those rows out, or --missing fill to fill the gaps.",
            table.describe(min(first_gaps)[1]),
        )
    if missing == "fill":
        texts = {number: column.with_missing_as_category() for number, column in texts.items()}
        incomplete[:] = False
    if unusable is not None:
        incomplete |= unusable
    if not incomplete.any():
        return Features(numbers, texts, None)
    kept = np.flatnonzero(~incomplete)
    return Features(narrowed(numbers[kept]), {n: c[kept] for n, c in texts.items()}, kept)


def infinity_error(table: Table, row: int, number: int | None) -> InputError:
    fault = "is infinite, or too large for float64"
    return table.bad_cell(row, number, fault, "Correct it, or remove the row.")


def _numeric_matrix(table: Table, numbers: Array, training: bool, consume: bool) -> Matrix:
    is_apart = np.isin(numbers, list(table.apart))
    positions = table.block_positions(numbers[~is_apart])
    all_of_block = len(positions) == table.block.shape[1]
    if is_sparse(table.block) or (all_of_block and not is_apart.any()):
        matrix = take_columns(table.block, positions)
        return matrix if matrix is table.block else narrowed(matrix)
    others = {}
    for position in np.flatnonzero(is_apart):
        number = int(numbers[position])
        name = table.layout.name(number)
        remedy = (
            f"The column looks numeric: correct the cell, or pass --categorical {quote(name)} "
            f"or --ignore {quote(name)}."
            if training
            else "The model was trained on numbers in this column: correct the cell."
        )
        others[position] = narrowed(as_numbers(table, number, remedy))
    dtype = np.result_type(table.block.dtype, *{c.dtype for c in others.values()})
    shape = (table.rows, len(numbers))
    fits = dtype == table.block.dtype and len(numbers) <= table.block.shape[1]
    # Rows only move towards the start, so none is overwritten before it has been read.
    reused = table.block.data if consume and fits and table.owns_block and table.rows else None
    matrix = np.ndarray(shape, dtype, reused)
    for rows in slabs(table.block):
        matrix[rows, ~is_apart] = table.block[rows].take(positions, axis=1)
    for position, column in others.items():
        matrix[:, position] = column
    return narrowed(matrix)
