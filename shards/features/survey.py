"""What a site tells of its columns, so that they can be compared with the other sites'."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from anylag.common.arrays import Vector
from anylag.shards.columns import TextColumn
from anylag.shards.features.annotations import Measure, sampled_rows
from anylag.shards.features.codebooks import Codebook
from anylag.shards.features.shard import Shard
from anylag.shards.narrowing import Array, is_sparse

MAX_SURVEYED_COLUMNS = 4096
FEWEST_VALUES = 5
TWO_CODES = {(0.0, 1.0): "0 and 1", (1.0, 2.0): "1 and 2", (-1.0, 1.0): "-1 and 1"}


@dataclass(frozen=True)
class Levels:
    """What else is known of the categories or classes that a site holds in one column."""

    written: dict[str, str] = field(default_factory=dict)
    """How it writes a number, where that is not plain. One of several ways stands for itself."""
    ranks: dict[str, int] = field(default_factory=dict)
    """The place of each in the declared order."""


@dataclass(frozen=True)
class Sizes:
    measure: Measure
    lower_quartile: float
    upper_quartile: float


@dataclass(frozen=True, eq=False)
class Survey:
    is_site: bool = False
    """False for a part of one table, whose spellings and units are those of the other parts."""
    notes: tuple[str, ...] = ()
    lower_quartile: Vector = field(default_factory=lambda: np.zeros(0))
    upper_quartile: Vector = field(default_factory=lambda: np.zeros(0))
    """Of the sizes of each numeric column's non-zero values, and then of a numeric label's.

    They have one digit, and are 0 where values are few. Both are empty where none was taken.
    """
    two_valued: tuple[str, ...] = ()
    """The numeric columns that showed no value between their least and their greatest."""
    truth_columns: tuple[str, ...] = ()
    """The numeric columns that are written as true and false."""
    coded_classes: tuple[str, ...] = ()
    """Classes that are value labels, in the order of their codes."""
    original_classes: dict[str, str] = field(default_factory=dict)
    ranges: Literal["exact", "rough", "none"] = "exact"
    """What the summary has for minima and maxima. With none, it may lack rare words too."""
    class_levels: Levels = field(default_factory=Levels)
    category_levels: dict[str, Levels] = field(default_factory=dict)
    codebooks: tuple[Codebook, ...] = ()
    sizes: tuple[Sizes, ...] = ()
    """Of the times, exposures, weights and offsets that have enough values for quartiles."""
    has_proportions: bool = False

    def levels_of(self, column: str | None) -> Levels:
        """None stands for the label."""
        return self.class_levels if column is None else self.category_levels.get(column, Levels())

    def renamed(self, names: Mapping[str, str]) -> "Survey":
        """With other names for some columns."""
        return replace(
            self,
            two_valued=tuple(names.get(n, n) for n in self.two_valued),
            truth_columns=tuple(names.get(n, n) for n in self.truth_columns),
            category_levels={names.get(n, n): own for n, own in self.category_levels.items()},
            codebooks=tuple(
                replace(book, column=names.get(book.column, book.column)) for book in self.codebooks
            ),
        )


def take_survey(
    shard: Shard, minimum: Vector, maximum: Vector, fewest: int, min_count: int
) -> Survey:
    labels, originals = shard.labels, {}
    if isinstance(labels, TextColumn) and labels.originals:
        originals = {w: labels.originals[w] for w in sorted(labels.held()) if w in labels.originals}
    survey = Survey(
        shard.is_site,
        tuple(map(str, shard.warnings)),
        truth_columns=shard.truth_columns,
        coded_classes=shard.coded_classes,
        original_classes=originals,
        has_proportions=shard.has_proportions,
        class_levels=_levels(labels, shard, min_count),
        category_levels={
            name: levels
            for name, column in shard.texts.items()
            if (levels := _levels(column, shard, min_count)) != Levels()
        },
    )
    people = shard.annotations.people if min_count > 1 else None
    if shard.is_site and shard.rows:
        books = (own.codebook.of_common_codes(own.counts, min_count) for own in shard.labelled)
        sizes = (_sizes(measure, sample, fewest) for measure, sample in shard.measures.items())
        survey = replace(
            survey,
            codebooks=tuple(book for book in books if book.labels),
            sizes=tuple(own for own in sizes if own.lower_quartile and people is None),
        )
    if not (shard.is_site and shard.rows and len(minimum) <= MAX_SURVEYED_COLUMNS):
        return survey
    rows = sampled_rows(shard.rows)
    sample = shard.numbers[rows].toarray() if is_sparse(shard.numbers) else shard.numbers[rows]
    between = ((sample > minimum) & (sample < maximum)).any(axis=0)
    names = [name for name in shard.layout.feature_columns() if name not in shard.texts]
    two_valued = tuple(name for name, has in zip(names, between.tolist(), strict=True) if not has)
    if not isinstance(labels, TextColumn):
        sample = np.column_stack([sample, labels[rows]])
    if people is not None:
        sample = sample[np.unique(people[rows], return_index=True)[1]]
    lower, upper = _quartiles(sample, fewest)
    return replace(survey, lower_quartile=lower, upper_quartile=upper, two_valued=two_valued)


def _levels(column: TextColumn | Vector, shard: Shard, min_count: int) -> Levels:
    if not (isinstance(column, TextColumn) and (column.written or column.order)):
        return Levels()
    held = column.once_for_each(shard.annotations.people).held()
    common = {word for word, count in held.items() if count >= min_count}
    order = column.order if shard.keeps_order else ()
    return Levels(
        {word: column.written[word] for word in sorted(common & column.written.keys())},
        {word: rank for rank, word in enumerate(order) if word in common},
    )


def _sizes(measure: Measure, sample: Vector, fewest: int) -> Sizes:
    lower, upper = _quartiles(sample[:, None], fewest)
    return Sizes(measure, float(lower[0]), float(upper[0]))


def _quartiles(sample: Array, fewest: int) -> tuple[Vector, Vector]:
    sizes = np.nan_to_num(np.abs(sample.T, dtype=np.float64, order="C"), copy=False)
    sizes.sort()
    counts, each = np.count_nonzero(sizes, axis=1), np.arange(len(sizes))
    inset = (np.maximum(counts, 1) - 1) // 4
    places = len(sample) - np.maximum(counts, 1) + inset, len(sample) - 1 - inset
    lower, upper = (np.where(counts < fewest, 0.0, sizes[each, at]) for at in places)
    return _to_one_digit(lower), _to_one_digit(upper)


def _to_one_digit(sizes: Vector) -> Vector:
    return np.array([float(f"{size:.0e}") for size in np.minimum(sizes, 1e308).tolist()])
