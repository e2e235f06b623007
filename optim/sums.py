"""What can be asked of a cost at a point, and the answers, which add up over agents.

Sums leave the l2 term out. Whoever receives the total adds it once.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.terms import Sizes, Terms, add_terms, sizes_of
from anylag.optim.blocks import CurvatureRequest, CurvatureSums

RAY_TOLERANCE = 1e-6
"""The relative error that a direction may have, and still count as separating the classes."""
CLEAR_LEAD = 1e-3
"""Along nearly dependent columns, no row moves this far."""
HUGE_LOSS = 1e150
"""Stands for that of held-out rows where it overflows."""


@dataclass(frozen=True)
class Move:
    base: Vector
    step: Vector


@dataclass(frozen=True)
class Query:
    """Each of its options asks for the part of the Sums that has the same name."""

    x: Vector
    curvature: CurvatureRequest | None = None
    coupling: bool = False
    """What moving the intercept does to the gradient. With one output that is Aᵀ·leeway, and
    with several the Hessian's diagonal, followed by its block for the intercepts."""
    move: Move | None = None
    """How many rows this takes too far for a proof."""
    ray: Vector | None = None
    """The rows whose loss this direction raises, and those whose loss it lowers."""
    is_trial: bool = False
    """Whether a cost may overflow here. That only shortens the step."""
    fold: int | None = None
    """Leaves this fold's rows out, and asks for their loss and their share of all weight."""
    statistics: int = 0
    """So many of the model's measures of fit."""
    parameters: tuple[float, ...] = ()
    """Those of the model that are no coefficients."""
    known: Terms = field(default_factory=dict)
    """What the model needs of all agents' Sums, as when its rows' scores depend on each other."""
    part_sizes: Sizes = field(default_factory=dict)
    """Of the parts that only the model knows."""

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for values in (self.x, *self.known.values()))

    def fits(self, size: int, outputs: int) -> bool:
        moved = [self.move.base, self.move.step] if self.move else []
        vectors = [self.x, *moved, *([] if self.ray is None else [self.ray])]
        if any(len(vector) != size * outputs for vector in vectors):
            return False
        return self.curvature is None or self.curvature.fits(size, outputs)

    def answer_sizes(self, outputs: int) -> Sizes:
        dimension = len(self.x)
        sizes = {
            "gradient": dimension,
            "coupling": dimension + (outputs**2 if outputs > 1 else 0) if self.coupling else 0,
            "move": 1 if self.move else 0,
            "ray": 0 if self.ray is None else 2,
            "fold": 0 if self.fold is None else 2,
            "statistics": self.statistics,
        }
        curved = (
            self.curvature.answer_sizes(dimension // outputs, outputs) if self.curvature else {}
        )
        return {name: size for name, size in sizes.items() if size} | curved | self.part_sizes


@dataclass(frozen=True)
class Sums:
    value: float
    rounding: float
    """About how far rounding may have moved `value`."""
    gradient: Vector
    curvature: CurvatureSums = field(default_factory=CurvatureSums)
    parts: Terms = field(default_factory=dict)
    """Whatever else the query has asked for."""
    undefined: int = 0
    """How many costs overflowed at this point. Their numbers are zeros."""
    noise: float = 0.0
    """How far apart two gradients at this point were, for users' costs that differ by chance."""

    @property
    def arrays(self) -> Terms:
        return {"gradient": self.gradient, **self.parts, **self.curvature.arrays}

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for values in self.arrays.values())

    def __add__(self, other: "Sums") -> "Sums":
        return self.plus(other, in_place=False)

    def plus(self, other: "Sums", *, in_place: bool) -> "Sums":
        """`in_place` reuses this one's arrays, so nobody else may hold them."""
        if self.undefined or other.undefined:
            return undefined_sums(len(self.gradient), self.undefined + other.undefined)
        return Sums(
            self.value + other.value,
            self.rounding + other.rounding,
            np.add(self.gradient, other.gradient, out=self.gradient if in_place else None),
            self.curvature.plus(other.curvature, in_place=in_place),
            add_terms(self.parts, other.parts),
            noise=self.noise + other.noise,
        )

    def scaled(self, by: float) -> "Sums":
        figures = self.value * by, self.rounding * by, self.gradient * by, self.curvature.scaled(by)
        parts = {name: values * by for name, values in self.parts.items()}
        return Sums(*figures, parts, self.undefined, self.noise * by)

    def without(self, columns: np.ndarray, request: CurvatureRequest | None) -> "Sums":
        """As if these columns held only zeros. Any curvature must be on all columns."""
        outputs, curvature = len(self.gradient) // len(columns), self.curvature
        kept = np.tile(~columns, outputs)
        if request:
            curvature = curvature.among(kept, *request.blocks(len(columns), outputs))
        return replace(self, gradient=self.gradient * kept, curvature=curvature)

    def has_sizes(self, sizes: Sizes) -> bool:
        wanted = {"gradient": sizes["gradient"]} if self.undefined else sizes
        return sizes_of(self.arrays) == wanted


def undefined_sums(dimension: int, count: int = 1) -> Sums:
    return Sums(0.0, 0.0, np.zeros(dimension), undefined=count)


T = TypeVar("T")
Rounds = Generator[tuple[Query, ...], Sequence[Sums], T]
"""Each `yield` is one round: it hands out queries, and gets all agents' sums for each."""
