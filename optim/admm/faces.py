"""The optimum of a penalised quadratic program on one face of its feasible set."""

from collections.abc import Callable
from functools import cache, partial
from typing import cast

import numpy as np
from scipy import linalg, sparse
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dgetrf, dgetrs, dlaswp
from scipy.sparse.linalg import splu

from anylag.common.arrays import EPSILON, Indices, Matrix, Vector

DENSE_UP_TO = 220
"""The size of a linear system above which a sparse factor is quicker."""

_MOST_DENSE_ENTRIES = 1_000_000


class Stuck(Exception):
    """A quick method cannot vouch for an answer."""


class Equations:
    """A square system, factored once."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.magnitudes = matrix, abs(matrix)
        self.apply_inverse: Callable[[Vector], Vector]
        if isinstance(matrix, np.ndarray):
            factor, pivots, is_singular = dgetrf(matrix)
            if is_singular:
                raise Stuck
            self.apply_inverse = partial(_solve_factored, factor, pivots)
        else:
            try:
                self.apply_inverse = splu(matrix.tocsc()).solve
            except RuntimeError:
                raise Stuck from None

    def solve(self, right: Vector) -> Vector:
        """Refined, so that huge multipliers leave no rounding in small variables."""
        solution = self.apply_inverse(right)
        for _ in range(2):
            solution += self.apply_inverse(right - self.matrix.dot(solution))
        return solution

    def errors(self, solution: Vector, right: Vector) -> Vector:
        """Two generous samples, on a last axis, of how far rounding may have moved a solution."""
        rounding = 32 * EPSILON * self.magnitudes.dot(abs(solution))
        rounding += 4 * abs(right - self.matrix.dot(solution))
        samples = rounding.reshape(len(right), -1, 1) * _samples(len(right))
        return self.apply_inverse(samples.reshape(len(right), -1)).reshape(*right.shape, 2)


def _solve_factored(factor: Vector, pivots: Indices, right: Vector) -> Vector:
    if right.ndim == 1:
        return cast(Vector, dgetrs(factor, pivots, right)[0])
    # For several columns, OpenBLAS's dgetrs wakes its threads at any size. That takes milliseconds
    # on busy cores, and an agent inside a user's program cannot limit them.
    lower = dtrsm(1.0, factor, dlaswp(right, pivots), lower=1, diag=1)
    return cast(Vector, dtrsm(1.0, factor, lower))


@cache
def _samples(size: int) -> Vector:
    return np.random.default_rng(0).standard_normal((size, 1, 2))


def regular_face(
    normals: Matrix, required: int, hessian: Matrix, terms: int
) -> tuple[Indices, Indices]:
    """Rows of `normals` that are independent, and variables to pin so that the optimum is unique.

    The first `required` rows are preferred. The first `terms` variables are penalised, and so
    never pinned. A face that is too large to examine is taken to be regular.
    """
    count, size = normals.shape
    if (count + size) * size > _MOST_DENSE_ENTRIES:
        return np.arange(count), np.arange(0)
    normals = normals.toarray() if sparse.issparse(normals) else normals
    free, rows = np.eye(size), []
    for group in np.split(np.arange(count), [required]):
        chosen, free = _restrict(free, normals[group])
        rows.append(group[chosen])
    diagonal = hessian.diagonal()
    curved = np.flatnonzero(diagonal)
    _, free = _restrict(free, np.eye(terms, size))
    _, free = _restrict(free, sparse.diags_array(1 / diagonal[curved]) @ hessian[curved])
    pins, _ = _restrict(free, sparse.eye_array(size))
    return np.concatenate(rows), pins


def _restrict(basis: Vector, rows: Matrix) -> tuple[Indices, Vector]:
    """Rows that are independent within a subspace, and the part of it on which all rows are 0."""
    projected = (rows @ basis).T
    if not projected.size:
        return np.arange(0), basis
    rotation, triangle, order = linalg.qr(projected, pivoting=True, check_finite=False)
    rank = np.count_nonzero(abs(triangle.diagonal()) > 1e-11)
    return order[:rank].astype(np.intp), basis @ rotation[:, rank:]
