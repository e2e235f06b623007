"""A cohort's expressions on one table."""

import hashlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from anylag.common.errors import InputError, shareable_error
from anylag.common.notes import Doubt, Note
from anylag.shards.columns import Column, TextColumn
from anylag.shards.features.advice import word_advice
from anylag.shards.features.cohorts.operations import constant, operate
from anylag.shards.features.cohorts.values import Fault, Split, Value
from anylag.shards.features.roles import find_column
from anylag.shards.features.spelling import folded, match_names
from anylag.shards.features.variables import days_in
from anylag.shards.formula.cohort import Cohort
from anylag.shards.formula.steps import Named, Step, with_operands
from anylag.shards.narrowing import Array, is_sparse
from anylag.shards.table import Table


@dataclass(frozen=True, eq=False)
class Derivation:
    table: Table
    """With all its rows, and the derived columns."""
    derived: frozenset[int]
    """Their numbers."""
    left: tuple[Array, ...]
    """Marks all rows, and then those that are left after each criterion."""
    splits: tuple[tuple[str, Split], ...]
    """Within the cohort, each with the name of its column or criterion."""
    unmatched: tuple[int, ...] = ()
    """The columns that hold none of the words that they are compared with."""

    @property
    def cohort(self) -> Table:
        return self.table.take(np.flatnonzero(self.left[-1])) if self.left[1:] else self.table


def derive(table: Table, cohort: Cohort, *, lax: bool = False) -> Derivation:
    """An undefined value is an error where it decides a row's fate, or is in the cohort.

    If `lax`, it is only missing.
    """
    if cohort and (table.layout.open_ended or table.unit != 1 or is_sparse(table.block)):
        raise InputError(f"--where and --derive need a table, and {table.name} is sparse or IDX.")
    if cohort.sites:
        raise InputError(
            "The derived columns depend on site(), so each site needs a table of its own. To "
            "predict, say whose rows these are with --site."
        )
    source, evaluator, values = table, _Evaluator(), list[tuple[Named, Value]]()
    for at, named in enumerate(cohort.derived):
        value = evaluator.evaluate(table, named, f"column {at}").used()
        number = _number_for(table, named.name)
        table = table.with_column(number, named.name, _stored(value))
        evaluator.faults[number] = value.faults
        evaluator.dates |= {number} if any(s.operation == "date" for s in named.steps) else set()
        values.append((named, value))
    left, splits = [np.ones(table.rows, bool)], list[tuple[str, Split]]()
    for at, criterion in enumerate(cohort.criteria):
        value = evaluator.evaluate(table, criterion, f"criterion {at}")
        if value.kind != "truth" and value.table is None:
            words = f"--where {criterion.name} is no condition. Compare it, as in age >= 65."
            raise shareable_error(words)
        value = value.as_truths().within(left[-1])
        _raise_faults(table, source, criterion, () if lax else value.faults)
        splits += ((criterion.name, split) for split in value.splits)
        left.append(left[-1] & (value.numbers == 1))
    for named, value in values:
        inside = value.within(left[-1])
        _raise_faults(table, source, named, () if lax else inside.faults)
        splits += ((named.name, split) for split in inside.splits)
    unmatched = tuple(number for number, is_held in evaluator.matched.items() if not is_held)
    return Derivation(table, frozenset(evaluator.faults), tuple(left), tuple(splits), unmatched)


def columns_read(table: Table, cohort: Cohort) -> list[int]:
    """Those of the table itself, found before any cell is read."""
    numbers: dict[int, None] = {}
    made: set[str] = set()
    for option, part in (("--derive", cohort.derived), ("--where", cohort.criteria)):
        for named in part:
            for column in named.columns:
                if column not in made and not _is_respelled(column, made, table):
                    numbers[find_column(table, column, _option(named, option))] = None
            made |= {named.name} if option == "--derive" else set()
    return list(numbers)


