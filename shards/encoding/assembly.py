"""Laying numbers and indicators out as the agreed features."""

from collections.abc import Mapping

import numpy as np

from anylag.common.arrays import Matrix, Vector
from anylag.shards.columns import TextColumn
from anylag.shards.encoding.entries import indicators, lay_out
from anylag.shards.encoding.expansion import expand
from anylag.shards.features.space import FeatureSpace
from anylag.shards.narrowing import Array, csr, is_sparse, narrowed, take_columns


def assemble(
    numbers: Matrix,
    slots: Array,
    texts: Mapping[str, TextColumn],
    space: FeatureSpace,
    *,
    fill: bool,
    site: str | None = None,
) -> Matrix:
    """The feature matrix. Column j of `numbers` is the space's numeric column slots[j]."""
    if fill and space.fill_values is not None:
        numbers = _filled(numbers, np.array(space.fill_values)[slots])
    numbers = narrowed(numbers)
    if space.formula:
        names = space.numeric_names()
        columns = (numbers.toarray() if is_sparse(numbers) else numbers).T
        by_name = {names[slot]: own for slot, own in zip(slots.tolist(), columns, strict=True)}
        return expand(space.formula, numbers.shape[0], by_name, texts, site)
    numeric, offsets = space.offsets()
    targets = numeric[slots]
    if is_sparse(numbers) and not texts:
        return _moved(numbers, targets, space.width)
    if is_sparse(numbers):
        numbers = numbers.toarray()
    if not texts and len(targets) == space.width:
        return take_columns(numbers, np.argsort(targets))

    entries = list(zip(targets.tolist(), numbers.T, strict=True))
    for name, column in texts.items():
        entries.append(indicators(column, space.categories[name], offsets[name]))
    return lay_out(entries, len(numbers), space.width)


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
