"""All that leaves an agent about its rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from anylag.common.arrays import Matrix, Vector, slabs
from anylag.common.errors import InputError
from anylag.shards.cells import sorted_words
from anylag.shards.column_layout import ColumnLayout
from anylag.shards.columns import TextColumn
from anylag.shards.features.shard import Shard
from anylag.shards.features.survey import FEWEST_VALUES, Survey, take_survey
from anylag.shards.narrowing import Array, is_sparse

_FOLDED_WIDTH = 4096


@dataclass(frozen=True, eq=False)
class ColumnSums:
    """For each numeric column, over the cells that are not missing."""

    count: Vector
    mean: Vector
    squares: Vector
    """The sum of squared distances from the mean."""


@dataclass(frozen=True, eq=False)
class Summary:
    rows: int
    dropped_rows: int
    layout: ColumnLayout
    unit: float
    classes: tuple[str, ...]
    categories: dict[str, tuple[str, ...]]
    minimum: Vector
    """Like `maximum` and `sums`: for each numeric column, in the file's order, without the unit."""
    maximum: Vector
    fill: bool
    sums: ColumnSums | None
    category_counts: dict[str, tuple[int, ...]] | None
    """None unless moments were asked for."""
    survey: Survey = field(default_factory=Survey)

    @cached_property
    def numeric_columns(self) -> dict[str, int]:
        """The place of each in `minimum`, `maximum` and `sums`."""
        names = (name for name in self.layout.feature_columns() if name not in self.categories)
        return {name: at for at, name in enumerate(names)}

    def renamed(self, names: Mapping[str, str]) -> "Summary":
        """With other names for some columns."""
        if not names:
            return self
        counts = self.category_counts
        return replace(
            self,
            layout=self.layout.renamed(names),
            categories={names.get(n, n): words for n, words in self.categories.items()},
            category_counts=counts and {names.get(n, n): held for n, held in counts.items()},
            survey=self.survey.renamed(names),
        )

    def is_blank(self, name: str) -> bool:
        """A column with no values at all looks numeric, but may be text elsewhere."""
        return self.sums is not None and bool(self.sums.count[self.numeric_columns[name]] == 0)


def summarise(
    shard: Shard, moments: bool, fewest: int = FEWEST_VALUES, min_count: int = 1
) -> Summary:
    """A column with under `fewest` values gets no quartiles.

    The survey has no label, spelling or rank of a value that under `min_count` rows hold.
    """
    # Sorted, so that the order of the rows does not show.
    held = {name: dict(sorted(column.held().items())) for name, column in shard.texts.items()}
    extremes, sums = (
        (_sparse_extremes, _sparse_sums) if is_sparse(shard.numbers) else (_extremes, _sums)
    )
    minimum, maximum = (
        extremes(shard.numbers) if shard.rows else np.zeros((2, shard.numbers.shape[1]))
    )
    return Summary(
        rows=shard.rows,
        dropped_rows=shard.dropped_rows,
        layout=shard.layout,
        unit=shard.unit,
        classes=sorted_words(shard.labels.held()) if isinstance(shard.labels, TextColumn) else (),
        categories={name: tuple(counts) for name, counts in held.items()},
        minimum=np.nan_to_num(minimum),  # NaN where a whole column is missing
        maximum=np.nan_to_num(maximum),
        fill=shard.fill,
        sums=_finite(sums, shard) if moments or shard.fill else None,
        category_counts={n: tuple(c.values()) for n, c in held.items()} if moments else None,
        survey=take_survey(shard, minimum, maximum, fewest, min_count),
    )


def summarise_features(features: Matrix, name: str, moments: bool) -> Summary:
    """As if they were the columns of a table."""
    rows, width = features.shape
    shard = Shard(name, ColumnLayout(width), features, {}, np.zeros(rows), 1.0, False, 0, ())
    return summarise(replace(shard, is_site=False), moments)


def _finite(sums: Callable[[Matrix], ColumnSums], shard: Shard) -> ColumnSums:
    with np.errstate(over="ignore", invalid="ignore"):
        result = sums(shard.numbers)
    if not np.isfinite(result.squares).all():
        raise InputError(
            f"{shard.name} has values so large that their squares overflow. Rescale those columns."
        )
    return result


def _extremes(matrix: Array) -> tuple[Vector, Vector]:
    rows, width = matrix.shape
    # NumPy is slow over short rows, so lay many of them end to end.
    fold = min(rows, max(1, _FOLDED_WIDTH // max(width, 1)))
    whole = rows - rows % fold
    folded = matrix[:whole].reshape(whole // fold, fold * width)

    def extreme(pick: np.ufunc) -> Vector:
        candidates = np.vstack([pick.reduce(folded).reshape(fold, width), matrix[whole:]])
        return np.asarray(pick.reduce(candidates), np.float64)

    return extreme(np.fmin), extreme(np.fmax)


def _sums(matrix: Array) -> ColumnSums:
    count, total, squares = np.zeros((3, matrix.shape[1]))
    for rows in slabs(matrix):
        values = matrix[rows].astype(np.float64)
        count += len(values) - _zero_gaps(values, matrix)
        total += values.sum(axis=0)
    mean = total / np.maximum(count, 1)
    for rows in slabs(matrix):
        distances = matrix[rows] - mean
        _zero_gaps(distances, matrix)
        squares += np.einsum("ij,ij->j", distances, distances)
    return ColumnSums(count, mean, squares)


def _zero_gaps(values: Array, source: Array) -> Array | int:
    """Set NaNs to zero, and count them in each column."""
    if source.dtype.kind != "f" or not (gaps := np.isnan(values)).any():
        return 0
    values[gaps] = 0
    return np.asarray(gaps.sum(axis=0))


def _sparse_extremes(matrix: Matrix) -> tuple[Vector, Vector]:
    rows, width = matrix.shape
    has_zero = np.bincount(matrix.indices, minlength=width) < rows
    minimum, maximum = np.where(has_zero, 0.0, np.nan), np.where(has_zero, 0.0, np.nan)
    for part in slabs(matrix.data):
        values = matrix.data[part].astype(np.float64)
        np.fmin.at(minimum, matrix.indices[part], values)
        np.fmax.at(maximum, matrix.indices[part], values)
    return minimum, maximum


def _sparse_sums(matrix: Matrix) -> ColumnSums:
    rows, width = matrix.shape
    zeros = rows - np.bincount(matrix.indices, minlength=width)
    present = ~np.isnan(matrix.data)
    columns, values = matrix.indices[present], matrix.data[present]
    count = (zeros + np.bincount(columns, minlength=width)).astype(np.float64)
    mean = np.bincount(columns, values, width) / np.maximum(count, 1)
    squares = np.bincount(columns, (values - mean[columns]) ** 2, width) + zeros * mean**2
    return ColumnSums(count, mean, squares)