def spelling_advice(derivation: Derivation, cohort: Cohort) -> Iterator[Note]:
    """A comparison with "drug" misses a stray "Drug", and all rows of a site that writes "D"."""
    table = derivation.table
    for number in derivation.unmatched:
        text = f"{table.name}: {table.describe(number)} {Doubt.UNMATCHED.value}."
        text += " Check their spelling, or use recode()."
        yield Note(Doubt.UNMATCHED, text, number, table.layout.name(number))
    each = (*cohort.derived, *cohort.criteria)
    compared = (named for named in each if any(step.words for step in named.steps))
    names = (s.column for named in compared for s in named.steps if s.operation == "column")
    for number in dict.fromkeys(find_column(table, name, "--derive") for name in names):
        if isinstance(column := table.column(number), TextColumn):
            for note in word_advice(table, number, column.held()):
                yield Note(note.kind, note, number, table.layout.name(number))


def needed_for(derived: Sequence[Named], names: Collection[str]) -> tuple[Named, ...]:
    """Those that the named columns are made of."""
    wanted, kept = set(map(folded, names)), []
    for named in reversed(derived):
        if folded(named.name) in wanted:
            wanted = wanted - {folded(named.name)} | set(map(folded, named.columns))
            kept.append(named)
    return tuple(reversed(kept))


def _option(named: Named, option: str) -> str:
    """A part of a formula is named by its own text."""
    return "--formula" if option == "--derive" and named.name == named.text else option


def _is_respelled(column: str, made: set[str], table: Table) -> bool:
    return column not in table.layout.names and bool(match_names([column], made))


class _Evaluator:
    """It remembers what the earlier expressions have shown."""

    def __init__(self) -> None:
        self.faults: dict[int, tuple[Fault, ...]] = {}
        """By the number of each derived column."""
        self.dates: set[int] = set()
        """The derived columns that count days."""
        self.matched: dict[int, bool] = {}
        """For the columns that are compared with words, whether they hold any of them."""

    def evaluate(self, table: Table, named: Named, key: str) -> Value:
        stack: list[Value] = []
        option, keys = "--where" if key.startswith("criterion") else "--derive", list[str]()
        for step, operands in with_operands(named.steps, stack):
            # A key rests on the step's own operands, since sites may take different branches.
            described = repr((key, step, [keys.pop() for _ in operands]))
            keys.append(hashlib.sha256(described.encode()).hexdigest()[:12])
            if operands:
                self._note_match(step, operands)
                stack.append(operate(step, operands, keys[-1]))
            elif step.column:
                number = find_column(table, step.column, _option(named, option))
                stack.append(self._column(table, number, step))
            else:
                stack.append(constant(step, table.rows))
        return stack[0]

    def _column(self, table: Table, number: int, step: Step) -> Value:
        value = Value.of(table, number)
        if step.operation == "date" and not (number in self.dates and value.kind == "number"):
            value = Value("number", days_in(table, number, step.date_format), number)
        return replace(value, faults=self.faults.get(number, ()))

    def _note_match(self, step: Step, operands: list[Value]) -> None:
        if step.operation not in ("==", "!=", "%in%"):
            return
        constants = (each for each in operands if each.kind == "text" and each.number is None)
        words = [*step.words, *(word for each in constants for word in each.as_words().words)]
        for column in operands:
            is_sought = any(words) or column.kind == "text"
            if column.table and column.number and is_sought and not column.missing.all():
                is_held = not words or (column.places_among([*filter(None, words)]) >= 0).any()
                self.matched[column.number] = self.matched.get(column.number) or bool(is_held)


def _number_for(table: Table, name: str) -> int:
    """That of the column that it replaces, or else a new one."""
    names = table.layout.names
    is_held = match_names([name], names).get(name, name) in names
    return find_column(table, name, "--derive") if is_held else table.layout.last + 1


def _stored(value: Value) -> Column:
    return value.cells if value.kind == "number" else value.as_words()


def _raise_faults(table: Table, source: Table, named: Named, faults: Sequence[Fault]) -> None:
    for fault in (fault for fault in faults if fault.rows.any()):
        remedy = f"{named.name} is computed from it: correct the cell, or change the expression."
        if fault.number is None:
            words = f"A constant in {named.name} {fault.words}."
            raise shareable_error(words)
        blamed = source if fault.number <= source.layout.last else table
        raise blamed.bad_cell(int(fault.rows.argmax()), fault.number, fault.words, remedy)
