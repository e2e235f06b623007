"""Keeping numbers in the narrowest type that loses nothing, without large temporary copies."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from anylag.common.arrays import STORAGE_TYPES, Matrix, slabs

Array: TypeAlias = NDArray[Any]


def is_sparse(matrix: Matrix) -> bool:
    return not isinstance(matrix, np.ndarray)


def narrowest_type(array: Array) -> np.dtype[Any]:
    for candidate in STORAGE_TYPES[:-1]:
        if np.can_cast(array.dtype, candidate) or all(
            _survives(array[rows], candidate) for rows in slabs(array)
        ):
            return np.dtype(candidate)
    return np.dtype(np.float64)


def _survives(values: Array, dtype: type) -> bool:
    with np.errstate(invalid="ignore", over="ignore"):
        same = values.astype(dtype) == values
    return bool(same.all() or (dtype is np.float32 and (same | np.isnan(values)).all()))


def narrowed(matrix: Matrix) -> Matrix:
    """The same values in their narrowest storage type; the same memory if they are in it."""
    if is_sparse(matrix):
        return csr(narrowed(matrix.data), matrix.indices, matrix.indptr, matrix.shape[1])
    return np.ascontiguousarray(matrix, dtype=narrowest_type(matrix))


def csr(values: Array, indices: Array, starts: Array, width: int) -> Matrix:
    from scipy.sparse import csr_array

    index_type = np.int32 if len(values) < 2**31 else np.int64
    return csr_array(
        (values, indices.astype(index_type, copy=False), starts.astype(index_type, copy=False)),
        shape=(len(starts) - 1, width),
    )


def take_columns(matrix: Matrix, columns: Array) -> Matrix:
    if np.array_equal(columns, np.arange(matrix.shape[1])):
        return matrix
    return matrix[:, columns].sorted_indices() if is_sparse(matrix) else matrix.take(columns, 1)


def non_finite_cells(matrix: Matrix) -> Iterator[tuple[Array, Array, Array]]:
    """The rows, columns and values of NaNs and infinities, in batches and in reading order."""
    if matrix.dtype.kind != "f":
        return
    values = matrix.data if is_sparse(matrix) else matrix
    for part in slabs(values):
        finite = np.isfinite(values[part])
        if finite.all():
            continue
        found = np.nonzero(~finite)
        at = found[0] + part.start
        if is_sparse(matrix):
            yield np.searchsorted(matrix.indptr, at, "right") - 1, matrix.indices[at], values[at]
        else:
            yield at, found[1], values[part][found]


class GrowingArray:
    """Rows that arrive in batches. It grows in place, where joining them would double the peak."""

    def __init__(self, dtype: type = np.uint8, row_shape: tuple[int, ...] = ()) -> None:
        self._array: Array = np.empty((0, *row_shape), dtype)
        self._rows = 0

    def append(self, batch: Array) -> None:
        dtype = np.promote_types(self._array.dtype, batch.dtype)
        if dtype != self._array.dtype:
            self._array = self._array[: self._rows].astype(dtype)
        end = self._rows + len(batch)
        if end > len(self._array):
            self._resize(end + end // 8)
        self._array[self._rows : end] = batch
        self._rows = end

    def finish(self) -> Array:
        self._resize(self._rows)
        return self._array

    def _resize(self, rows: int) -> None:
        self._array.resize((rows, *self._array.shape[1:]), refcheck=False)


def dense_column(matrix: Matrix, at: int) -> Array:
    cells = matrix[:, [at]]
    return np.ravel(cells.toarray() if is_sparse(cells) else cells)
