"""The design matrix: stored rows, seen as scaled features with a column of ones.

Scaling is applied to the coefficients instead of the rows, so that rows keep their narrow
storage type and sparse rows stay sparse.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Matrix, Vector
from anylag.models.linear.datafit import Datafit
from anylag.models.softmax import Softmax
from anylag.optim.scaling import Scaling

_BLOCK_ENTRIES = 1 << 17  # as float64, a block stays in the second-level cache
# Below these, importing numba costs more than it saves. SciPy is slow at sparse Gram matrices.
_KERNEL_ENTRIES, _SPARSE_KERNEL_ENTRIES = 1 << 18, 1 << 15
_LARGE = 32  # a problem so many times larger repays their compilation too, which takes ten seconds
_TINY_ENTRIES = 1 << 15  # below this, calls cost more than numbers, so features are written out
_KERNEL_COLUMN_ENTRIES = 8  # in sparser columns, the vectors take the time and not the rows
_SPECIMENS = 64
# Columns further than this from zero, in units of their spread, would lose digits in sums.
_FAR_DENSE, _FAR_SPARSE = 1e4, 4.0
# Each kind of rows, and whether for softmax. No simulation fills it, or the cache would sway one.
preloaded: set[tuple[str, bool]] = set()


@dataclass(slots=True)
class Pass:
    """Sums over the rows."""

    total: float
    gradient: Vector
    coupling: Vector | None = None
    """Aᵀ times the loss's leeway."""
    margins: Vector | None = None
    """With the offsets."""


def kind_of(rows: Matrix) -> str:
    return f"{type(rows).__name__}-{rows.dtype}"


def uses_kernels(rows: Matrix, shards: float = np.inf) -> bool:
    """For a problem of so many `shards` like these rows."""
    dense = isinstance(rows, np.ndarray)
    least = _KERNEL_ENTRIES if dense else _SPARSE_KERNEL_ENTRIES
    wide = not dense and rows.shape[1] > _KERNEL_ENTRIES
    repays = rows.size * shards >= _LARGE * least or (kind_of(rows), False) in preloaded
    return bool(repays and rows.size >= (_KERNEL_COLUMN_ENTRIES * rows.shape[1] if wide else least))


