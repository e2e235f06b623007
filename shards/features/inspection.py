"""A table's columns as anylag reads them, for a site's own user. None of this leaves the site."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from anylag.common.text import quote
from anylag.shards.cells import is_date, sorted_words
from anylag.shards.columns import TextColumn, missing_rows
from anylag.shards.features.cohorts.deriving import derive
from anylag.shards.features.kinds import is_categorical, is_true_or_false
from anylag.shards.features.roles import assign_roles
from anylag.shards.options import Selection
from anylag.shards.table import Table

_SHOWN_WORDS = 4


class ColumnFacts(NamedTuple):
    number: int | None
    """None for labels beside the columns."""
    name: str
    role: str
    kind: str
    missing: int
    values: str


def inspect_columns(table: Table, selection: Selection, most: int) -> Iterator[ColumnFacts]:
    """The first `most` columns, and the label."""
    table = derive(table, selection.cohort).cohort
    layout, forced, _, annotations, _ = assign_roles(table, selection)
    table = table.with_codes(forced)
    options = {number: option for option, own in annotations.items() for number in own}
    numbers: list[int | None] = list(islice(range(layout.first, layout.last + 1), most))
    for number in numbers + [layout.label_number] * (layout.label_number not in numbers):
        role = options.get(number or 0, "left out") if number in layout.skipped else "feature"
        yield ColumnFacts(
            number,
            table.layout.name(number) if number and layout.names else "",
            "label" if number == layout.label_number else role,
            *_content(table, number, number in forced),
        )


def _content(table: Table, number: int | None, forced: bool) -> tuple[str, int, str]:
    column = table.column(number)
    missing = int(missing_rows(column).sum())
    if missing == table.rows:
        return "empty", missing, ""
    is_text = isinstance(column, TextColumn) if number is None else is_categorical(table, number)
    if is_text or forced or is_true_or_false(column):
        words = sorted_words(table.words(number).held())
        kind = "category" if is_text or forced else "true/false"
        shown = ", ".join(map(quote, words[:_SHOWN_WORDS]))
        if len(words) > _SHOWN_WORDS:
            shown += f" and {len(words) - _SHOWN_WORDS:,} more"
        return "date" if all(map(is_date, words)) else kind, missing, shown
    values = column.numbers() if isinstance(column, TextColumn) else column
    present = values[~np.isnan(values)] * (1.0 if number is None else table.unit)
    parts = [f"{present.min():.6g} to {present.max():.6g}"] if len(present) else []
    if unread := table.rows - missing - len(present):
        parts.append(f"{unread:,} not read as numbers")
    return "number", missing, ", and ".join(parts)
