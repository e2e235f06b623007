"""Warnings about columns that are legal features, but probably not meant as such."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

import numpy as np

from anylag.common.arrays import slabs
from anylag.common.notes import Doubt, Note
from anylag.common.text import quote
from anylag.shards.cells import MISSING_CATEGORY, MISSING_MARKERS, is_date
from anylag.shards.codes import plain_spelling
from anylag.shards.features.extraction import Features
from anylag.shards.features.spelling import folded
from anylag.shards.narrowing import Array, is_sparse
from anylag.shards.table import Table

_ENOUGH_ROWS = 10
IDENTIFIER_NAME = re.compile(r"(?i:(^|[\W_])(id|key|index|uuid)$)|[a-z](Id|ID)$")
_DOUBTFUL = (MISSING_MARKERS - {"NA"}) | {"."}  # NA is also North America and Namibia
_TOTAL = re.compile(r"(?i)((grand|sub) ?)?(totals?|sum|summe|gesamt|average|mean):?")


def row_names_note(table: Table) -> Note:
    text = (
        f"{table.name}: the first column has no name, so it was taken for row names and left out. "
        "To use it, give it a name."
    )
    return Note(Doubt.ROW_NAMES, text)


def no_rows_note(table: Table, weightless: bool = False) -> Note:
    if not table.rows:
        text = f"{table.name} has no rows of data. Check that it is complete."
    elif weightless:
        text = f"{table.name}: no row is left that has a weight above 0. Check --weights."
    else:
        text = (
            f"{table.name}: every row has a missing value, so --missing drop leaves no rows. "
            "Leave out the emptiest columns with --ignore, or pass --missing fill."
        )
    return Note(Doubt.NO_ROWS, text)


def column_advice(table: Table, wanted: Array, features: Features) -> Iterator[Note]:
    rows = features.numbers.shape[0]

    def advice(number: int, kind: Doubt, evidence: str = "") -> Note:
        text = (
            f"{table.name}: {table.describe(number)} {kind.value}{evidence}. "
            f"To leave it out, pass --ignore {quote(table.layout.name(number))}."
        )
        return Note(kind, text, number)

    for number, column in features.texts.items():
        words = column.held()
        yield from word_advice(table, number, words)
        if (dates := words.keys() - {MISSING_CATEGORY}) and all(map(is_date, dates)):
            yield advice(number, Doubt.DATES)
        elif rows >= _ENOUGH_ROWS and len(words) > 0.9 * rows:
            yield advice(number, Doubt.IDENTIFIER, f" ({len(words):,} different values)")
    numeric = wanted[~np.isin(wanted, list(features.texts))]
    if _ends_in_totals(table, features):
        assert table.lines is not None
        text = (
            f"{table.name}, line {table.lines[-1]} looks like a row of totals, but counts as a row "
            "of data. If it is one of totals, remove it."
        )
        yield Note(Doubt.TOTALS, text)
    if rows < _ENOUGH_ROWS or is_sparse(features.numbers):
        return
    head = np.sort(features.numbers[:_ENOUGH_ROWS], axis=0)
    suspects = (head[1:] > head[:-1]).all(axis=0) & (head == head.round()).all(axis=0)
    for position in np.flatnonzero(suspects):
        number = int(numeric[position])
        if _is_identifier(features.numbers[:, position], table.layout.name(number)):
            yield advice(number, Doubt.IDENTIFIER, " (a different integer in each row)")


def word_advice(table: Table, number: int | None, words: Iterable[str]) -> Iterator[Note]:
    where, seen = f"{table.name}: {table.describe(number)}", dict[str, str]()
    for word in words:
        if word in _DOUBTFUL:
            text = (
                f"{where} has {quote(word)}, which counts as a value of its own. If it stands for "
                "a missing value, leave those cells empty."
            )
            yield Note(Doubt.MARKER, text, number)
            return
        # NFKC makes plain letters of full-width ones and of ligatures.
        key = folded(unicodedata.normalize("NFKC", plain_spelling(word))).rstrip(".")
        if (twin := seen.setdefault(key, word)) != word:
            text = (
                f"{where} has both {quote(twin)} and {quote(word)}, which count as different "
                "values. If they are the same, spell them alike."
            )
            yield Note(Doubt.TWINS, text, number)
            return


def _ends_in_totals(table: Table, features: Features) -> bool:
    """Whether the last line is named so, or holds the sums of most numeric columns."""
    numbers, kept = features.numbers, features.kept
    if table.lines is None or is_sparse(numbers) or len(numbers) < 4:
        return False
    if kept is not None and kept[-1] != table.rows - 1:
        return False
    for column in features.texts.values():
        last = column.codes[-1]
        if _TOTAL.fullmatch(column.words[last]) and column.counts()[last] == 1:
            return True
    last = numbers[-1].astype(np.float64)
    # A sum of positive values is larger than each, which spares most columns a pass.
    suspects = np.flatnonzero((last > numbers[-_ENOUGH_ROWS:-1]).all(axis=0) & (last > 1))
    if not len(suspects) or 2 * len(suspects) < len(last):
        return False
    with np.errstate(over="ignore"):
        sums = sum(np.nansum(numbers[:-1][rows], 0, np.float64) for rows in slabs(numbers))
    return bool(2 * np.isclose(sums, last, rtol=1e-6)[suspects].sum() >= len(last))


def _is_identifier(values: Array, name: str) -> bool:
    """Distinct integers that are named like a key, or that run with few gaps."""
    if len(np.unique(head := values[:1000])) < len(head):  # spares most columns a full pass
        return False
    dense = float(values.max()) - float(values.min()) < 1.5 * len(values)
    if not (dense or IDENTIFIER_NAME.search(name)):
        return False
    ordered = np.sort(values)
    return bool((ordered[1:] > ordered[:-1]).all())
