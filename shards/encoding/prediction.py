"""Applying a trained model's columns, categories and fill values to new rows."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from anylag.common.arrays import Matrix, Vector
from anylag.common.errors import InputError, MissingValue
from anylag.common.names import list_names
from anylag.common.text import quote
from anylag.shards.cells import plain_number
from anylag.shards.codes import agreed_codes, kept_apart, match_numbers, plain_spelling
from anylag.shards.columns import Column, TextColumn, missing_rows
from anylag.shards.encoding.assembly import assemble
from anylag.shards.encoding.matching import match_columns
from anylag.shards.features.annotations import read_annotations
from anylag.shards.features.cohorts.deriving import columns_read, derive, needed_for
from anylag.shards.features.extraction import take_features
from anylag.shards.features.labels import read_classes, read_targets
from anylag.shards.features.reconciling import pairs_in_words
from anylag.shards.features.shard import dropped_note
from anylag.shards.features.space import FeatureSpace
from anylag.shards.features.spelling import match_names, match_words, truth_of
from anylag.shards.features.variables import check_transforms, transformed, with_dates
from anylag.shards.formula.cohort import Cohort
from anylag.shards.narrowing import Array, non_finite_cells
from anylag.shards.options import Missing
from anylag.shards.table import Table


@dataclass(frozen=True, eq=False)
class ForPrediction:
    matrix: Matrix
    unit: float
    labels: Array | None
    """Canonical text for classes, which may be unseen ones; numbers for regression."""
    kept: Array
    offsets: Vector | None
    notes: tuple[str, ...]


def encode_for_prediction(
    table: Table,
    space: FeatureSpace,
    missing: Missing,
    *,
    scored: bool = True,
    site: str | None = None,
) -> ForPrediction:
    """Unless `scored`, any labels in the table are left alone."""
    _check_site(space, site)
    table = _with_derived(table, space, site, scored)
    match = match_columns(table, space)
    scored &= not (space.formula and (space.formula.failures or space.formula.label_columns[1:]))
    is_text = space.layout.is_among(space.categories)
    names = map(space.layout.name, space.layout.feature_numbers()[is_text].tolist())
    categorical = dict(zip(match.numbers[is_text].tolist(), names, strict=True))
    coded = [number for number, name in categorical.items() if kept_apart(space.categories[name])]
    if scored and match.label and kept_apart(space.classes):
        coded.append(match.label)
    table = table.with_codes(coded)
    notes = [*map(str, table.notes), *match.notes]
    if table.unit != space.unit:
        notes.append(
            f"Of {table.name} and the training data, only one is IDX, whose pixels are read as "
            "value/255. Check that the other has the same scale."
        )
    labels = _labels(table, match.label, space) if scored else None
    unlabelled = None if labels is None else missing_rows(labels)
    if unlabelled is not None and unlabelled.any() and (missing != "drop" or unlabelled.all()):
        place = table.place(int(unlabelled.argmax()), match.label)
        notes.append(f"{place}: the label is missing, so the predictions are not scored.")
        labels = unlabelled = None

    formula, variables = space.formula, {}
    if formula:
        variables = dict(zip(space.layout.feature_columns(), match.numbers.tolist(), strict=True))
        table = with_dates(table, formula, variables)
    present = (match.numbers >= table.layout.first) & (match.numbers <= table.layout.last)
    wanted = match.numbers[present]
    categories = {number: set(space.categories[name]) for number, name in categorical.items()}
    for number in wanted[np.isin(wanted, list(table.apart.keys() - categorical.keys()))].tolist():
        if isinstance(cells := table.column(number), TextColumn) and (new := _as_truths(cells)):
            table = replace(table, apart={**table.apart, number: cells.renamed(new)})
            notes += _spelling_note(table, number, new)
    annotations, unusable = read_annotations(
        table, _offset_columns(table, space), may_drop=missing == "drop"
    )
    unusable |= False if unlabelled is None else unlabelled
    features = take_features(table, wanted, categories, missing, unusable=unusable, training=False)
    if formula:
        check_transforms(table, formula, variables, features.kept)
    if missing == "fill" and space.fill_values is None:
        _refuse_gaps(table, features.numbers, match.numbers[present & ~is_text])
    texts = {}
    for number, name in categorical.items():
        column = _in_trained_codes(features.texts[number], space.categories[name])
        new = match_words(column.held(), *space.words(name))
        texts[name] = column.renamed(new)
        notes += _spelling_note(table, number, new)
        held = texts[name].held()
        if unseen := held.keys() - categories[number]:
            notes.append(
                f"{table.name}: in {sum(held[word] for word in unseen):,} of its rows, "
                f"{table.describe(number)} has a category that training never saw, such as "
                f"{quote(min(unseen))}. Those count as "
                + ("its reference level." if formula else "none of the known categories.")
            )
    slots = np.flatnonzero(present[~is_text])
    matrix = assemble(features.numbers, slots, texts, space, fill=missing == "fill", site=site)

    kept = np.arange(table.rows) if features.kept is None else features.kept
    notes += dropped_note(table.name, table.rows - len(kept), len(kept))
    if isinstance(labels, TextColumn):
        labels = _in_trained_codes(labels, space.classes)
        labels = labels.renamed(new := match_words(labels.held(), *space.words(None)))
        notes += _spelling_note(table, match.label, new)
        labels = np.array(labels.words)[labels.codes]
    labels = None if labels is None else labels[kept]
    if labels is not None and formula and len(formula.response) > 1:
        labels = transformed(
            table, formula.response, "the label", {formula.label: match.label}, kept
        )
    offsets = annotations[kept].offsets
    return ForPrediction(matrix, table.unit, labels, kept, offsets, tuple(notes))


def _with_derived(table: Table, space: FeatureSpace, site: str | None, scored: bool) -> Table:
    """New rows need not have what only the label or a criterion was made of."""
    if not space.derived:
        return table
    derived = Cohort(space.derived).at_site(site or "").derived
    names = [*space.layout.feature_columns(), *space.offset_columns.values()]
    if scored and space.label:
        with contextlib.suppress(InputError):
            columns_read(table, Cohort(needed_for(derived, [space.label])))
            names.append(space.label)
    return derive(table, Cohort(needed_for(derived, names))).table


def _check_site(space: FeatureSpace, site: str | None) -> None:
    for factor in space.formula.factors if space.formula else ():
        if factor.kind == "site" and site not in factor.levels:
            raise InputError(
                "The model has a term for the site. Say which one these rows are from with "
                f"--site: {list_names(list(factor.levels))}."
            )


def _offset_columns(table: Table, space: FeatureSpace) -> dict[str, tuple[int, ...]]:
    found: dict[str, tuple[int, ...]] = {}
    for role, name in space.offset_columns.items():
        if role in table.beside:
            continue
        named = bool(table.layout.names and space.layout.names)
        own = match_names([name], table.layout.names).get(name, name)
        if named and own in table.layout.names:
            found[role] = (table.layout.names.index(own) + 1,)
        elif not named and table.layout.count == space.layout.count:
            found[role] = (space.layout.names.index(name) + 1 if space.layout.names else int(name),)
        else:
            raise InputError(
                f"{table.name} has no column {quote(name)}, which is the model's {role}. Add it; "
                f"a column of {int(role == 'exposure')}s predicts without one."
            )
    return found


def _in_trained_codes(column: TextColumn, known: tuple[str, ...]) -> TextColumn:
    """Only training decides whether 042 and 42 differ, whatever else the new rows hold."""
    return column.renamed(agreed_codes(column.written, known) | match_numbers(column.words, known))


def _as_truths(column: TextColumn) -> dict[str, str]:
    """For a column that was numbers or true/false in training, and has yes and no here."""
    truths = {word: truth_of(plain_spelling(word)) for word in column.words}
    if None in truths.values():
        return {}
    if all(plain_number(word) is not None for word in column.words):
        return {}
    return {word: str(truth) for word, truth in truths.items() if str(truth) != word}


def _spelling_note(table: Table, number: int | None, new: Mapping[str, str]) -> list[str]:
    where = f"{table.name}: {table.describe(number)}"
    note = f"{where} is spelled otherwise than in the model, so {pairs_in_words(new)}."
    return [note] if new else []


def _labels(table: Table, number: int | None, space: FeatureSpace) -> Column | None:
    if number is None and table.labels is None:
        return None
    if space.classes:
        return read_classes(table, number, any_words=True, known=space.classes)
    return read_targets(table, number)


def _refuse_gaps(table: Table, numbers: Matrix, columns: Array) -> None:
    for rows, positions, _ in non_finite_cells(numbers):
        raise MissingValue(
            f"{table.place(rows[0], int(columns[positions[0]]))}: the value is missing, and the "
            "model has no fill values.",
            "Pass --missing drop, or train with --missing fill.",
        )
