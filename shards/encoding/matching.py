"""Finding a trained model's columns in a new table."""

from dataclasses import dataclass, replace

import numpy as np

from anylag.common.errors import InputError
from anylag.common.text import quote
from anylag.shards.features.reconciling import pairs_in_words
from anylag.shards.features.space import FeatureSpace
from anylag.shards.features.spelling import match_names
from anylag.shards.narrowing import Array
from anylag.shards.table import Table


@dataclass(frozen=True, eq=False)
class Match:
    numbers: Array
    """For each of the model's feature columns, its number in the table."""
    label: int | None = None
    notes: tuple[str, ...] = ()


def match_columns(table: Table, space: FeatureSpace) -> Match:
    if table.layout.names and space.layout.names:
        if not (names := match_names(table.layout.names, space.layout.used_columns())):
            return _by_name(table, space)
        note = f"{table.name}: its columns are in another letter case, so {pairs_in_words(names)}."
        match = _by_name(replace(table, layout=table.layout.renamed(names)), space)
        return replace(match, notes=(note,))
    if table.layout.open_ended:
        return _by_index(table, space)
    return _by_position(table, space)


def _by_name(table: Table, space: FeatureSpace) -> Match:
    numbers: dict[str, list[int]] = {}
    for number, name in enumerate(table.layout.names, 1):
        numbers.setdefault(name, []).append(number)
    needed = space.layout.feature_columns()
    if table.layout.names == space.layout.names:
        label = space.layout.label_number if table.labels is None else None
        return Match(space.layout.feature_numbers(), label)
    for name in needed:
        if len(found := numbers.get(name, [])) != 1:
            raise InputError(
                f"{table.name} has {len(found) or 'no'} columns named {quote(name)}, and the model "
                "needs one. Give the file the columns of the training data, with the same names."
            )
    has_label = table.labels is None and space.label in numbers
    label = numbers[space.label][0] if space.label and has_label else None
    return Match(np.array([numbers[name][0] for name in needed]), label)


def _by_index(table: Table, space: FeatureSpace) -> Match:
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
    return Match(numbers, notes=tuple(notes))


def _by_position(table: Table, space: FeatureSpace) -> Match:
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
        return Match(numbers, label if table.labels is None else None, notes)
    if label is not None and count == trained.count - 1:
        if labels_inside and len(trained.skipped) == 2:
            (left_out,) = set(trained.skipped) - {label}
            notes += (
                f"{table.name} has a column fewer than the training data, and was taken to lack "
                f"the label. If it lacks column {left_out}, which training left out, these "
                "predictions are wrong: give it a header.",
            )
        return Match(numbers - (numbers > label), None, notes)
    if label is None and count == trained.count + 1 and labels_inside:
        return Match(numbers, count, notes)
    if count == trained.feature_count:
        return Match(np.arange(1, count + 1), None, notes)
    raise InputError(
        f"{table.name} has {count:,} columns, but the model was trained on "
        f"{trained.count - (label is not None):,} and a label. "
        "Give it the columns of the training data, in the same order."
    )
