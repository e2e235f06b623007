"""The design matrix: stored rows, seen as scaled features with a column of ones.

Scaling is applied to the coefficients instead of the rows, so that rows keep their narrow
storage type and sparse rows stay sparse.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from anylag.common.arrays import Matrix, Vector
from anylag.optim.gram import moments
from anylag.optim.losses import Logistic, Loss

_BLOCK_ENTRIES = 1 << 17  # as float64, a block stays in the second-level cache
_KERNEL_ENTRIES = 1 << 18  # below this, importing numba costs more than it saves
_TINY_ENTRIES = 1 << 15  # below this, calls cost more than numbers, so features are written out


@dataclass(frozen=True)
class Scaling:
    """feature = (stored value − shift)·gain. Only a model with an intercept can have a shift."""

    gain: Vector
    shift: Vector
    intercept: bool

    @property
    def size(self) -> int:
        """The coefficients of one output. The intercept is the last."""
        return len(self.gain) + self.intercept

    def unscale(self, x: Vector) -> tuple[Vector, Vector]:
        """The weights and the bias of each output, for the stored values."""
        table = x.reshape(-1, self.size)
        weights = table[:, : len(self.gain)] * self.gain
        if not self.intercept:
            return weights, np.zeros(len(table))
        return weights, table[:, -1] - weights @ self.shift

    def gradient(self, by_weights: Vector, by_bias: Vector) -> Vector:
        """The chain rule back through `unscale`."""
        if not self.intercept:
            return (by_weights * self.gain).ravel()
        table = np.empty((len(by_bias), self.size))
        table[:, :-1] = (by_weights - by_bias[:, None] * self.shift) * self.gain
        table[:, -1] = by_bias
        return table.ravel()


def _kernel_arguments(rows: Matrix) -> tuple[Any, Any] | None:
    if rows.size < _KERNEL_ENTRIES:
        return None
    from anylag.optim import kernels

    if isinstance(rows, np.ndarray):
        return kernels.dense_pass, rows
    return kernels.sparse_pass, (rows.indptr, rows.indices, rows.data)


def load_kernel(rows: Matrix) -> None:
    """Load the kernel for rows like these, so that forked agents inherit it."""
    if found := _kernel_arguments(rows):
        kernel, stored = found
        targets, weights = np.ones(rows.shape[0]), np.zeros(rows.shape[1])
        kernel(stored, targets, weights, 0.0, *Logistic().kernel, False)


class Design:
    def __init__(self, rows: Matrix, scaling: Scaling) -> None:
        self.scaling = scaling
        self.count: int = rows.shape[0]
        self.entries: int = rows.size
        self._kernel = _kernel_arguments(rows)
        self._dense = isinstance(rows, np.ndarray)
        self._rows = rows if self._kernel else rows.astype(np.float64, copy=False)
        # SciPy builds a new object for each transpose, which costs more than a small product.
        self._transposed = self._rows.T
        self._features: Vector | None = None
        if self.count * scaling.size <= _TINY_ENTRIES:
            scaled = ((rows if self._dense else rows.toarray()) - scaling.shift) * scaling.gain
            self._features = np.hstack([scaled, np.ones((self.count, int(scaling.intercept)))])

    def sweep(
        self, x: Vector, loss: Loss, targets: Vector, *, with_value: bool
    ) -> tuple[float, Vector]:
        """The summed loss (0 unless `with_value`) and its gradient, in one pass over the rows."""
        if (features := self._features) is not None:
            margins = features @ x.reshape(-1, features.shape[1]).T
            total = loss.total(margins, targets) if with_value else 0.0
            return total, (loss.slopes(margins, targets).T @ features).ravel()
        weights, bias = self.scaling.unscale(x)
        if self._kernel and loss.kernel:
            kernel, stored = self._kernel
            total, by_weights, by_bias = kernel(
                stored, targets, weights[0], bias[0], *loss.kernel, with_value
            )
            return total, self.scaling.gradient(by_weights[None], np.array([by_bias]))
        total, by_weights, by_bias = 0.0, np.zeros(weights.shape), np.zeros(len(bias))
        for span, block in self._blocks():
            margins = block @ weights.T + bias
            slopes = loss.slopes(margins, targets[span])
            by_weights += slopes.T @ block if self._dense else (self._transposed @ slopes).T
            by_bias += slopes.sum(axis=0)
            if with_value:
                total += loss.total(margins, targets[span])
        return total, self.scaling.gradient(by_weights, by_bias)

    def margins(self, x: Vector) -> Vector:
        weights, bias = self.scaling.unscale(x)
        return np.concatenate([block @ weights.T + bias for _, block in self._blocks()])

    def gram_times(self, v: Vector, row_weights: Vector | None) -> Vector:
        """Aᵀ·diag(row_weights)·A·v, without forming the matrix."""
        weights, bias = self.scaling.unscale(v)
        by_weights, by_bias = np.zeros_like(weights), np.zeros(1)
        for span, block in self._blocks():
            margins = block @ weights[0] + bias
            if row_weights is not None:
                margins *= row_weights[span]
            by_weights += block.T @ margins
            by_bias += margins.sum()
        return self.scaling.gradient(by_weights, by_bias)

    def gram(self, row_weights: Vector | None) -> Vector:
        """Aᵀ·diag(row_weights)·A, for weights that are not negative."""
        gain = self.scaling.gain
        square, sums = moments(self._rows, row_weights, self.scaling.shift)
        mass = self.count if row_weights is None else row_weights.sum()
        square *= gain
        square *= gain[:, None]
        if not self.scaling.intercept:
            return square
        edge = sums * gain
        return np.block([[square, edge[:, None]], [edge, mass]])

    def gram_diagonal(self, row_weights: Vector | None) -> Vector:
        gain, shift = self.scaling.gain, self.scaling.shift
        weights = np.ones(self.count) if row_weights is None else row_weights
        if self._dense:
            squares = sum(weights[span] @ (block - shift) ** 2 for span, block in self._blocks())
        else:
            squares = self._rows.astype(np.float64).power(2).T @ weights
            squares += shift * (weights.sum() * shift - 2 * (self._transposed @ weights))
        diagonal: Vector = np.maximum(squares, 0.0) * gain**2
        return np.append(diagonal, weights.sum()) if self.scaling.intercept else diagonal

    def _blocks(self) -> Iterable[tuple[slice, Matrix]]:
        if not (self._dense and self._kernel):
            return [(slice(None), self._rows)]
        length = max(1, _BLOCK_ENTRIES // len(self.scaling.gain))
        spans = (slice(start, start + length) for start in range(0, self.count, length))
        return ((span, self._rows[span].astype(np.float64, copy=False)) for span in spans)
