"""Weighted second moments of a design's features: AᵀWA, its diagonal, and its square root.

`columns` are rising positions among one output's coefficients. With an intercept, they end in it.
Weights are not negative.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import blas

from anylag.common.arrays import Indices, Single, Vector
from anylag.models.linear.design import Design
from anylag.optim.blocks import stack_factor
from anylag.optim.metric import mirrored

_BLOCK_ENTRIES = 1 << 16
_BLOCK_ROWS = 256
_NARROW = 32  # up to this many columns, a kernel beats BLAS
# Above these shares of stored cells, BLAS on dense blocks wins: against a kernel, and SciPy.
_KERNEL_DENSITY, _SCIPY_DENSITY = 0.15, 0.03
# Whole numbers below 2²⁴ are exact in float32, so bytes multiply there, at twice the speed.
_EXACT = 2**24
_SCALE_ROWS = 1024  # enough to tell the columns' scales; a column unseen in them counts as rare
_UNSEEN_SQUARE = 1e-60
_MOST_LEVERAGE = 100.0  # times the mean


class Gram:
    def __init__(self, design: Design, ridge: float = 0.0) -> None:
        """Columns whose mean square is far below `ridge` do not count when rows are drawn."""
        self._design, self._scaling, self._ridge = design, design.scaling, ridge
        self.all_columns = range(design.scaling.size)

    def matrix(self, weights: Vector | None) -> Vector:
        """Whole and symmetric. None weighs every row 1."""
        return mirrored(self.upper(weights, np.array(self.all_columns)))

    def upper(
        self, weights: Vector | None, columns: Indices, share: float = 1.0, dtype: type = np.float64
    ) -> Any:
        """The upper triangle, with zeros below. A `share` of the rows gives an estimate of it."""
        design = self._design
        if weights is None and share == 1 and self._holds_bytes:
            return self._of_bytes(columns)
        weights = np.ones(design.count) if weights is None else weights
        if design.compiled and design.dense and share == 1 and len(columns) <= _NARROW:
            return self._narrow(weights, columns).astype(dtype)
        picked, weights = self._draw(weights, share)
        density = _KERNEL_DENSITY if design.compiled else _SCIPY_DENSITY
        if not design.dense and design.entries < density * design.count * len(self._scaling.gain):
            return self._scattered(picked, weights, columns, dtype)
        used = self._used(columns)
        upper: Any = np.zeros((used.sum(), used.sum()), dtype, order="F")
        syrk = blas.get_blas_funcs("syrk", dtype=dtype)
        for _, block in self._blocks(picked, np.sqrt(weights), columns[used], dtype):
            upper = syrk(1.0, block.T, beta=1.0, c=upper, overwrite_c=True)
        return _spread(upper, used)

    def factor(self, roots: Callable[[slice], Vector], outputs: int, columns: Indices) -> Vector:
        """A triangle R with RᵀR = Σ (root·rootᵀ) ⊗ (row·rowᵀ), over the `roots` of each row.

        It comes from the rows by QR, which keeps the digits that squaring them loses.
        """
        count, size = self._design.count, outputs * len(columns)
        triangle = np.zeros((size, size), order="F")
        for span, block in self._blocks(np.arange(count), np.ones(count), columns, np.float64):
            for vectors in roots(span).transpose(1, 0, 2):
                rows = (vectors[:, :, None] * block[:, None, :]).reshape(len(block), size)
                triangle = stack_factor(triangle, rows)
        return triangle

    def diagonal(self, weights: Vector | None) -> Vector:
        design, shift = self._design, self._scaling.shift
        weights = np.ones(design.count) if weights is None else np.ascontiguousarray(weights)
        if not design.dense:
            squares = self._squared().T @ weights
            if shift.any():
                squares += shift * (weights.sum() * shift - 2 * (design.rows.T @ weights))
                np.maximum(squares, 0.0, out=squares)
        elif design.compiled:
            from anylag.models.kernels.gram import column_squares

            squares = column_squares(design.rows, weights, shift)
        else:
            squares = weights @ (design.rows - shift) ** 2
        squares *= self._scaling.gain
        squares *= self._scaling.gain
        diagonal: Vector = np.append(squares, weights.sum()) if self._scaling.intercept else squares
        return diagonal

    def times(self, v: Vector, weights: Vector | None) -> Vector:
        margins = self._design.margins(v)
        return self._design.transposed_times(
            margins if weights is None else margins * weights[:, None]
        )

    def _squared(self) -> Any:
        rows = self._design.rows
        squares = np.square(rows.data, dtype=np.float64)
        return type(rows)((squares, rows.indices, rows.indptr), rows.shape)

    def _draw(self, weights: Vector, share: float) -> tuple[Indices, Vector]:
        if share < 1 and self._design.compiled:
            from anylag.models.kernels.gram import draw_rows

            return draw_rows(np.ascontiguousarray(weights), self._leverage, share)
        picked = np.flatnonzero(weights)
        return picked, weights[picked]

    @cached_property
    def _leverage(self) -> Single:
        """Each row's squared length, with columns at one scale, so that a rare column is drawn."""
        from anylag.models.kernels.gram import column_squares, row_leverage

        design, gain, shift = self._design, self._scaling.gain, self._scaling.shift
        if design.dense:
            few = np.ascontiguousarray(design.rows[:: design.count // _SCALE_ROWS + 1])
            squares = column_squares(few, np.full(len(few), 1 / len(few)), shift) * gain * gain
        else:
            squares = self.diagonal(None)[: len(gain)] / design.count
        scales = gain / np.sqrt(squares + self._ridge + _UNSEEN_SQUARE)
        most = _MOST_LEVERAGE * (1 + float(np.sum(squares * (scales / gain) ** 2)))
        if design.dense:
            return row_leverage(design.rows, scales, shift, most)
        return np.asarray(np.minimum(self._squared() @ scales**2 + 1, most), np.float32)

    @cached_property
    def _blank(self) -> np.ndarray:
        """Features that are zero in every row, as at the borders of images."""
        blank = np.zeros(self._scaling.size, dtype=bool)
        if self._design.dense and (width := len(self._scaling.gain)) > _BLOCK_ROWS:
            rows = self._design.rows
            blank[:width] = (rows.max(axis=0) == 0) & (self._scaling.shift == 0)
            if rows.dtype.kind != "u":
                blank[:width] &= rows.min(axis=0) == 0
        return blank

    def _used(self, columns: Indices) -> np.ndarray:
        used = ~self._blank[columns]
        used[-1] = True  # BLAS takes no empty matrix
        return used

    @property
    def _holds_bytes(self) -> bool:
        rows = self._design.rows
        wide = self._design.dense and rows.shape[1] > _BLOCK_ROWS
        return bool(wide and rows.dtype == np.uint8 and not self._scaling.shift.any())

    def _blocks(
        self, picked: Indices, roots: Vector, columns: Indices, dtype: type, *, scaled: bool = True
    ) -> Iterator[tuple[slice, Any]]:
        """Runs of root × features, dense. They are centred first, or products would lose digits."""
        design, stored = self._design, columns[: len(columns) - self._scaling.intercept]
        shift = self._scaling.shift[stored]
        gain = self._scaling.gain[stored] if scaled else np.ones(len(stored))
        length = max(_BLOCK_ROWS, _BLOCK_ENTRIES // len(columns))
        buffer: Any = np.empty((min(length, len(picked)), len(columns)), dtype)
        for start in range(0, len(picked), length):
            span = slice(start, start + length)
            block = buffer[: len(picked[span])]
            if design.dense and design.compiled:
                from anylag.models.kernels.gram import gather

                gather(design.rows, picked[span], roots[span], stored, shift, gain, block)
            else:
                values = design.rows[span if len(picked) == design.count else picked[span]]
                values = values if len(stored) == values.shape[1] else values[:, stored]
                features = block[:, : len(stored)]
                values = values if design.dense else values.toarray()
                np.multiply(values - shift if shift.any() else values, gain, out=features)
                block[:, len(stored) :] = 1.0
                block *= roots[span, None]
            yield span, block

    def _narrow(self, weights: Vector, columns: Indices) -> Vector:
        from anylag.models.kernels.gram import narrow_gram

        rows, stored = self._design.rows, columns[: len(columns) - self._scaling.intercept]
        units = self._scaling.shift[stored], self._scaling.gain[stored]
        lower = narrow_gram(rows, np.ascontiguousarray(weights), stored, *units, len(columns))
        return np.tril(lower).T

    def _of_bytes(self, columns: Indices) -> Vector:
        used, count = self._used(columns), self._design.count
        upper = np.zeros((used.sum(), used.sum()), order="F")
        partial = np.zeros(upper.shape, np.float32, order="F")
        rows = np.arange(count), np.ones(count), columns[used]
        for _, block in self._blocks(*rows, np.float32, scaled=False):
            # No partial sum exceeds the diagonal, so products stay exact until that is full.
            if (partial.diagonal() + np.einsum("ij,ij->j", block, block)).max() >= _EXACT:
                upper += partial
                partial[:] = 0
            partial = blas.ssyrk(1.0, block.T, beta=1.0, c=partial, overwrite_c=True)
        upper += partial
        gain = np.append(self._scaling.gain, 1.0)[columns[used]]
        upper *= gain
        upper *= gain[:, None]
        return np.asarray(_spread(upper, used))

    def _scattered(self, picked: Indices, weights: Vector, columns: Indices, dtype: type) -> Any:
        design, stored = self._design, columns[: len(columns) - self._scaling.intercept]
        size = len(stored)
        lower: Any = np.zeros((size + 1, size + 1), dtype)
        if design.compiled:
            from anylag.models.kernels.gram import sparse_gram

            places = np.full(design.rows.shape[1], -1, np.int32)
            places[stored] = np.arange(size)
            sparse_gram(design.stored, picked, weights, places, lower)
        else:
            rows = design.rows[:, stored][picked]
            lower[:size, :size] = np.tril((rows.T @ rows.multiply(weights[:, None])).toarray())
            lower[size] = np.append(rows.T @ weights, weights.sum())
        if (shift := np.append(self._scaling.shift[stored], 0.0)).any():
            sums = lower[size].astype(np.float64)
            lower -= np.tril(np.outer(shift, sums - sums[-1] * shift) + np.outer(sums, shift))
        if ((gain := np.append(self._scaling.gain[stored], 1.0)) != 1).any():
            lower *= gain
            lower *= gain[:, None]
        return lower[: len(columns), : len(columns)].T


def _spread(upper: Any, used: np.ndarray) -> Any:
    if used.all():
        return upper
    # One axis at a time is several times quicker than np.ix_.
    tall = np.zeros((len(upper), len(used)), upper.dtype)
    tall[:, used] = upper.T
    square = np.zeros((len(used), len(used)), upper.dtype)
    square[used] = tall
    return square.T
