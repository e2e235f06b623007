"""Laying a shard's columns out as the agreed features."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Matrix, Vector
from anylag.common.errors import InputError
from anylag.shards.cells import MISSING_CATEGORY
from anylag.shards.columns import TextColumn
from anylag.shards.features.shard import Shard
from anylag.shards.features.space import FeatureSpace
from anylag.shards.narrowing import Array, csr, is_sparse, narrowed, take_columns

# Indicators stay dense up to this width, or up to this many features for each column.
_DENSE_WIDTH = 32
_DENSE_EXPANSION = 4


@dataclass(frozen=True, eq=False)
class Encoded:
    """The features are matrix * unit. A label is an index into the classes, or a target."""

    matrix: Matrix
    unit: float
    labels: Vector


def encode(shard: Shard, space: FeatureSpace) -> Encoded:
    if not _has_columns_of(shard, space):
        raise _mismatch(shard, "columns")
    texts = dict(shard.texts)
    is_numeric = ~shard.layout.is_among(space.categories)
    own_numeric = ~shard.layout.is_among(texts)
    for name in space.categories.keys() - texts.keys():  # empty here, and text at other agents
        texts[name] = TextColumn(np.zeros(shard.rows, np.int32), (MISSING_CATEGORY,))
    if any(column.positions_in(space.categories[n]).min() < 0 for n, column in texts.items()):
        raise _mismatch(shard, "categories")

    numbers = take_columns(shard.numbers, np.flatnonzero(is_numeric[own_numeric]))
    rank_among_numeric = np.cumsum(~space.layout.is_among(space.categories)) - 1
    slots = rank_among_numeric[shard.layout.positions_in(space.layout)[is_numeric]]
    matrix = assemble(numbers, slots, texts, space, fill=shard.fill)

    if isinstance(shard.labels, TextColumn) != bool(space.classes):
        raise _mismatch(shard, "labels")
    if not isinstance(shard.labels, TextColumn):
        return Encoded(matrix, shard.unit, shard.labels)
    labels = shard.labels.positions_in(space.classes)
    if labels.min() < 0:
        raise _mismatch(shard, "classes")
    return Encoded(matrix, shard.unit, labels.astype(np.float64))


def _has_columns_of(shard: Shard, space: FeatureSpace) -> bool:
    ours, pooled = shard.layout, space.layout
    if not shard.texts.keys() <= space.categories.keys():
        return False
    if shard.fill != (space.fill_values is not None):
        return False
    if not shard.fill and len(shard.texts) != len(space.categories):
        return False
    if ours.open_ended and pooled.open_ended:
        inside = pooled.first <= ours.first and ours.last <= pooled.last
        return inside and ours.skipped == pooled.skipped
    if ours.names or pooled.names:
        return set(ours.feature_columns()) == set(pooled.feature_columns())
    return np.array_equal(ours.feature_numbers(), pooled.feature_numbers())


def _mismatch(shard: Shard, what: str) -> InputError:
    return InputError(
        f"The {what} of {shard.name} are not those that this run agreed on. "
        "Use the file that the run began with, or start a new run."
    )


def assemble(
    numbers: Matrix,
    slots: Array,
    texts: Mapping[str, TextColumn],
    space: FeatureSpace,
    *,
    fill: bool,
) -> Matrix:
    """The feature matrix. Column j of `numbers` is the space's numeric column slots[j]."""
    if fill and space.fill_values is not None:
        numbers = _filled(numbers, np.array(space.fill_values)[slots])
    numbers = narrowed(numbers)
    numeric, offsets = space.offsets()
    targets = numeric[slots]
    if is_sparse(numbers) and not texts:
        return _moved(numbers, targets, space.width)
    if is_sparse(numbers):
        numbers = numbers.toarray()
    if not texts and len(targets) == space.width:
        return take_columns(numbers, np.argsort(targets))

    indicators = []
    for name, column in texts.items():
        positions = column.positions_in(space.categories[name])
        indicators.append(np.where(positions < 0, -1, positions + offsets[name]))
    if space.width > max(_DENSE_WIDTH, _DENSE_EXPANSION * (len(targets) + len(texts))):
        return _sparse_with_indicators(numbers, targets, indicators, space.width)
    matrix = np.zeros((len(numbers), space.width), numbers.dtype)
    matrix[:, targets] = numbers
    for features in indicators:
        known = np.flatnonzero(features >= 0)
        matrix[known, features[known]] = 1
    return matrix


def _filled(numbers: Matrix, values: Vector) -> Matrix:
    if numbers.dtype.kind != "f":
        return numbers
    gaps = np.isnan(numbers.data if is_sparse(numbers) else numbers)
    if not gaps.any():
        return numbers
    if is_sparse(numbers):
        data = np.where(gaps, values[numbers.indices], numbers.data)
        return csr(data, numbers.indices, numbers.indptr, numbers.shape[1])
    return np.where(gaps, values, numbers)


def _moved(matrix: Matrix, targets: Array, width: int) -> Matrix:
    if np.array_equal(targets, np.arange(len(targets))):
        return csr(matrix.data, matrix.indices, matrix.indptr, width)
    moved = csr(matrix.data, targets.astype(np.int32)[matrix.indices], matrix.indptr, width)
    return moved if moved.has_sorted_indices else moved.sorted_indices()


def _sparse_with_indicators(
    numbers: Array, targets: Array, indicators: list[Array], width: int
) -> Matrix:
    shape = (len(numbers), len(targets) + len(indicators))
    values, features = np.empty(shape, numbers.dtype), np.empty(shape, np.int32)
    values[:, : len(targets)], features[:, : len(targets)] = numbers, targets
    for position, column in enumerate(indicators, len(targets)):
        values[:, position], features[:, position] = column >= 0, np.maximum(column, 0)
    matrix = csr(values.ravel(), features.ravel(), np.arange(shape[0] + 1) * shape[1], width)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix
