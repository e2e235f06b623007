"""Curvature as agents send it: blocks in packed triangles, their square root, or a diagonal."""

import math
import operator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.linalg import lapack

from anylag.common.arrays import Indices, Single, Vector
from anylag.common.terms import Sizes

MAX_BLOCK_SIZE = 2048
MAX_BLOCK_ENTRIES = 1 << 22
"""Limits on one dense block of curvature, and on the triangles of all blocks together."""


@dataclass(frozen=True)
class CurvatureRequest:
    form: Literal["matrix", "by-class", "factor"] = "matrix"
    """One block for all outputs, a block for each, or the first as a triangular square root."""
    columns: tuple[int, ...] | None = None
    """The blocks' columns; None is all. Otherwise the exact diagonal is asked for too."""
    share: float = 1.0
    """Of the rows."""
    single: bool = False
    """Whether float32 will do."""
    damping: float = 0.0
    """The weight of a bound on the curvature, where the loss itself has none."""
    working_set: bool = False
    """Whether steps will move only these columns."""
    of: Literal["hessian", "information", "scores", "cluster-scores", "site-score"] = "hessian"
    """For standard errors: the Hessian's mean, or Σ score·scoreᵀ over rows, clusters or agents."""
    stale: bool = False
    """Whether the answer was taken at an earlier point."""

    def positions(self, size: int) -> Indices:
        return np.arange(size) if self.columns is None else np.array(self.columns, np.intp)

    def blocks(self, size: int, outputs: int) -> tuple[int, int]:
        """How many blocks there are, and their size."""
        width = size if self.columns is None else len(self.columns)
        return (outputs, width) if self.form == "by-class" else (1, outputs * width)

    @property
    def exact(self) -> bool:
        """Whether the answer is the Hessian itself, on its columns."""
        rough = self.form == "by-class" or self.share < 1 or self.single or self.damping
        return not (rough or self.stale) and self.columns != ()

    def fits(self, size: int, outputs: int) -> bool:
        count, width = self.blocks(size, outputs)
        rising = (np.diff([-1, *(self.columns or ()), size]) > 0).all()
        small = width <= MAX_BLOCK_SIZE and count * triangle_size(width) <= MAX_BLOCK_ENTRIES
        return bool(rising and small and self.share > 0)

    def answer_sizes(self, size: int, outputs: int) -> Sizes:
        count, width = self.blocks(size, outputs)
        name = "rough_triangles" if self.single else "triangles"
        sizes = {"factor" if self.form == "factor" else name: count * triangle_size(width)}
        return sizes if self.columns is None else sizes | {"diagonal": size * outputs}

    def answered_by(self, packed: Any, diagonal: Vector | None = None) -> "CurvatureSums":
        if self.form == "factor":
            return CurvatureSums(factor=packed, diagonal=diagonal)
        if self.single:
            return CurvatureSums(None, packed.astype(np.float32, copy=False), diagonal=diagonal)
        return CurvatureSums(packed, diagonal=diagonal)


@dataclass(frozen=True)
class CurvatureSums:
    """The request decides which one of the first three it has."""

    triangles: Vector | None = None
    rough_triangles: Single | None = None
    factor: Vector | None = None
    diagonal: Vector | None = None

    @property
    def arrays(self) -> dict[str, Any]:
        return {name: values for name, values in vars(self).items() if values is not None}

    @property
    def packed(self) -> Any:
        """The blocks, in whichever form."""
        return next(iter(self.arrays.values()))

    def plus(self, other: "CurvatureSums", *, in_place: bool) -> "CurvatureSums":
        add, theirs = operator.iadd if in_place else operator.add, other.arrays
        return CurvatureSums(
            **{
                name: (_add_factors if name == "factor" else add)(values, theirs[name])
                for name, values in self.arrays.items()
            }
        )

    def scaled(self, by: float) -> "CurvatureSums":
        factors = {name: math.sqrt(by) if name == "factor" else by for name in self.arrays}
        return CurvatureSums(**{name: getattr(self, name) * factors[name] for name in factors})

    def among(self, kept: np.ndarray, count: int, size: int) -> "CurvatureSums":
        """With zeros for the other coefficients, in `count` blocks that have all columns."""
        across, down = np.tril_indices(size)
        inside = kept[across] if self.factor is not None else kept[across] & kept[down]
        return CurvatureSums(**{n: v * np.tile(inside, count) for n, v in self.arrays.items()})


def root_sums(
    rows: Vector, request: CurvatureRequest, weight: float, diagonal: Vector | None = None
) -> CurvatureSums:
    """For the matrix Σ row·rowᵀ/weight."""
    if request.form != "factor":
        return request.answered_by(pack_upper(rows.T @ rows) / weight, diagonal)
    if rows.shape[0] != rows.shape[1] or np.tril(rows, -1).any():
        rows = stack_factor(np.zeros((rows.shape[1],) * 2, order="F"), rows)
    return request.answered_by(pack_upper(rows) / np.sqrt(weight), diagonal)


def _add_factors(first: Vector, second: Vector) -> Any:
    return pack_upper(stack_factor(unpack_upper(first), unpack_upper(second)))


def stack_factor(triangle: Vector, rows: Vector) -> Vector:
    """The triangle R of a QR factorisation of `rows` stacked under `triangle`."""
    stacked: Vector = lapack.dtpqrt(0, min(32, len(triangle)), triangle, rows)[0]
    return stacked


def triangle_size(size: int) -> int:
    return size * (size + 1) // 2


def pack_upper(upper: Any) -> Any:
    return (lapack.strttp if upper.dtype == np.float32 else lapack.dtrttp)(upper)[0]


def unpack_upper(packed: Vector | Single) -> Vector:
    """As float64, with zeros below the diagonal."""
    upper: Vector = lapack.dtpttr(math.isqrt(2 * len(packed)), packed)[0]
    return upper
