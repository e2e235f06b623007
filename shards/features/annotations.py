"""What a row has beside its features and label: its weight, offset, event, stratum and more."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import InputError, MissingValue
from anylag.shards.codes import plain_spelling
from anylag.shards.columns import TextColumn, missing_rows
from anylag.shards.features.extraction import as_numbers
from anylag.shards.features.spelling import truth_of
from anylag.shards.narrowing import Array
from anylag.shards.table import Table

Measure: TypeAlias = Literal["time", "exposure", "weights", "offset", "exp(offset)"]

_SAMPLED_ROWS = 256
_OTHER_CODES = 'For other codes, write Surv(time, status == 2) or Surv(time, status == "dead").'
_Rule = tuple[Callable[[Vector], Array], str]
_RULES: dict[str, _Rule] = {
    "weights": (lambda v: (v >= 0) & (v < 1e100), "a weight must be finite, and 0 or more"),
    "offset": (np.isfinite, "an offset must be finite"),
    "exposure": (lambda v: (v > 0) & (v < np.inf), "an exposure must be finite, and above 0"),
    "event": (lambda v: (v == 0) | (v == 1), "an event is 1 or true, and censoring 0 or false"),
}


@dataclass(frozen=True, eq=False)
class Annotations:
    weights: Vector | None = None
    offsets: Vector | None = None
    """With the logarithm of the exposure."""
    events: Vector | None = None
    strata: TextColumn | None = None
    folds: Vector | None = None
    entries: Vector | None = None
    """The time after which a row is at risk."""
    groups: Array | None = None
    """A column of codes for each of the selection's groupings. Their names are not kept."""
    people: Array | None = None
    """Codes that a policy counts in place of rows: the widest groups that a column makes."""

    def __getitem__(self, rows: Array) -> "Annotations":
        return Annotations(*(None if own is None else own[rows] for own in vars(self).values()))


def read_annotations(
    table: Table, roles: Mapping[str, tuple[int, ...]], *, may_drop: bool, folds: int = 0
) -> tuple[Annotations, Array]:
    """`roles` has the columns' numbers by option. Also marks the rows that lack one of them."""
    gaps = np.zeros(table.rows, bool)

    def note_gaps(role: str, missing: Array, place: Callable[[int], str]) -> None:
        role = "formula" if role in ("entry", "groups") else role
        if missing.any() and not may_drop:
            raise MissingValue(
                f"{place(int(missing.argmax()))}: the value for --{role} is missing, and cannot "
                "be filled in.",
                "Pass --missing drop to leave such rows out.",
                f"the column of --{role}",
            )
        gaps[missing] = True

    def numbers(role: str, rule: _Rule) -> Vector | None:
        def place(row: int) -> str:
            return table.place(row, *own) if own else f"{table.name}, row {row + 1}"

        if own := roles.get(role):
            values = _as_events(table, *own) if role == "event" else None
            remedy = f"Correct the cell. {_OTHER_CODES}" if role == "event" else "Correct the cell."
            values = as_numbers(table, own[0], remedy) if values is None else values
        elif (values := table.beside.get(role)) is None:
            return None
        note_gaps(role, missing := np.isnan(values), place)
        if (wrong := ~(rule[0](values) | missing)).any():
            row, advice = int(wrong.argmax()), f" {_OTHER_CODES}" if role == "event" else ""
            raise InputError(
                f"{place(row)}: {rule[1]}, not {values[row]:g}.{advice}",
                shareable=f"The column of --{role} has another value, but {rule[1]}.{advice}",
            )
        return values

    weights, offsets, exposure, events = (numbers(role, rule) for role, rule in _RULES.items())
    if exposure is not None:
        offsets = np.log(exposure) + (0.0 if offsets is None else offsets)
    strata = None
    for number in roles.get("strata", ()):
        words = _as_strata(table.words(number))
        note_gaps("strata", missing_rows(words), partial(_place, table, number))
        strata = words if strata is None else _crossed(strata, words)
    for number in roles.get("formula", ()):  # the label's other columns
        cells = as_numbers(table, number, "Correct the cell.")
        note_gaps("formula", np.isnan(cells), partial(_place, table, number))
    for role, number in ((r, n) for r in ("cluster", "groups") for n in roles.get(r, ())):
        note_gaps(role, missing_rows(table.column(number)), partial(_place, table, number))
    entries = numbers("entry", (np.isfinite, "a time must be finite"))
    own_folds = numbers(
        "fold", (lambda v: np.isin(v, np.arange(folds + 1)), f"a fold is one of 1 to {folds}")
    )
    if own_folds is not None and np.isin([0, folds], own_folds).all():  # they may count from 0
        raise InputError(
            f"{table.name} has folds from 0 to {folds}, which are {folds + 1}, but --cv is {folds}."
        )
    own_folds = None if own_folds is None else own_folds % folds
    return Annotations(weights, offsets, events, strata, own_folds, entries), gaps


def read_measures(
    table: Table, roles: Mapping[str, tuple[int, ...]], *, log_link: bool
) -> dict[Measure, Vector]:
    """The annotations that have a unit. `read_annotations` must have passed them."""
    found: dict[Measure, Vector] = {}
    for role in ("exposure", "weights", "offset"):
        if numbers := roles.get(role):
            found[role] = as_numbers(table, numbers[0], "")
        elif role in table.beside:
            found[role] = table.beside[role]
    if log_link and "offset" in found:  # another unit then shifts it, and does not scale it
        found["exp(offset)"] = np.exp(np.clip(found.pop("offset"), -700, 700))
    return found


def sampled_rows(rows: int) -> Array:
    """Those on which the sites are compared."""
    return np.linspace(0, rows - 1, min(rows, _SAMPLED_ROWS)).astype(np.intp)


def _place(table: Table, number: int, row: int) -> str:
    return table.place(row, number)


def _as_events(table: Table, number: int) -> Vector | None:
    """Where they are spelled as truth values."""
    if not isinstance(column := table.column(number), TextColumn):
        return None
    truths = [truth_of(plain_spelling(word)) for word in column.words]
    return None if None in truths else np.array([*truths, None], np.float64)[column.codes]


def _as_strata(column: TextColumn) -> TextColumn:
    """As written, since a shared baseline must tell whether a site's one code is 042 or 0042."""
    return column.renamed({w: text for w, text in column.written.items() if text != f"{w}.0"})


def _crossed(first: TextColumn, second: TextColumn) -> TextColumn:
    """Rows with a gap get some stratum, and are dropped later."""
    pairs, codes = np.unique(np.stack([first.codes, second.codes]), axis=1, return_inverse=True)
    ours, theirs = (*first.words, ""), (*second.words, "")
    words = tuple(repr((ours[a], theirs[b])) for a, b in pairs.T.tolist())
    return TextColumn(codes.ravel().astype(np.int32), words)
