"""Which column is the label, and which are left out."""

import difflib
import re
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

from anylag.common.arrays import MAX_COEFFICIENTS
from anylag.common.errors import InputError
from anylag.common.text import quote, tidy
from anylag.shards.column_layout import ColumnLayout, unnamed
from anylag.shards.columns import missing_rows
from anylag.shards.features.spelling import match_names
from anylag.shards.options import Selection
from anylag.shards.table import Table

_RENAMED_INDEX = re.compile(r"Unnamed: 0(\.\d+)?|\.\.\.1")  # by pandas, and by R's readr


class Roles(NamedTuple):
    layout: ColumnLayout
    categorical: set[int]
    """The columns that the user has made so."""
    has_row_names: bool


def assign_roles(table: Table, selection: Selection) -> Roles:
    ignored = {_find(table, column, "--ignore") for column in selection.ignore}
    forced = {_find(table, column, "--categorical") for column in selection.categorical}
    label = _label_number(table, selection, ignored)
    labels = set() if label is None else {label}
    spacers = _spacers(table) - labels - forced
    row_names = _row_names(table.layout, spacers) - labels - forced - ignored
    if len(labels | ignored | spacers | row_names) == table.layout.count:  # the only features
        row_names = set()
    skipped = tuple(sorted(labels | ignored | spacers | row_names))
    return Roles(
        replace(table.layout, skipped=skipped, label_number=label), forced, bool(row_names)
    )


def _spacers(table: Table) -> set[int]:
    """Columns with neither a name nor a value, as in a sheet's margin."""
    nameless = (n for n, name in enumerate(table.layout.names, 1) if name == unnamed(n))
    return {number for number in nameless if missing_rows(table.column(number)).all()}


def _row_names(layout: ColumnLayout, spacers: set[int]) -> set[int]:
    """R and pandas save them first, without a name. Each further saving may add a column."""
    numbers = [number for number in range(1, len(layout.names) + 1) if number not in spacers]
    nameless = [number for number in numbers[:2] if layout.name(number) == unnamed(number)]
    if len(nameless) == 2:  # then names are lacking for another reason
        return set()

    def is_index(number: int) -> bool:
        name = layout.name(number)
        return bool(_RENAMED_INDEX.fullmatch(name)) or (number == numbers[0] and number in nameless)

    return set(takewhile(is_index, numbers))


def _find(table: Table, column: str, flag: str) -> int:
    """The number of the column that the user means. A name wins over a number."""
    layout, name = table.layout, tidy(column)
    name = match_names([name], layout.names).get(name, name)
    if layout.names.count(name) > 1:
        raise InputError(
            f"{table.name} has several columns named {quote(name)}. Give {flag} a column's number."
        )
    if name in layout.names:
        return layout.names.index(name) + 1
    low, high = (0, MAX_COEFFICIENTS) if layout.open_ended else (layout.first, layout.last)
    if name.isdecimal() and len(name) < 10 and low <= int(name) <= high:
        return int(name)
    remedy = f"Its columns have no names: give a number from {layout.first} to {layout.last}."
    if layout.names:
        close = difflib.get_close_matches(name.lower(), layout.names, 1)
        shown = ", ".join(map(quote, layout.names[:12])) + ", ..." * (layout.count > 12)
        remedy = (
            f"Did you mean {quote(close[0])}?"
            if close
            else f"Give a number from 1 to {layout.last}, or one of {shown}."
        )
    raise InputError(f"{table.name} has no column {quote(name)}, which {flag} names. {remedy}")


def _label_number(table: Table, selection: Selection, ignored: set[int]) -> int | None:
    if table.labels is not None:
        if selection.label is not None:
            raise InputError(f"{table.name} has its labels beside its columns. Leave out --label.")
        return None
    if selection.label is None and table.no_labels_remedy:
        raise InputError(f"{table.name} comes without labels. {table.no_labels_remedy}")
    label = table.layout.last
    if selection.label is not None:
        label = _find(table, selection.label, "--label")
    if label in ignored:
        raise InputError(
            f"{table.name}: {table.describe(label)} is the label, so it cannot be ignored. "
            "Choose another label with --label."
        )
    return label
