"""The shared metric P: a change of variables that is the same at every agent.

A metric of size m acts on each run of m coefficients, so one block serves all the classes of a
softmax model.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, Literal

import numpy as np
from scipy.linalg import blas, lapack

from anylag.common.arrays import Vector

MetricKind = Literal["identity", "diagonal", "dense"]

MAX_DENSE_SIZE = 2048
# Both are relative to the diagonal. A ridge stays clear of the rounding in a Gram matrix.
_ROUNDING = 2e-15
_SMALLEST_RIDGE = 1e-13


class Metric(ABC):
    kind: ClassVar[MetricKind]
    size: int

    largest: float
    """An upper bound on P's eigenvalues."""

    blur = 1e-10
    """How far rounding may move the eigenvalues of P⁻¹H, as a fraction of the largest."""

    @abstractmethod
    def solve(self, v: Vector) -> Vector:
        """P⁻¹v."""

    @abstractmethod
    def times(self, v: Vector) -> Vector:
        """Pv."""

    @abstractmethod
    def whiten(self, v: Vector) -> Vector:
        """Lᵀv, where P = LLᵀ."""

    @abstractmethod
    def colour(self, v: Vector) -> Vector:
        """Lv."""

    def norm_squared(self, v: Vector) -> float:
        return float(v @ self.times(v))


class Identity(Metric):
    kind = "identity"
    size = 1
    largest = 1.0

    def solve(self, v: Vector) -> Vector:
        return v

    def times(self, v: Vector) -> Vector:
        return v

    whiten = colour = times


class Diagonal(Metric):
    kind = "diagonal"

    def __init__(self, diagonal: Vector) -> None:
        self.diagonal = np.where(diagonal > 0, diagonal, 1.0)
        self.size, self.largest = len(diagonal), float(self.diagonal.max())

    def solve(self, v: Vector) -> Vector:
        return (v.reshape(-1, self.size) / self.diagonal).ravel()

    def times(self, v: Vector) -> Vector:
        return (v.reshape(-1, self.size) * self.diagonal).ravel()

    def whiten(self, v: Vector) -> Vector:
        return (v.reshape(-1, self.size) * np.sqrt(self.diagonal)).ravel()

    colour = whiten


class Dense(Metric):
    kind = "dense"
    _part: tuple[np.ndarray, Vector] | None = None

    def __init__(self, matrix: Vector) -> None:
        """Takes `matrix` over, and adds a small ridge to it if it is singular."""
        diagonal = np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0)
        for ridge in (0.0, *(_SMALLEST_RIDGE * 10.0 ** np.arange(14))):
            np.fill_diagonal(matrix, diagonal * (1 + ridge))
            self.factor, failed = lapack.dpotrf(matrix.T, lower=True)
            if failed:
                continue
            # Given a norm of 1, LAPACK estimates the least eigenvalue to within √size.
            least = lapack.dpocon(self.factor / np.sqrt(diagonal)[:, None], 1.0, "L")[0]
            if least * math.sqrt(len(matrix)) >= _SMALLEST_RIDGE / 2:
                break
        else:
            raise ValueError("the curvature matrix is not positive semidefinite")
        self.matrix, self.ridged, self.blur = matrix, bool(ridge), _ROUNDING / least
        self.size, self.largest = len(matrix), float(np.linalg.norm(matrix))
        self.diagonal = matrix.diagonal()

    def solve(self, v: Vector) -> Vector:
        solved: Vector
        if len(v) == self.size:
            half = blas.dtrsv(self.factor, v, lower=True)
            solved = blas.dtrsv(self.factor, half, lower=True, trans=True)
        else:
            solved = lapack.dpotrs(self.factor, v.reshape(-1, self.size).T, lower=True)[0].T
        return solved.ravel()

    def times(self, v: Vector) -> Vector:
        return (v.reshape(-1, self.size) @ self.matrix).ravel()

    def whiten(self, v: Vector) -> Vector:
        return np.ravel(v.reshape(-1, self.size) @ self.factor)

    def colour(self, v: Vector) -> Vector:
        return np.ravel(v.reshape(-1, self.size) @ self.factor.T)

    def solve_part(self, free: np.ndarray, v: Vector) -> Vector:
        """Solve with the `free` rows and columns of P. They seldom change between calls."""
        if self._part is None or not np.array_equal(self._part[0], free):
            self._part = free.copy(), lapack.dpotrf(self.matrix[free][:, free].T, lower=True)[0]
        solved: Vector = lapack.dpotrs(self._part[1], v, lower=True)[0]
        return solved


def pack(matrix: Vector) -> Vector:
    """The lower triangle of a symmetric matrix, row by row: half the bytes to send."""
    packed: Vector = lapack.dtrttp(matrix.T)[0]
    return packed


def unpack(packed: Vector) -> Vector:
    size = math.isqrt(2 * len(packed))
    if size * (size + 1) != 2 * len(packed):
        raise ValueError("not the triangle of a square matrix")
    return mirrored(lapack.dtpttr(size, packed)[0])


def mirrored(triangle: Vector) -> Vector:
    """The symmetric matrix that has this triangle. The other one must hold zeros."""
    matrix: Vector = np.add(triangle, triangle.T, order="C")
    np.fill_diagonal(matrix, triangle.diagonal())
    return matrix


def make_metric(kind: MetricKind, entries: Vector) -> Metric:
    """The metric with these entries: none, the diagonal, or the packed triangle."""
    if kind == "dense":
        return Dense(unpack(entries))
    return Diagonal(entries) if kind == "diagonal" else Identity()
