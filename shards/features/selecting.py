"""From a table to a shard: choosing the label and the features."""

import difflib
from collections import Counter
from dataclasses import replace

from anylag.common.arrays import MAX_COEFFICIENTS
from anylag.common.errors import InputError
from anylag.common.text import quote, tidy
from anylag.shards.cells import TRUTH_VALUES
from anylag.shards.column_layout import ColumnLayout
from anylag.shards.columns import Column, TextColumn, as_text, missing_rows
from anylag.shards.features.advice import column_advice, no_rows_note, row_names_note, word_advice
from anylag.shards.features.extraction import holds_numbers, take_features
from anylag.shards.features.labels import check_classes, read_classes, read_targets
from anylag.shards.features.shard import Shard
from anylag.shards.features.spelling import match_names
from anylag.shards.narrowing import is_sparse
from anylag.shards.options import Selection
from anylag.shards.table import Table

_UNNAMED = ("column 1", "Unnamed: 0", "...1")  # here, in pandas and in R's readr


def select(table: Table, selection: Selection, *, consume: bool = False) -> Shard:
    """With `consume`, the shard may take over the table's memory: never use the table again."""
    layout, forced, row_names = assign_roles(table, selection)
    label, skipped = layout.label_number, set(layout.skipped)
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
    categorical = dict.fromkeys(_categorical(table, forced - skipped, skipped), ())
    features = take_features(
        table, wanted, categorical, selection.missing, unlabelled=unlabelled, consume=consume
    )
    if features.kept is not None:
        labels = labels[features.kept]
    warnings = [*table.notes, *[row_names_note(table)] * len(row_names)]
    if isinstance(labels, TextColumn):
        classes = labels.held()
        check_classes(classes, f"{table.name}, {table.describe(label)}")
        warnings += word_advice(table, label, classes)
    warnings += column_advice(table, wanted, features) if len(labels) else [no_rows_note(table)]
    numeric = (
        number for number in table.apart if number not in skipped and number not in categorical
    )
    return Shard(
        name=table.name,
        layout=layout,
        numbers=features.numbers,
        texts={layout.name(number): column for number, column in features.texts.items()},
        labels=labels,
        unit=table.unit,
        fill=selection.missing == "fill",
        dropped_rows=table.rows - len(labels),
        warnings=tuple(warnings),
        truth_columns=tuple(layout.name(n) for n in numeric if is_true_or_false(table.column(n))),
    )


def assign_roles(table: Table, selection: Selection) -> tuple[ColumnLayout, set[int], set[int]]:
    """With the columns that are to be categories, and the one of row names, if any."""
    ignored = {_find(table, column, "--ignore") for column in selection.ignore}
    forced = {_find(table, column, "--categorical") for column in selection.categorical}
    label = _label_number(table, selection, ignored)
    row_names = _row_names(table, {label, *ignored, *forced})
    skipped = ignored | row_names | (set() if label is None else {label})
    layout = replace(table.layout, skipped=tuple(sorted(skipped)), label_number=label)
    return layout, forced, row_names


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


def _check_layout(layout: ColumnLayout, table: Table) -> None:
    if layout.feature_count == 0 and not layout.open_ended:
        remedy = "Check the separator (--separator)." if layout.count == 1 else "Ignore fewer."
        raise InputError(f"{table.name} has no columns to use but the label. {remedy}")
    if not layout.names:
        return
    [(name, count)] = Counter(layout.used_columns()).most_common(1)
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
    typed = (n for n in (*table.apart, *table.value_labels) if n not in skipped)
    return sorted(forced | {number for number in typed if is_categorical(table, number)})


def is_categorical(table: Table, number: int) -> bool:
    """Whether a column holds text, or codes that all have a value label."""
    column, labels = table.column(number), table.value_labels.get(number, {})
    if not holds_numbers(column):
        return True
    return len(labels) > 1 and labels.keys() >= as_text(column).held().keys()


def _row_names(table: Table, taken: set[int | None]) -> set[int]:
    """R and pandas save them in a first column without a name."""
    layout = table.layout
    unnamed = (
        layout.names[:1] and layout.names[0] in _UNNAMED and layout.names[1:2] != ("column 2",)
    )
    has_others = layout.count > len(taken - {None}) + 1
    return {1} if unnamed and has_others and 1 not in taken else set()


def is_true_or_false(column: Column) -> bool:
    words = column.words if isinstance(column, TextColumn) else ()
    return 0 < len(words) <= 2 and TRUTH_VALUES.keys() >= set(words)
