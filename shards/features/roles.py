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
from anylag.shards.formula.terms import Formula
from anylag.shards.options import Selection
from anylag.shards.table import Table

_RENAMED_INDEX = re.compile(r"Unnamed: 0(\.\d+)?|\.\.\.1")  # by pandas, and by R's readr


_ANNOTATIONS = ("weights", "offset", "exposure", "event", "strata", "cluster", "fold")


class Roles(NamedTuple):
    layout: ColumnLayout
    categorical: set[int]
    """The columns that the user has made so."""
    has_row_names: bool
    annotations: dict[str, tuple[int, ...]]
    """The columns that each option names."""
    variables: dict[str, int]
    """Those that a formula names on its right."""


def assign_roles(table: Table, selection: Selection) -> Roles:
    ignored = {find_column(table, column, "--ignore") for column in selection.ignore}
    flag = "--categorical" if selection.columns is None else "the analysis"
    forced = {find_column(table, column, flag) for column in selection.categorical}
    label = _label_number(table, selection, ignored)
    labels = set() if label is None else {label}
    annotations = _annotations(table, selection, label)
    annotated = {number for numbers in annotations.values() for number in numbers}
    spacers = _spacers(table) - labels - forced
    row_names = _row_names(table.layout, spacers) - labels - forced - ignored - annotated
    if len(labels | ignored | spacers | row_names) == table.layout.count:  # the only features
        row_names = set()
    skipped, layout, variables = (
        labels | ignored | spacers | row_names | annotated,
        table.layout,
        {},
    )
    if formula := selection.formula:
        variables = _variables(table, formula, labels | ignored)
        forced |= {variables[s.column] for own, s in formula.each_step() if own.kind == "category"}
    elif selection.columns is not None:
        _check_is_table(table)
        variables = {name: find_column(table, name, "the analysis") for name in selection.columns}
    if formula or selection.columns is not None:
        all_but = formula.all_but if formula else None
        if all_but is None:
            skipped, row_names = set(range(1, layout.last + 1)), set()
        skipped |= {find_column(table, name, "--formula") for name in all_but or ()}
        skipped -= set(variables.values())
        # Not even the names of the other columns leave the site.
        unused = skipped - labels - annotated
        names = (unnamed(n) if n in unused else name for n, name in enumerate(layout.names, 1))
        layout = replace(layout, names=tuple(names))
    layout = replace(layout, skipped=tuple(sorted(skipped)), label_number=label)
    return Roles(layout, forced, bool(row_names), annotations, variables)


def _annotations(
    table: Table, selection: Selection, label: int | None
) -> dict[str, tuple[int, ...]]:
    found = {}
    for option in _ANNOTATIONS:
        if given := getattr(selection, option):
            names = [given] if isinstance(given, str) else given
            found[option] = tuple(find_column(table, name, f"--{option}") for name in names)
            if label in found[option]:
                raise InputError(
                    f"{table.name}: {table.describe(label)} is the label, so it cannot be "
                    f"--{option} too. Choose another label with --label."
                )
    if formula := selection.formula:
        grouped = dict.fromkeys(name for columns in formula.groupings for name in columns)
        entry = [formula.entry] if formula.entry else []
        others = {"formula": formula.label_columns[1:], "entry": entry, "groups": grouped}
        for role, columns in ((role, columns) for role, columns in others.items() if columns):
            found[role] = tuple(find_column(table, name, "--formula") for name in columns)
    return found


def _check_is_table(table: Table) -> None:
    if table.layout.open_ended or table.unit != 1:
        raise InputError(f"A formula needs a table, and {table.name} is LIBSVM or IDX.")


def _variables(table: Table, formula: Formula, taken: set[int]) -> dict[str, int]:
    _check_is_table(table)
    variables = {}
    for _, step in formula.each_step():
        if step.column == "site" and "site" not in map(str.lower, table.layout.names):
            raise InputError(
                f"{table.name} has no column 'site'. For the site itself, write site()."
            )
        variables[step.column] = number = find_column(table, step.column, "--formula")
        if number in taken:
            raise InputError(
                f"{table.name}: --formula has {table.describe(number)} as a term, but it is the "
                "label or is ignored."
            )
    return variables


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


def find_column(table: Table, column: str, flag: str) -> int:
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
    fact = f"has no column {quote(name)}, which {flag} names."
    raise InputError(f"{table.name} {fact} {remedy}", shareable=f"Its file {fact}")


def _label_number(table: Table, selection: Selection, ignored: set[int]) -> int | None:
    if selection.columns is not None and selection.label is None:
        return None
    if table.labels is not None:
        if selection.label is not None:
            raise InputError(f"{table.name} has its labels beside its columns. Leave out --label.")
        return None
    if selection.label is None and not selection.formula and table.no_labels_remedy:
        raise InputError(f"{table.name} comes without labels. {table.no_labels_remedy}")
    label = table.layout.last - table.added
    if selection.formula:
        label = find_column(table, selection.formula.label, "--formula")
    elif selection.label is not None:
        label = find_column(table, selection.label, "--label")
    if label in ignored:
        raise InputError(
            f"{table.name}: {table.describe(label)} is the label, so it cannot be ignored. "
            "Choose another label with --label."
        )
    return label