class Design:
    def __init__(self, rows: Matrix, scaling: Scaling, *, compiled: bool | None = None) -> None:
        """`compiled` says whether to use the kernels. By default the rows' size decides."""
        self.count: int = rows.shape[0]
        self.entries: int = rows.size
        self.dense = isinstance(rows, np.ndarray)
        self.compiled = uses_kernels(rows) if compiled is None else compiled
        if not (self.dense or rows.has_sorted_indices):  # the Gram kernel fills one triangle
            rows = rows.sorted_indices()
        self._stride = max(1, self.count // _SPECIMENS)
        rows, self.scaling = _brought_near_zero(rows, scaling, self._stride)
        self.rows = rows if self.compiled else rows.astype(np.float64, copy=False)
        self.stored = rows if self.dense else (rows.indptr, rows.indices, rows.data)
        """The rows as the kernels take them."""
        # SciPy builds a new object for each transpose, which costs more than a small product.
        self._transposed = self.rows.T
        self._specimens = self.rows[:: self._stride].astype(np.float64)
        self._specimen_sizes = abs(self._specimens)
        self._features: Vector | None = None
        if self.count * scaling.size <= _TINY_ENTRIES and not compiled:
            scaled = ((rows if self.dense else rows.toarray()) - self.scaling.shift) * scaling.gain
            self._features = np.hstack([scaled, np.ones((self.count, int(scaling.intercept)))])

    def sweep(
        self,
        x: Vector,
        fit: Datafit,
        *,
        with_value: bool = True,
        coupled: bool = False,
        with_margins: bool = False,
    ) -> Pass:
        """The summed loss (0 unless `with_value`) and its gradient, in one pass over the rows."""
        if (features := self._features) is not None:
            margins = fit.shifted(features @ x.reshape(-1, features.shape[1]).T)
            return Pass(
                fit.total(margins) if with_value else 0.0,
                (fit.slopes(margins).T @ features).ravel(),
                fit.leeway(margins) @ features if coupled else None,
                margins,
            )
        if self.compiled and (fit.loss.kernel or (fit.is_plain and type(fit.loss) is Softmax)):
            return self._fused(x, fit, with_value, coupled, with_margins)
        margins = fit.shifted(self.margins(x))
        return Pass(
            fit.total(margins) if with_value else 0.0,
            self.transposed_times(fit.slopes(margins)),
            self.transposed_times(fit.leeway(margins)[:, None]) if coupled else None,
            margins,
        )

    def margins(self, x: Vector) -> Vector:
        return self.stored_times(*self.scaling.unscale(x))

    def stored_times(self, weights: Vector, bias: Vector, *, absolute: bool = False) -> Vector:
        """With `absolute`, the size of the terms that each margin is the sum of."""
        if absolute:
            return np.concatenate([abs(b) @ abs(weights.T) + abs(bias) for _, b in self.blocks()])
        if self.compiled and self.dense and len(bias) == 1:
            from anylag.models.kernels.passes import dense_margins

            return dense_margins(self.rows, weights[0], bias[0])[:, None]
        return np.concatenate([block @ weights.T + bias for _, block in self.blocks()])

    def transposed_times(self, table: Vector) -> Vector:
        """Aᵀ times a column for each output."""
        if self.dense:
            by_weights = sum(table[span].T @ block for span, block in self.blocks())
        else:
            by_weights = (self._transposed @ table).T
        return self.scaling.gradient(np.asarray(by_weights), table.sum(axis=0))

    def specimens(self, x: Vector) -> tuple[slice, Vector, Vector, Vector]:
        """A few rows from all over the shard: which, their margins, and the size of their terms.

        The first sizes are those in a pass, and the second those with the stored values.
        """
        span, (weights, bias) = slice(None, None, self._stride), self.scaling.unscale(x)
        margins = self._specimens @ weights.T + bias
        sizes = self._specimen_sizes @ np.abs(weights, out=weights).T + abs(bias)
        if self._features is None:
            return span, margins, sizes, sizes
        terms = np.abs(self._features[span]) @ np.abs(x).reshape(len(bias), -1).T
        return span, margins, terms, sizes

    def blocks(self) -> Iterable[tuple[slice, Matrix]]:
        if not (self.dense and self.compiled):
            return [(slice(None), self.rows)]
        length = max(1, _BLOCK_ENTRIES // len(self.scaling.gain))
        spans = (slice(start, start + length) for start in range(0, self.count, length))
        return ((span, self.rows[span].astype(np.float64, copy=False)) for span in spans)

    def _fused(self, x: Vector, fit: Datafit, with_value: bool, coupled: bool, kept: bool) -> Pass:
        from anylag.models.kernels import passes, softmax

        (weights, bias), chain = self.scaling.unscale(x), self.scaling.gradient
        loss, targets = fit.loss, fit.targets
        margins, coupling = np.empty((loss.outputs, self.count * kept)), None
        if loss.kernel:
            total, sums = (passes.dense_pass if self.dense else passes.sparse_pass)(
                self.stored, fit.for_kernel, weights[0], bias[0], with_value, coupled, margins[0]
            )
            coupling, sums = chain(sums[1:, :-1], sums[1:, -1]) if coupled else None, sums[:1]
        else:
            total, sums = (softmax.dense_pass if self.dense else softmax.sparse_pass)(
                self.stored, targets, np.column_stack([weights, bias]), margins
            )
        return Pass(total, chain(sums[:, :-1], sums[:, -1]), coupling, margins.T if kept else None)


def _brought_near_zero(rows: Matrix, scaling: Scaling, stride: int) -> tuple[Matrix, Scaling]:
    """Subtract from each far column its least value. That is exact, but it copies the rows."""
    if not len(shifted := np.flatnonzero(scaling.shift)):
        return rows, scaling
    dense = isinstance(rows, np.ndarray)

    def far(values: Vector, columns: np.ndarray) -> np.ndarray:
        spread = np.abs(values - scaling.shift[columns]).max(axis=0)
        limit = _FAR_DENSE if dense else _FAR_SPARSE
        return np.asarray(np.abs(scaling.shift[columns]) > limit * spread)

    if dense:
        columns = shifted[far(rows[::stride, shifted], shifted)]
        values = rows[:, columns]
    else:
        stored = np.bincount(rows.indices, minlength=rows.shape[1])
        columns = shifted[stored[shifted] == rows.shape[0]]
        values = rows[:, columns].toarray()
    if not (chosen := far(values, columns)).any():
        return rows, scaling
    least = np.zeros(rows.shape[1], rows.dtype)
    least[columns[chosen]] = values.min(axis=0)[chosen]
    if dense:
        rows = rows - least
    else:
        rows = type(rows)((rows.data - least[rows.indices], rows.indices, rows.indptr), rows.shape)
    return rows, Scaling(scaling.gain, scaling.shift - least, scaling.intercept)
