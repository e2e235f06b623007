"""How far a model's terms single each row out: its leverage, as in R's hatvalues.

With a leverage of 1, some combination of the features is 0 in all rows but one. The same
combination of the sums is then that row's label, however the formula spells it.

A leverage is the row's squared length once the design's columns are orthonormal. The basis that
makes them so comes from Gram matrices, which add up over sites.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from anylag.common.arrays import Matrix, Vector
from anylag.shards.features.events import is_ever_at_risk, strata_of
from anylag.shards.features.shard import Shard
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
    """For a model in which each stratum's baseline takes the place of the intercept."""
    people: Array | None = None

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
        of_people = list(self._leverages_of_people(lengths, basis))
        if self.strata is not None:
            # Centring on a stratum's mean leaves a row at most this. One alone there adds nothing.
            most = 1 - self.weights / self._stratum_weights[self.strata]
            lengths = np.divide(lengths, most, out=np.zeros(len(most)), where=most > 1e-9)
        return np.append(lengths, of_people)

    def _leverages_of_people(self, lengths: Vector, basis: Vector) -> Iterator[float]:
        """The most that one person's rows hold of any direction. Their lengths' sum bounds it."""
        if self.people is not None:
            for person in np.flatnonzero(np.bincount(self.people, lengths) > MAX_LEVERAGE[1]):
                rows = self._rows(np.flatnonzero(self.people == person), basis)
                smaller = rows.T @ rows if len(rows) > basis.shape[1] else rows @ rows.T
                yield float(np.linalg.eigvalsh(smaller)[-1])

    def _slabs(self, basis: Vector | None) -> Iterator[Matrix]:
        return (self._rows(span, basis) for span in self._spans)

    def _rows(self, span: slice | Array, basis: Vector | None) -> Matrix:
        rows = self._features(span)
        if self.strata is not None:
            means = self._stratum_means[self.strata[span]]
            rows = rows - (means.toarray() if is_sparse(means) else means)
        rows = rows * np.sqrt(self.weights[span])[:, None]
        rows = rows.tocsr() if is_sparse(rows) else rows
        return rows if basis is None else rows @ basis

    def _features(self, span: slice | Array) -> Matrix:
        rows = self.matrix[span].astype(np.float64) * self.unit
        ones = np.ones((rows.shape[0], 1))
        if not is_sparse(rows):
            return np.hstack([rows - self.centre, ones])
        from scipy.sparse import csr_array, hstack

        shift = csr_array(ones) @ csr_array(self.centre[None])
        return hstack([rows - shift, csr_array(ones)], format="csr")

    @cached_property
    def _stratum_means(self) -> Matrix:
        """Exact where a feature is constant, lest its rounding count as a direction."""
        from scipy.sparse import csc_array

        strata = self.strata
        assert strata is not None
        firsts = self._features(np.unique(strata, return_index=True)[1])
        shares = self.weights / self._stratum_weights[strata]
        average = csc_array((shares, (strata, np.arange(len(strata)))))
        shifts = (average[:, at] @ (self._features(at) - firsts[strata[at]]) for at in self._spans)
        return firsts + sum(shifts)

    @property
    def _spans(self) -> list[slice]:
        step = max(1, _SLAB_CELLS // (len(self.centre) + 1))
        return [slice(start, start + step) for start in range(0, len(self.weights), step)]

    @cached_property
    def _stratum_weights(self) -> Vector:
        assert self.strata is not None
        return np.maximum(np.bincount(self.strata, self.weights), np.finfo(float).tiny)


def weight_powers(*, weighted: bool) -> list[int]:
    return list(MAX_LEVERAGE) if weighted else [1]


def design_of(
    shard: Shard, matrix: Matrix, unit: float | Vector, centre: Vector, power: int, total: float = 0
) -> WeightedDesign:
    """Weights are shares of the `total`, or else of the shard's own."""
    weights, strata = shard.annotations.weights, None
    weights = np.ones(shard.rows) if weights is None else weights
    weights = (weights / (total or weights.sum())) ** power
    if shard.annotations.events is not None:
        strata = np.unique(strata_of(shard).codes, return_inverse=True)[1]
        weights = weights * is_ever_at_risk(shard)  # the others could only hide a row
    return WeightedDesign(matrix, unit, centre, weights, strata, shard.annotations.people)


def first_basis(gram: Vector) -> tuple[Vector, bool]:
    """A basis in which the design is about orthonormal, and whether it needs `refining`.

    One Gram matrix has half the digits of its design. So where columns nearly repeat each other,
    as x and x + 1e-9·indicator do, a second one is taken in this basis.
    """
    varies = gram.diagonal() > 0
    scaling = np.eye(len(gram))[:, varies] / np.sqrt(gram.diagonal()[varies])
    values, vectors = np.linalg.eigh(scaling.T @ gram @ scaling)
    largest = values.max(initial=0.0)
    basis = scaling @ vectors / np.sqrt(np.maximum(values, _BLURRED * largest))
    return basis, not (values >= _WELL_CONDITIONED * largest).all()


def refining(basis: Vector, gram: Vector) -> Vector:
    values, vectors = np.linalg.eigh(gram)
    real = values > _SPANNED**2 / _BLURRED
    return np.asarray(basis @ vectors[:, real] / np.sqrt(values[real]))


def own_leverages(design: WeightedDesign) -> Vector:
    """Among one site's rows. Those among all sites' rows are never larger."""
    basis, is_rough = first_basis(design.gram(None))
    return design.leverages(refining(basis, design.gram(basis)) if is_rough else basis)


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
