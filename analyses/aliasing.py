"""Which columns earlier ones already span, from the curvature at the start."""

import numpy as np
from scipy.linalg import lapack, qr

from anylag.common.arrays import Vector
from anylag.optim.blocks import CurvatureSums, unpack_upper

_WELL_CONDITIONED = 1e-7  # the least eigenvalue at which a Gram matrix still gives 8 digits


def square_root(sums: CurvatureSums, kept: np.ndarray) -> Vector | None:
    """A triangle R with RᵀR the curvature among the `kept`. None if a Gram matrix blurs it."""
    if sums.factor is not None:
        return np.asarray(qr(unpack_upper(sums.factor)[:, kept], mode="r")[0][: kept.sum()])
    assert sums.triangles is not None
    upper = unpack_upper(sums.triangles)[np.ix_(kept, kept)]
    if not (scale := np.sqrt(upper.diagonal())).all():
        return None
    root, failed = lapack.dpotrf(upper / scale / scale[:, None])
    if failed or lapack.dpocon(root, 1.0)[0] < _WELL_CONDITIONED:
        return None
    return np.asarray(root * scale)


def aliased_columns(
    sums: CurvatureSums, candidates: np.ndarray, intercept: bool, tolerance: float
) -> np.ndarray | None:
    """As in R, the later of dependent columns. None if only a square root can tell.

    With several outputs, the first one's block decides.
    """
    size = len(candidates)
    if sums.factor is None:
        assert sums.triangles is not None
        diagonal = unpack_upper(sums.triangles).diagonal()
        kept = np.pad(candidates, (0, len(diagonal) - size)) & (diagonal > 0)
        if kept.any() and square_root(sums, kept) is None:
            return None
        return np.asarray(candidates & ~kept[:size])
    columns = unpack_upper(sums.factor)[:size, :size].T
    basis, rank, aliased = np.empty((size, size)), 0, np.zeros(size, bool)
    for at in np.roll(np.flatnonzero(candidates), int(intercept)):
        rest = columns[at]
        for _ in range(2):  # the second pass removes what the first one's rounding left
            rest = rest - basis[:rank] @ rest @ basis[:rank]
        if (length := np.linalg.norm(rest)) > tolerance * np.linalg.norm(columns[at]):
            basis[rank], rank = rest / length, rank + 1
        else:
            aliased[at] = True
    return aliased
