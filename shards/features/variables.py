"""A formula's columns in one table: dates become numbers, and each transform is tried on them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import InputError
from anylag.shards.features.extraction import as_numbers, holds_numbers
from anylag.shards.formula.dates import read_dates
from anylag.shards.formula.evaluation import Undefined, evaluate
from anylag.shards.formula.steps import Expression
from anylag.shards.formula.terms import Formula
from anylag.shards.narrowing import Array
from anylag.shards.table import Table


def with_dates(table: Table, formula: Formula, variables: Mapping[str, int]) -> Table:
    forms = {
        variables[s.column]: s.date_format for _, s in formula.each_step() if s.operation == "date"
    }
    days = {number: days_in(table, number, form) for number, form in forms.items()}
    return replace(table, apart={n: days.get(n, own) for n, own in table.apart.items()})


def days_in(table: Table, number: int, date_format: str) -> Vector:
    if not (number in table.calendars and holds_numbers(table.column(number))):
        return read_dates(table, number, date_format)
    counts = as_numbers(table, number, "Correct the cell.")
    days = table.calendars[number].days(counts)
    if (beyond := np.isnan(days) & ~np.isnan(counts)).any():
        fault = "is a date beyond the years 1 to 9999"
        raise table.bad_cell(int(beyond.argmax()), number, fault, "Correct the cell.")
    return days


def computed_with(formula: Formula, variables: Mapping[str, int]) -> set[int]:
    """The columns that must hold numbers."""
    bare = ("column", "category")
    return {variables[step.column] for own, step in formula.each_step() if own.kind not in bare}


def check_both_uses(
    table: Table, formula: Formula, variables: Mapping[str, int], number: int
) -> None:
    """A category may be computed with too, if its levels are numbers."""
    if any(s.operation == "date" and variables[s.column] == number for _, s in formula.each_step()):
        raise InputError(
            f"{table.name}: {table.describe(number)} cannot be both a category and a date."
        )
    as_numbers(table, number, "--formula computes with it: correct the cell.")


def check_transforms(
    table: Table, formula: Formula, variables: Mapping[str, int], kept: Array | None
) -> None:
    """Now, since only the table can name the cell."""
    for factor in (own for own in formula.factors if len(own.steps) > 1):
        numbers = {step.column: variables[step.column] for step in factor.steps if step.column}
        transformed(table, factor.steps, factor.name, numbers, kept)


def transformed(
    table: Table,
    steps: Expression,
    name: str,
    numbers: Mapping[str, int | None],
    kept: Array | None,
) -> Vector:
    """Of the `kept` rows."""
    rows = np.arange(table.rows) if kept is None else kept
    remedy = f"--formula computes {name} from it: correct the cell."
    columns = {column: as_numbers(table, own, remedy)[rows] for column, own in numbers.items()}
    try:
        return evaluate(steps, columns, name)
    except Undefined as error:
        number = numbers.get(error.column, next(iter(numbers.values())))
        raise InputError(
            f"{table.place(int(rows[error.row]), number)}: {error}",
            shareable=f"{name} has no finite value in some rows. Change the formula.",
        ) from None
