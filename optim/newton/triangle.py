"""One dense block of curvature, as a triangular square root."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import blas, lapack, qr

from anylag.common.arrays import Vector
from anylag.optim.blocks import stack_factor

# All are eigenvalues of the block, scaled to a diagonal of ones.
LEAST_IN_DOUBLE, LEAST_IN_SINGLE = 1e-10, 1e-5
"""Below these, the rounding in a Gram matrix could matter."""
_LEAST_IN_FACTOR = 1e-26


@dataclass
class Triangle:
    """B = S·RᵀR·S, where S is diagonal and the columns of R have about unit length."""

    root: Vector
    scale: Vector
    added: Vector
    """What was added to the diagonal of B, because B was singular as far as rounding shows."""
    least: float
    """About the least eigenvalue of RᵀR, and seldom above it."""
    upper: Vector | None = None
    """RᵀR, if it is kept to make `solve_part` quick."""
    _part: tuple[np.ndarray, Vector] | None = field(default=None, repr=False)

    @classmethod
    def of_matrix(
        cls, upper: Vector, intercepts: np.ndarray, least: float, *, keep: bool
    ) -> "Triangle":
        """Takes `upper` over. Nothing is added to the intercepts, since proofs need them exact."""
        scale = np.sqrt(upper.diagonal())
        upper /= scale
        upper /= scale[:, None]
        for ridge in (0.0, *(least * 10.0 ** np.arange(1, 13))):
            added = ridge * (~intercepts | (ridge > 1))
            np.fill_diagonal(upper, 1 + added)
            root, failed = lapack.dpotrf(upper)
            if not failed and (found := _least(root)) >= (0 if ridge else least):
                return cls(root, scale, added * scale**2, found, upper if keep else None)
        raise ValueError("the curvature is not positive semidefinite, so the cost is not convex")

    @classmethod
    def of_factor(cls, root: Vector, precedence: Vector, aliased_curvature: float) -> "Triangle":
        """Among dependent columns, those of the lowest `precedence` count as the aliased ones."""
        scale = np.linalg.norm(root, axis=0)
        root = np.asfortranarray(root / scale)
        pivoted, order = qr(root * precedence, mode="r", pivoting=True)
        added = np.zeros(len(root))
        aliased = (pivoted.diagonal() / precedence[order]) ** 2 < _LEAST_IN_FACTOR
        added[order[aliased]] = aliased_curvature
        if added.any():
            root = stack_factor(root, np.diag(np.sqrt(added))[added > 0])
        return cls(root, scale, added * scale**2, _least(root))

    def times(self, v: Vector) -> Vector:
        half = blas.dtrmv(self.root, v * self.scale)
        return np.asarray(blas.dtrmv(self.root, half, trans=True) * self.scale)

    def solve(self, v: Vector) -> Vector:
        half = blas.dtrsv(self.root, v / self.scale, trans=True)
        return np.asarray(blas.dtrsv(self.root, half) / self.scale)

    def solve_part(self, free: np.ndarray, v: Vector) -> Vector:
        """`v` may have several columns."""
        scale = self.scale[free].reshape(-1, *[1] * (v.ndim - 1))
        return np.asarray(lapack.dpotrs(self._root_of(free), v / scale)[0] / scale)

    def least_among(self, free: np.ndarray) -> float:
        return _least(self._root_of(free)) if free.any() else 1.0

    def weakest(self) -> np.ndarray:
        """Which coefficients take part in the flattest directions."""
        start = np.random.default_rng(0).uniform(1, 2, len(self.scale))
        direction = np.abs(self.solve(start * self.scale) * self.scale)
        return np.asarray((direction > 1e-3 * direction.max()) | (self.added > 0))

    def _root_of(self, free: np.ndarray) -> Vector:
        """The free set seldom changes between calls."""
        if self._part is None or not np.array_equal(self._part[0], free):
            if self.upper is None:
                root = qr(self.root[:, free], mode="r")[0][: free.sum()]
            else:
                root = lapack.dpotrf(self.upper.T[free][:, free].T, overwrite_a=True)[0]
            self._part = free.copy(), root
        return self._part[1]


def _least(root: Vector) -> float:
    # Given a norm of 1, LAPACK estimates the least eigenvalue, to within √size.
    return float(lapack.dpocon(root, 1.0)[0])
