"""What can be asked of a cost at a point, and the answers, which add up over agents.

Sums leave the l2 term out. Whoever receives the total adds it once.
"""

import dataclasses
import math
import operator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.linalg import lapack

from anylag.common.arrays import Indices, Single, Vector
from anylag.optim.gram import stack_factor
from anylag.optim.survival.risk_sums import RiskSums

MAX_BLOCK_SIZE = 2048
MAX_BLOCK_ENTRIES = 1 << 22
"""Limits on one dense block of curvature, and on the triangles of all blocks together."""

RAY_TOLERANCE = 1e-6
"""The relative error that a direction may have, and still count as separating the classes."""
CLEAR_LEAD = 1e-3
"""Along nearly dependent columns, no row moves this far."""
HUGE_LOSS = 1e150
"""Stands for that of held-out rows where it overflows."""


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
    of: Literal["hessian", "information", "scores", "site-score"] = "hessian"
    """For standard errors: the Hessian's mean, or Σ score·scoreᵀ over the rows or the agents."""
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


@dataclass(frozen=True)
class Move:
    base: Vector
    step: Vector


@dataclass(frozen=True)
class Query:
    x: Vector
    curvature: CurvatureRequest | None = None
    coupling: bool = False
    """Asks for what moving the intercept does to the gradient."""
    move: Move | None = None
    """Asks how many rows this takes too far for a proof."""
    ray: Vector | None = None
    """Asks whether this direction separates the classes."""
    is_trial: bool = False
    """Whether a cost may overflow here. That only shortens the step."""
    fold: int | None = None
    """Leaves this fold's rows out, and asks for their loss."""
    statistics: bool = False
    risk: RiskSums | None = None
    """All agents' at x. The rows' scores need them, where the baseline hazard is shared."""

    def fits(self, size: int, outputs: int) -> bool:
        moved = [self.move.base, self.move.step] if self.move else []
        vectors = [self.x, *moved, *([] if self.ray is None else [self.ray])]
        if any(len(vector) != size * outputs for vector in vectors):
            return False
        if (request := self.curvature) is None:
            return True
        count, width = request.blocks(size, outputs)
        rising = (np.diff([-1, *(request.columns or ()), size]) > 0).all()
        small = width <= MAX_BLOCK_SIZE and count * triangle_size(width) <= MAX_BLOCK_ENTRIES
        return bool(rising and small and request.share > 0)

    def answer_sizes(self, outputs: int, *, with_curvature: bool = True) -> dict[str, int]:
        """The length of each array in the Sums that answer this."""
        dimension, request = len(self.x), self.curvature
        sizes = {"gradient": dimension}
        if self.coupling:
            sizes["coupling"] = dimension + outputs**2 * (outputs > 1)
        if self.fold is not None:
            sizes["held_out"] = 2
        if self.statistics:
            sizes["statistics"] = 2
        if request and with_curvature:
            count, width = request.blocks(dimension // outputs, outputs)
            name = "rough_triangles" if request.single else "triangles"
            sizes["factor" if request.form == "factor" else name] = count * triangle_size(width)
            if request.columns is not None:
                sizes["diagonal"] = dimension
        return sizes


@dataclass(frozen=True)
class Sums:
    value: float
    rounding: float
    """About how far rounding may have moved `value`."""
    gradient: Vector
    undefined: int = 0
    """How many costs overflowed at this point. Their numbers are zeros."""
    noise: float = 0.0
    """How far apart two gradients at this point were, for users' costs that differ by chance."""
    coupling: Vector | None = None
    """With one output, Aᵀ·leeway. With several, the Hessian's diagonal, then its intercepts'."""
    diagonal: Vector | None = None
    triangles: Vector | None = None
    rough_triangles: Single | None = None
    factor: Vector | None = None
    too_far: int = 0
    against: int = 0
    favoured: int = 0
    """The rows whose loss the ray raises, and those whose loss it lowers."""
    held_out: Vector | None = None
    """The loss of a fold's rows, and their share of all weight."""
    statistics: Vector | None = None
    """Pearson's χ², and the constant of the log-likelihood. Neither is divided by the weight."""
    risk: RiskSums | None = None
    whole_risk: RiskSums | None = None
    """For a shared baseline hazard, from which the root completes the rest: without the fold's
    rows, and with them."""

    def __add__(self, other: "Sums") -> "Sums":
        return self.plus(other, in_place=False)

    def plus(self, other: "Sums", *, in_place: bool) -> "Sums":
        """`in_place` reuses this one's arrays, so nobody else may hold them."""
        if self.undefined or other.undefined:
            return undefined_sums(len(self.gradient), self.undefined + other.undefined)
        add: Any = operator.iadd if in_place else operator.add
        added: dict[str, Any] = {
            name: add(own, getattr(other, name))
            for name, own in vars(self).items()
            if own is not None and name != "factor"
        }
        if self.factor is not None and other.factor is not None:
            stacked = stack_factor(unpack_upper(self.factor), unpack_upper(other.factor))
            added["factor"] = pack_upper(stacked)
        return Sums(**added)

    def scaled(self, factor: float) -> "Sums":
        scaled: dict[str, Any] = {
            name: own * (math.sqrt(factor) if name == "factor" else factor)
            for name, own in vars(self).items()
            if isinstance(own, float | np.ndarray)
        }
        return dataclasses.replace(self, **scaled)

    def without(self, columns: np.ndarray, request: CurvatureRequest | None) -> "Sums":
        """As if these columns held only zeros. Any curvature must be on all columns."""
        kept = np.tile(~columns, len(self.gradient) // len(columns))
        parts: dict[str, Any] = {"gradient": self.gradient * kept}
        for name in ("triangles", "rough_triangles", "factor"):
            if request and (packed := getattr(self, name)) is not None:
                count, size = request.blocks(len(columns), len(kept) // len(columns))
                across, down = np.tril_indices(size)
                inside = kept[across] if name == "factor" else kept[across] & kept[down]
                parts[name] = packed * np.tile(inside, count)
        return dataclasses.replace(self, **parts)

    def answers(self, query: Query, outputs: int, event_times: int = 0) -> bool:
        """Whether every part has the size that the query asks for."""
        dimension, by_time = len(query.x), bool(event_times and not query.risk)
        sizes = query.answer_sizes(outputs, with_curvature=not by_time)
        if self.undefined:
            sizes = {"gradient": dimension}
        elif by_time:
            order, ray, whole = 1 + bool(query.curvature), query.ray is not None, self.whole_risk
            if not (self.risk and self.risk.fits(event_times, dimension, order, ray)):
                return False
            if query.fold is not None and not (whole and whole.fits(event_times, 0, 0, False)):
                return False
        return sizes == {k: len(v) for k, v in vars(self).items() if isinstance(v, np.ndarray)}

    @property
    def nbytes(self) -> int:
        parts = vars(self).values()
        return sum(part.nbytes for part in parts if isinstance(part, np.ndarray | RiskSums))


def undefined_sums(dimension: int, count: int = 1) -> Sums:
    return Sums(0.0, 0.0, np.zeros(dimension), undefined=count)


def triangle_size(size: int) -> int:
    return size * (size + 1) // 2


def pack_upper(upper: Any) -> Any:
    return (lapack.strttp if upper.dtype == np.float32 else lapack.dtrttp)(upper)[0]


def unpack_upper(packed: Vector | Single) -> Vector:
    """As float64, with zeros below the diagonal."""
    upper: Vector = lapack.dtpttr(math.isqrt(2 * len(packed)), packed)[0]
    return upper
