"""The weighted second moments of stored rows, less a shift: Σ w·(a − s)(a − s)ᵀ and Σ w·(a − s)."""

import numpy as np
from scipy.linalg import blas

from anylag.common.arrays import Matrix, Vector

_SPARSE_DENSITY = 0.03
_BLOCK_ENTRIES = 1 << 16
# Whole numbers below 2²⁴ are exact in float32, so bytes multiply there, at twice the speed.
_EXACT = 2**24
_BLOCK_ROWS = 256


def moments(rows: Matrix, weights: Vector | None, shift: Vector) -> tuple[Vector, Vector]:
    """Weights are not negative; None weighs every row 1."""
    count, width = rows.shape
    if isinstance(rows, np.ndarray) or rows.nnz > _SPARSE_DENSITY * count * width:
        return _by_blocks(rows, weights, shift)
    weights = np.ones(count) if weights is None else weights
    stored_sums = rows.T @ weights
    sums = stored_sums - weights.sum() * shift
    square = (rows.T @ rows.astype(np.float64).multiply(weights[:, None])).toarray()
    return square - np.outer(shift, sums) - np.outer(stored_sums, shift), sums


def _by_blocks(rows: Matrix, weights: Vector | None, shift: Vector) -> tuple[Vector, Vector]:
    (count, width), dense, shifted = rows.shape, isinstance(rows, np.ndarray), shift.any()
    used = np.arange(width)
    if dense and not shifted and width > _BLOCK_ROWS:
        used = np.flatnonzero(rows.any(axis=0))  # images have blank borders
    single = rows.dtype == np.uint8 and weights is None and not shifted and width > _BLOCK_ROWS
    length = _BLOCK_ROWS if single else max(_BLOCK_ROWS, _BLOCK_ENTRIES // width)
    upper, sums = np.zeros((len(used), len(used)), order="F"), np.zeros(width)
    partial = np.zeros(upper.shape if single else (1, 1), np.float32, order="F")
    for start in range(0, count if len(used) else 0, length):
        block = rows[start : start + length] if dense else rows[start : start + length].toarray()
        block = block if len(used) == width else block.take(used, axis=1)
        block = block.astype(np.float32 if single else np.float64)
        if shifted:
            block -= shift  # centring after the products would cancel their digits
        roots = np.ones(len(block), block.dtype)
        if weights is not None:
            roots = np.sqrt(weights[start : start + length])
            block *= roots[:, None]
        sums[used] += roots @ block
        if single:
            # No partial sum exceeds the diagonal, so products stay exact until that is full.
            if (partial.diagonal() + np.einsum("ij,ij->j", block, block)).max() >= _EXACT:
                upper += partial
                partial[:] = 0
            partial = blas.ssyrk(1.0, block.T, beta=1.0, c=partial, overwrite_c=True)
        else:
            upper = blas.dsyrk(1.0, block.T, beta=1.0, c=upper, overwrite_c=True)
    upper += partial
    whole = np.add(upper, upper.T, order="C")
    np.fill_diagonal(whole, upper.diagonal())
    if len(used) == width:
        return whole, sums
    square = np.zeros((width, width))
    square[np.ix_(used, used)] = whole
    return square, sums
