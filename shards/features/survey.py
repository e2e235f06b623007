"""What a site tells of its columns, so that they can be compared with the other sites'."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from anylag.common.arrays import Vector
from anylag.shards.columns import TextColumn
from anylag.shards.features.shard import Shard
from anylag.shards.narrowing import Array, is_sparse

MAX_SURVEYED_COLUMNS = 4096
FEWEST_VALUES = 5
TWO_CODES = {(0.0, 1.0): "0 and 1", (1.0, 2.0): "1 and 2", (-1.0, 1.0): "-1 and 1"}
_SAMPLED_ROWS = 256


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


def take_survey(shard: Shard, minimum: Vector, maximum: Vector, fewest: int) -> Survey:
    labels, originals = shard.labels, {}
    if isinstance(labels, TextColumn) and labels.originals:
        originals = {w: labels.originals[w] for w in sorted(labels.held()) if w in labels.originals}
    survey = Survey(
        shard.is_site,
        tuple(map(str, shard.warnings)),
        truth_columns=shard.truth_columns,
        coded_classes=shard.coded_classes,
        original_classes=originals,
    )
    if not (shard.is_site and shard.rows and len(minimum) <= MAX_SURVEYED_COLUMNS):
        return survey
    rows = np.linspace(0, shard.rows - 1, min(shard.rows, _SAMPLED_ROWS)).astype(np.intp)
    sample = shard.numbers[rows].toarray() if is_sparse(shard.numbers) else shard.numbers[rows]
    between = ((sample > minimum) & (sample < maximum)).any(axis=0)
    names = [name for name in shard.layout.feature_columns() if name not in shard.texts]
    two_valued = tuple(name for name, has in zip(names, between.tolist(), strict=True) if not has)
    if not isinstance(labels, TextColumn):
        sample = np.column_stack([sample, labels[rows]])
    lower, upper = _quartiles(sample, fewest)
    return replace(survey, lower_quartile=lower, upper_quartile=upper, two_valued=two_valued)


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
