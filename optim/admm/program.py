"""A conic program as plain arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from anylag.common.arrays import Indices, Matrix, Vector

ROUNDING = 1e-14
"""Coefficients below this are taken to be zeros that rounding has spoilt."""


@dataclass(frozen=True)
class Cone:
    """Its entries are in Clarabel's order."""

    kind: Literal["second-order", "semidefinite", "exponential", "power"]
    size: int
    powers: tuple[float, ...] = ()


@dataclass(frozen=True)
class Affine:
    matrix: Matrix
    offset: Vector

    def __call__(self, x: Vector) -> Vector:
        return np.asarray(self.matrix @ x + self.offset)

    def in_units(self, units: Vector) -> "Affine":
        return Affine(sparse.csr_array(self.matrix @ sparse.diags_array(units)), self.offset)

    def rows(self, rows: Indices) -> "Affine":
        return Affine(self.matrix[rows], self.offset[rows])


@dataclass(frozen=True)
class Program:
    """Minimise x·hessian·x/2 + slope·x + constant, subject to the slack, bound − matrix·x.

    The slack's entries are first those that must be 0, then those that must be at least 0, then
    those of each cone. The matrices are CSR arrays.
    """

    hessian: Matrix
    slope: Vector
    constant: float
    matrix: Matrix
    bound: Vector
    equalities: int
    inequalities: int
    cones: tuple[Cone, ...]

    @property
    def linear_rows(self) -> int:
        return self.equalities + self.inequalities

    @cached_property
    def _quick_hessian(self) -> Matrix:
        return quickest(self.hessian) if self.hessian.nnz else None

    @cached_property
    def upper_hessian(self) -> Matrix:
        return sparse.triu(self.hessian, format="csc")

    def cost(self, x: Vector) -> float:
        cost = self.constant + float(self.slope.dot(x))
        if self._quick_hessian is None:
            return cost
        return cost + float(self._quick_hessian.dot(x).dot(x)) / 2

    def penalised(self, targets: Vector, weights: Vector) -> Self:
        """With Σ weights·(x − targets)²/2 on the first variables, less its constant."""
        diagonal, slope = np.zeros_like(self.slope), self.slope.copy()
        diagonal[: len(weights)] = weights
        slope[: len(weights)] -= weights * targets
        return replace(self, hessian=self.hessian + sparse.diags_array(diagonal), slope=slope)

    def pinned(self, columns: Indices, values: Vector) -> tuple[Self, Indices]:
        """The program in the other variables, and which those are.

        Constraints on the pinned variables alone are left out, since rounding may violate them.
        """
        x = np.zeros_like(self.slope)
        x[columns] = values
        free = np.setdiff1d(np.arange(len(x)), columns)
        matrix = self.matrix[:, free]
        is_needed = np.bincount(self._blocks, np.diff(matrix.indptr)) > 0
        rows = is_needed[self._blocks]
        return type(self)(
            self.hessian[free][:, free],
            (self.slope + self.hessian @ x)[free],
            self.cost(x),
            matrix[rows],
            (self.bound - self.matrix @ x)[rows],
            int(is_needed[: self.equalities].sum()),
            int(is_needed[self.equalities : self.linear_rows].sum()),
            tuple(self.cones[i] for i in np.flatnonzero(is_needed[self.linear_rows :])),
        ), free

    def with_linear_cost(self, slope: Vector) -> Self:
        return replace(
            self, hessian=sparse.csr_array(self.hessian.shape), slope=slope, constant=0.0
        )

    def with_inequalities(self, matrix: Matrix, bound: Vector) -> Self:
        at = self.linear_rows
        return replace(
            self,
            matrix=sparse.vstack([self.matrix[:at], matrix, self.matrix[at:]], format="csr"),
            bound=np.insert(self.bound, at, bound),
            inequalities=self.inequalities + len(bound),
        )

    def equilibrated(self) -> tuple[Self, Vector]:
        """The program in x ÷ units, and those units, which are powers of 2 and so add no rounding.

        They bring the coefficients nearest to 1, in the least squares of their logarithms
        (Curtis and Reid, 1972). So the result hardly depends on the units that the user chose.
        """
        entries, size = self.matrix.tocoo(), len(self.slope)
        bounded = np.flatnonzero(abs(self.bound) > ROUNDING)
        logs = np.log2(abs(np.append(entries.data, self.bound[bounded])))
        count = np.arange(len(logs))
        blocks = size + self._blocks[np.append(entries.row, bounded)]
        places = np.append(count, count[: entries.nnz]), np.append(blocks, entries.col)
        unknowns = size + self.linear_rows + len(self.cones)
        design = sparse.csr_array((np.ones(len(places[0])), places), shape=(len(logs), unknowns))
        # Bounds only settle what the coefficients leave open.
        trust = np.where(count < entries.nnz, 1.0, 1e-6)
        exponents = np.zeros(unknowns)
        for _ in range(2):
            # A coefficient far below the largest of its row says little about units.
            scaled = (logs + design @ exponents)[: entries.nnz]
            tops = np.full(len(self.bound), -np.inf)
            np.maximum.at(tops, entries.row, scaled)
            importance = trust.copy()
            importance[: entries.nnz] = np.exp2(np.clip(scaled - tops[entries.row] + 4, -14, 0))
            weighted = design.T.multiply(importance)
            normal = sparse.csc_array(weighted @ design + 1e-11 * sparse.eye_array(unknowns))
            exponents = spsolve(normal, -(weighted @ logs))
        units = np.exp2(np.round(exponents[:size]))
        columns = sparse.diags_array(units)
        matrix = self.matrix @ columns
        scale = np.ldexp(1.0, 1 - np.frexp(self.peaks(abs(matrix).max(axis=1).toarray()))[1])
        return replace(
            self,
            hessian=sparse.csr_array(columns @ self.hessian @ columns),
            slope=units * self.slope,
            matrix=sparse.csr_array(sparse.diags_array(scale) @ matrix),
            bound=scale * self.bound,
        ), units

    def peaks(self, values: Vector) -> Vector:
        """For each row, the largest magnitude among the rows of its constraint."""
        peaks = np.zeros(self.linear_rows + len(self.cones))
        np.maximum.at(peaks, self._blocks, abs(values).ravel())
        return peaks[self._blocks]

    @cached_property
    def _blocks(self) -> Indices:
        """The constraint that each row belongs to."""
        sizes = np.array([1] * self.linear_rows + [cone.size for cone in self.cones], dtype=np.intp)
        return np.repeat(np.arange(len(sizes)), sizes)


def quickest(matrix: Matrix) -> Matrix:
    """A sparse matrix in the form that multiplies fastest: SciPy takes microseconds to start."""
    rows, columns = matrix.shape
    return matrix.toarray() if rows * columns < 20_000 + 4 * matrix.nnz else matrix.tocsr()


def largest(values: Vector) -> float:
    return float(abs(values).max(initial=0.0))
