"""Applying a trained model's columns, categories and fill values to new rows."""

from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Matrix
from anylag.common.errors import InputError
from anylag.common.text import quote
from anylag.shards.columns import Column, TextColumn, missing_rows
from anylag.shards.encoding.training import assemble
from anylag.shards.features.extraction import take_features
from anylag.shards.features.labels import read_classes, read_targets
from anylag.shards.features.space import FeatureSpace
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
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Match:
    numbers: Array
    """For each of the model's feature columns, its number in the table."""
    label: int | None = None
    notes: tuple[str, ...] = ()


def encode_for_prediction(table: Table, space: FeatureSpace, missing: Missing) -> ForPrediction:
    match = _match(table, space)
    notes = [*table.notes, *match.notes]
    if table.unit != space.unit:
        notes.append(
            f"Of {table.name} and the training data, only one is IDX, whose pixels are read as "
            "value/255. Check that the other has the same scale."
        )
    labels = _labels(table, match.label, space)
    unlabelled = None if labels is None else missing_rows(labels)
    if unlabelled is not None and unlabelled.any() and (missing != "drop" or unlabelled.all()):
        place = table.place(int(unlabelled.argmax()), match.label)
        notes.append(f"{place}: the label is missing, so the predictions are not scored.")
        labels = unlabelled = None

    is_text = space.layout.is_among(space.categories)
    names = map(space.layout.name, space.layout.feature_numbers()[is_text].tolist())
    categorical = dict(zip(match.numbers[is_text].tolist(), names, strict=True))
    present = (match.numbers >= table.layout.first) & (match.numbers <= table.layout.last)
    wanted = match.numbers[present]
    features = take_features(
        table, wanted, categorical, missing, unlabelled=unlabelled, training=False
    )
    if missing == "fill" and space.fill_values is None:
        _refuse_gaps(table, features.numbers, match.numbers[present & ~is_text])
    texts = {categorical[number]: column for number, column in features.texts.items()}
    slots = np.flatnonzero(present[~is_text])
    matrix = assemble(features.numbers, slots, texts, space, fill=missing == "fill")

    for number, name in categorical.items():
        known = set(space.categories[name])
        if unseen := {w: n for w, n in texts[name].held().items() if w not in known}:
            notes.append(
                f"{table.name}: in {sum(unseen.values()):,} of its rows, {table.describe(number)} "
                f"has a category that training never saw, such as {quote(min(unseen))}. "
                "Those count as none of the known categories."
            )
    kept = np.arange(table.rows) if features.kept is None else features.kept
    if dropped := table.rows - len(kept):
        notes.append(
            f"{table.name}: dropped {dropped:,} of {table.rows:,} rows for missing values."
        )
    if isinstance(labels, TextColumn):
        labels = np.array(labels.words)[labels.codes]
    return ForPrediction(
        matrix, table.unit, None if labels is None else labels[kept], kept, tuple(notes)
    )


def _labels(table: Table, number: int | None, space: FeatureSpace) -> Column | None:
    if number is None and table.labels is None:
        return None
    if space.classes:
        return read_classes(table, number, any_words=True)
    return read_targets(table, number)


def _refuse_gaps(table: Table, numbers: Matrix, columns: Array) -> None:
    for rows, positions, _ in non_finite_cells(numbers):
        raise InputError(
            f"{table.place(rows[0], int(columns[positions[0]]))}: the value is missing, and the "
            "model has no fill values. Pass --missing drop, or train with --missing fill."
        )


def _match(table: Table, space: FeatureSpace) -> _Match:
    if table.layout.names and space.layout.names:
        return _by_name(table, space)
    if table.layout.open_ended:
        return _by_index(table, space)
    return _by_position(table, space)


def _by_name(table: Table, space: FeatureSpace) -> _Match:
    numbers: dict[str, list[int]] = {}
    for number, name in enumerate(table.layout.names, 1):
        numbers.setdefault(name, []).append(number)
    needed = space.layout.feature_columns()
    if table.layout.names == space.layout.names:
        label = space.layout.label_number if table.labels is None else None
        return _Match(space.layout.feature_numbers(), label)
    for name in needed:
        if len(found := numbers.get(name, [])) != 1:
            raise InputError(
                f"{table.name} has {len(found) or 'no'} columns named {quote(name)}, and the model "
                "needs one. Give the file the columns of the training data, with the same names."
            )
    has_label = table.labels is None and space.label in numbers
    label = numbers[space.label][0] if space.label and has_label else None
    return _Match(np.array([numbers[name][0] for name in needed]), label)


def _by_index(table: Table, space: FeatureSpace) -> _Match:
    ours, trained = table.layout, space.layout
    if space.categories:
        raise InputError(
            f"{table.name} is LIBSVM, but the model was trained on a table with categories. "
            "Give it a table with the same columns."
        )
    if trained.open_ended:
        numbers, low, high = trained.feature_numbers(), trained.first, trained.last
    else:
        numbers = np.arange(trained.feature_count) + ours.first
        low, high = ours.first, int(numbers[-1])
    notes = []
    if ours.last > high:
        notes.append(
            f"{table.name} has indices up to {ours.last:,}. "
            f"Those above {high:,} were not in the training data, and are left out."
        )
    if ours.first < low:
        notes.append(
            f"{table.name} has the index 0, which was not in the training data, and is left out. "
            "If only this file counts from 0, add 1 to its indices."
        )
    return _Match(numbers, notes=tuple(notes))


def _by_position(table: Table, space: FeatureSpace) -> _Match:
    count, trained = table.layout.count, space.layout
    numbers, label = trained.feature_numbers() - trained.first + 1, trained.label_number
    labels_inside = table.labels is None and table.no_labels_remedy is None
    notes: tuple[str, ...] = ()
    if trained.names or table.layout.names:
        notes = (
            f"Of {table.name} and the training data, only one has column names, "
            "so columns are matched by position.",
        )
    if count == trained.count:
        return _Match(numbers, label if table.labels is None else None, notes)
    if label is not None and count == trained.count - 1:
        return _Match(numbers - (numbers > label), None, notes)
    if label is None and count == trained.count + 1 and labels_inside:
        return _Match(numbers, count, notes)
    if count == trained.feature_count:
        return _Match(np.arange(1, count + 1), None, notes)
    raise InputError(
        f"{table.name} has {count:,} columns, but the model was trained on "
        f"{trained.count - (label is not None):,} and a label. "
        "Give it the columns of the training data, in the same order."
    )
