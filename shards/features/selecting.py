"""From a table to a shard: choosing the label and the features."""

import difflib
from collections import Counter
from dataclasses import replace

import numpy as np

from anylag.common.arrays import MAX_COEFFICIENTS
from anylag.common.errors import InputError
from anylag.common.text import quote, tidy
from anylag.shards.column_layout import ColumnLayout
from anylag.shards.columns import TextColumn, missing_rows
from anylag.shards.features.advice import column_advice, spelling_advice
from anylag.shards.features.extraction import holds_numbers, take_features
from anylag.shards.features.labels import check_classes, read_classes, read_targets
from anylag.shards.features.shard import Shard
from anylag.shards.narrowing import is_sparse
from anylag.shards.options import Selection
from anylag.shards.table import Table


def select(table: Table, selection: Selection, *, consume: bool = False) -> Shard:
    """With `consume`, the shard may take over the table's memory: never use the table again."""
    ignored = {_find(table, column, "--ignore") for column in selection.ignore}
    forced = {_find(table, column, "--categorical") for column in selection.categorical}
    label = _label_number(table, selection, ignored)
    skipped = ignored if label is None else ignored | {label}
    layout = replace(table.layout, skipped=tuple(sorted(skipped)), label_number=label)
    _check_layout(layout, table)

    labels = (
        read_classes(table, label, any_words=label in forced)
        if selection.classify
        else read_targets(table, label)
    )
    unlabelled = missing_rows(labels)
    if unlabelled.any() and selection.missing != "drop":
        raise InputError(
            f"{table.place(int(unlabelled.argmax()), label)}: the label is missing (empty, NaN, "
            "NA, ? or the like), and a label cannot be filled in. Pass --missing drop to leave "
            "such rows out."
        )

    wanted = layout.feature_numbers()
    categorical = _categorical(table, forced - skipped, skipped)
    features = take_features(
        table, wanted, categorical, selection.missing, unlabelled=unlabelled, consume=consume
    )
    if features.kept is not None:
        labels = labels[features.kept]
    notes = [*table.notes, *column_advice(table, wanted, features)]
    if isinstance(labels, TextColumn):
        classes = labels.held()
        check_classes(classes, f"{table.name}, {table.describe(label)}")
        notes += spelling_advice(table, label, classes)
    if dropped := table.rows - len(labels):
        notes.append(
            f"{table.name}: dropped {dropped:,} of {table.rows:,} rows for missing values."
        )
    return Shard(
        name=table.name,
        layout=layout,
        numbers=features.numbers,
        texts={layout.name(number): column for number, column in features.texts.items()},
        labels=labels,
        unit=table.unit,
        fill=selection.missing == "fill",
        dropped_rows=dropped,
        notes=tuple(notes),
    )


def _find(table: Table, column: str, flag: str) -> int:
    """The number of the column that the user means. A name wins over a number."""
    layout, name = table.layout, tidy(column)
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


def _check_layout(layout: ColumnLayout, table: Table) -> None:
    if layout.feature_count == 0 and not layout.open_ended:
        remedy = "Check the separator (--separator)." if layout.count == 1 else "Ignore fewer."
        raise InputError(f"{table.name} has no columns to use but the label. {remedy}")
    if not layout.names:
        return
    used = layout.feature_columns()
    if layout.label_number is not None:
        used.append(layout.name(layout.label_number))
    [(name, count)] = Counter(used).most_common(1)
    if count > 1:
        raise InputError(
            f"{table.name} has {count} columns named {quote(name)}. Rename them, or leave some "
            "out by number with --ignore. If the first row is data, pass --no-header."
        )


def _categorical(table: Table, forced: set[int], skipped: set[int]) -> list[int]:
    if forced and is_sparse(table.block):
        raise InputError(
            f"{table.name} is sparse, so its columns cannot become categories. "
            "Leave out --categorical, or use a CSV or Parquet file."
        )
    for number in forced:
        column = table.column(number)
        if not isinstance(column, TextColumn) and (huge := np.abs(column) >= 2.0**53).any():
            raise InputError(
                f"{table.place(int(huge.argmax()), number)}: this number is too long to be told "
                "from its neighbours. To use such codes as categories, put a letter before each."
            )
    apart = (number for number in table.apart if number not in skipped)
    return sorted(forced | {number for number in apart if not holds_numbers(table.apart[number])})
