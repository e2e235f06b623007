"""A bound H on the Hessian of one agent's cost, and its extreme eigenvalues in a metric."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal, lapack

from anylag.common.arrays import Vector
from anylag.optim.metric import Dense, Diagonal, Metric, MetricKind, pack

_EXACT_SIZE = 256
_LANCZOS_MARGIN = 0.05
_LANCZOS_RISK = 1e-4
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Curvature:
    size: int
    times: Callable[[Vector], Vector]
    diagonal: Callable[[], Vector]
    matrix: Vector | None = None
    """With `diagonal`, what shapes the metric. It is H itself unless it is below `size`."""
    exact: bool = False
    """H is the Hessian everywhere, so its smallest eigenvalue is a bound too."""
    floor: float = 0.0
    """The cost's strong convexity in the Euclidean norm."""

    def entries(self, kind: MetricKind) -> Vector:
        """This agent's term of P = Σ H_i."""
        if kind == "dense":
            assert self.matrix is not None
            return pack(self.matrix)
        return self.diagonal() if kind == "diagonal" else np.zeros(0)

    def bounds(self, metric: Metric) -> tuple[float, float]:
        """The cost's smoothness L and strong convexity μ, in the norm of `metric`."""
        convexity = self.floor / metric.largest
        cheap = self.size <= _EXACT_SIZE or metric.kind == "identity"
        if self.matrix is None or len(self.matrix) < self.size or not (cheap or self.exact):
            smoothness = _largest_eigenvalue(self.times, metric, self.size)
        else:
            spectrum = np.linalg.eigvalsh(_whitened(self.matrix, metric))
            smoothness = float(spectrum[-1])
            if self.exact:
                convexity = max(convexity, float(spectrum[0]) - metric.blur * smoothness)
        # A flat cost allows any step. This keeps it finite.
        return max(smoothness, convexity) or _ROUNDING, convexity


def _whitened(matrix: Vector, metric: Metric) -> Vector:
    """A symmetric matrix, given by its lower triangle, with the eigenvalues of P⁻¹H."""
    if isinstance(metric, Dense):
        matrix = lapack.dsygst(matrix, metric.factor, lower=True)[0]
    elif isinstance(metric, Diagonal):
        root = np.sqrt(metric.diagonal)
        matrix = matrix / np.outer(root, root)
    return matrix


def _largest_eigenvalue(times: Callable[[Vector], Vector], metric: Metric, size: int) -> float:
    """An upper bound on the eigenvalues of P⁻¹H, by Lanczos in the inner product of P.

    Lanczos errs low. From a random start, k steps miss by more than the fraction ε with a chance
    of at most 1.65·√size·exp(−(2k − 1)√ε) (Kuczyński and Woźniakowski, 1992), which sets k.
    The plain recurrence holds four vectors, where ARPACK would hold dozens.
    """
    steps = math.log(1.65 * math.sqrt(size) / _LANCZOS_RISK) / math.sqrt(_LANCZOS_MARGIN) / 2 + 1
    residual = np.random.default_rng(0).standard_normal(size)
    if isinstance(metric, Dense):
        residual = (residual.reshape(-1, metric.size) @ metric.factor.T).ravel()
    elif isinstance(metric, Diagonal):
        residual = (residual.reshape(-1, metric.size) * np.sqrt(metric.diagonal)).ravel()
    previous = np.zeros(size)
    diagonal: list[float] = []
    norms: list[float] = []
    for _ in range(math.ceil(steps)):
        direction = metric.solve(residual)
        norm = math.sqrt(max(float(residual @ direction), 0.0))
        if diagonal and norm <= _ROUNDING * max(diagonal):
            break
        direction, current = direction / norm, residual / norm
        image = times(direction)
        diagonal.append(float(direction @ image))
        norms.append(norm)
        residual, previous = image - diagonal[-1] * current - norm * previous, current
    largest = eigvalsh_tridiagonal(np.array(diagonal), np.array(norms[1:]))[-1]
    return float(largest) / (1 - _LANCZOS_MARGIN)
