"""Laying numbers and indicators out as the agreed features."""

from collections.abc import Mapping

import numpy as np

from anylag.common.arrays import Matrix, Vector
from anylag.shards.columns import TextColumn
from anylag.shards.features.space import FeatureSpace
from anylag.shards.narrowing import Array, csr, is_sparse, narrowed, take_columns

# Indicators stay dense up to this width, or up to this many features for each column.
_DENSE_WIDTH = 32
_DENSE_EXPANSION = 4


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
