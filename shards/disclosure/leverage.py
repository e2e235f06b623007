"""How far a model's terms single each row out: its leverage, as in R's hatvalues.

With a leverage of 1, some combination of the features is 0 in all rows but one. The same
combination of the sums is then that row's label, however the formula spells it.

A leverage is the row's squared length once the design's columns are orthonormal. The basis that
makes them so comes from Gram matrices, which add up over sites.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from anylag.common.arrays import Matrix, Vector
from anylag.shards.narrowing import Array, is_sparse, take_columns

MAX_LEVERAGE = {1: 0.9, 2: 0.99}
"""By the power of the weights. The fit has them once, but a row's share of Σ w·a·y goes by w²."""
MAX_JUDGED = 2048
"""Of a wider design, only so many features are judged together."""

_WELL_CONDITIONED = 1e-8  # of the largest eigenvalue
_BLURRED = 1e-13  # below this share of it, a Gram matrix shows only its own rounding
_SPANNED = 1e-13  # a direction that is this short beside the longest is rounding of the cells
_SLAB_CELLS = 1 << 20


@dataclass(frozen=True, eq=False)
class WeightedDesign:
    """One site's rows. The features are `matrix · unit − centre`, and then a column of ones."""

    matrix: Matrix
    unit: float | Vector
    centre: Vector
    weights: Vector
    strata: Array | None = None
    """For Cox's model, in which each stratum's baseline takes the place of the intercept."""

    def gram(self, basis: Vector | None) -> Vector:
        """Of the weighted features, or of their combinations in the columns of `basis`."""
        size = len(self.centre) + 1 if basis is None else basis.shape[1]
        total = np.zeros((size, size))
        for rows in self._slabs(basis):
            product = rows.T @ rows
            total += product.toarray() if is_sparse(product) else product
        return total

    def leverages(self, basis: Vector) -> Vector:
        lengths = np.concatenate([np.square(rows).sum(axis=1) for rows in self._slabs(basis)])
        if self.strata is None:
            return lengths
        # Centring on a stratum's mean leaves a row at most this. A row alone there adds nothing.
        most = 1 - self.weights / self._stratum_weights[self.strata]
        return np.asarray(np.divide(lengths, most, out=np.zeros(len(most)), where=most > 1e-9))

    def _slabs(self, basis: Vector | None) -> Iterator[Matrix]:
        step, means = max(1, _SLAB_CELLS // (len(self.centre) + 1)), self._stratum_means
        for start in range(0, len(self.weights), step):
            span = slice(start, start + step)
            rows = self._features(span)
            if means is not None and self.strata is not None:
                rows = rows - means[self.strata[span]]
            rows = rows * np.sqrt(self.weights[span])[:, None]
            rows = rows.tocsr() if is_sparse(rows) else rows
            yield rows if basis is None else rows @ basis

    def _features(self, span: slice) -> Matrix:
        rows = self.matrix[span].astype(np.float64) * self.unit
        ones = np.ones((rows.shape[0], 1))
        if not is_sparse(rows):
            return np.hstack([rows - self.centre, ones])
        from scipy.sparse import csr_array, hstack

        shift = csr_array(ones) @ csr_array(self.centre[None])
        return hstack([rows - shift, csr_array(ones)], format="csr")

    @cached_property
    def _stratum_means(self) -> Vector | None:
        """Exact where a feature is constant, lest its rounding count as a direction."""
        if self.strata is None:
            return None
        rows = self._features(slice(None))
        rows = rows.toarray() if is_sparse(rows) else rows
        firsts = rows[np.unique(self.strata, return_index=True)[1]]
        shifts = np.zeros(firsts.shape)
        np.add.at(shifts, self.strata, (rows - firsts[self.strata]) * self.weights[:, None])
        return np.asarray(firsts + shifts / self._stratum_weights[:, None])

    @cached_property
    def _stratum_weights(self) -> Vector:
        assert self.strata is not None
        return np.maximum(np.bincount(self.strata, self.weights), np.finfo(float).tiny)


def weight_powers(*, weighted: bool) -> list[int]:
    return list(MAX_LEVERAGE) if weighted else [1]


def orthonormal_basis() -> Generator[Vector | None, Vector, Vector]:
    """Yields a basis, or None for the features themselves, and is sent the Gram matrix in it.

    One Gram matrix has half the digits of its design. So where columns nearly repeat each other,
    as x and x + 1e-9·indicator do, a second one is taken in the basis that the first gave.
    """
    gram = yield None
    varies = gram.diagonal() > 0
    scaling = np.eye(len(gram))[:, varies] / np.sqrt(gram.diagonal()[varies])
    values, vectors = np.linalg.eigh(scaling.T @ gram @ scaling)
    largest = values.max(initial=0.0)
    basis = scaling @ vectors / np.sqrt(np.maximum(values, _BLURRED * largest))
    if (values >= _WELL_CONDITIONED * largest).all():
        return np.asarray(basis)
    values, vectors = np.linalg.eigh((yield basis))
    real = values > _SPANNED**2 / _BLURRED
    return np.asarray(basis @ vectors[:, real] / np.sqrt(values[real]))


def own_leverages(design: WeightedDesign) -> Vector:
    """Among one site's rows. Those among all sites' rows are never larger."""
    steps = orthonormal_basis()
    basis = next(steps)
    try:
        while True:
            basis = steps.send(design.gram(basis))
    except StopIteration as finished:
        return design.leverages(finished.value)


def judged_features(sizes: Vector) -> Array:
    """The places of all, or of those with the largest `sizes`."""
    return np.sort(np.argsort(-sizes, kind="stable")[:MAX_JUDGED])


def standardised(matrix: Matrix) -> tuple[Matrix, Vector, Vector]:
    """The judged features, a unit that keeps their squares in range, and a centre.

    Units are powers of two, and the centre is a row, so a constant feature becomes exactly 0.
    """
    rows, width = matrix.shape
    if is_sparse(matrix):
        held, largest = np.bincount(matrix.indices, minlength=width), np.zeros(width)
        np.maximum.at(largest, matrix.indices, np.abs(matrix.data, dtype=np.float64))
        centre = np.where(2 * held > rows, matrix[[0]].toarray()[0], 0.0)
    else:
        held, centre = np.count_nonzero(matrix, axis=0), matrix[0]
        largest = np.abs([matrix.min(axis=0), matrix.max(axis=0)], dtype=np.float64).max(axis=0)
    judged = judged_features(held.astype(np.float64))
    unit = np.ldexp(1.0, np.minimum(-np.frexp(largest[judged])[1], 1023))
    return take_columns(matrix, judged), unit, centre[judged] * unit
