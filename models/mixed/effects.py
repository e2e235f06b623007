"""A model's random effects: which there are, and what is asked of the sites about them.

A group's effects are Λ·u, where u is standard normal. Λ has a lower triangle for each random
term, and the entries of those are the free parameters θ.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from anylag.common.arrays import Indices, Vector
from anylag.common.errors import InputError
from anylag.common.terms import Sizes
from anylag.models.frame import Frame
from anylag.optim.blocks import MAX_BLOCK_ENTRIES, triangle_size
from anylag.shards import FeatureSpace

MOST_EFFECTS, MOST_FIXED = 12, 512
BASIS, RANDOM_BASIS = "basis", "random_basis"
"""A query's matrices that make the fixed columns orthonormal, and the random ones."""


@dataclass(frozen=True)
class Block:
    """The effects of one random term."""

    group: str
    grouping: int
    intercept: bool
    features: tuple[int, ...]

    @property
    def size(self) -> int:
        return self.intercept + len(self.features)


@dataclass(frozen=True)
class RandomEffects:
    blocks: tuple[Block, ...]
    is_linear: bool
    reml: bool
    points: int
    """Of the quadrature. One is Laplace's approximation."""

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def spans(self) -> list[slice]:
        ends = accumulate(block.size for block in self.blocks)
        return [slice(start, end) for start, end in pairwise([0, *ends])]

    @cached_property
    def places(self) -> tuple[Indices, Indices]:
        """The row and the column in Λ of each parameter."""
        free = np.zeros((self.size, self.size), bool)
        for span in self.spans:
            free[span, span] = True
        rows, columns = np.nonzero(np.tril(free))
        return rows, columns

    @property
    def parameter_count(self) -> int:
        return len(self.places[0])

    def factor(self, theta: Vector) -> Vector:
        factor = np.zeros((self.size, self.size), theta.dtype)
        factor[self.places] = theta
        return factor

    def answer_sizes(self, fixed: int) -> Sizes:
        """For so many free coefficients. A linear model's Gram matrices stand in for them."""
        count = self.parameter_count
        free = count if self.is_linear else fixed + count
        sizes = {"marginal_gradient": free, "marginal_curvature": triangle_size(free)}
        if self.is_linear:
            sizes["gram_matrices"] = (1 + count + triangle_size(count)) * triangle_size(fixed + 1)
        return sizes | {"effect_moments": self.size**2, "likelihood_constant": 1}

    def most_entries(self, fixed: int) -> int:
        """In a query and its answer together."""
        return fixed**2 + self.size**2 + sum(self.answer_sizes(fixed).values())

    def check(self, frame: Frame) -> None:
        fixed, rows = frame.space.width + frame.intercept, frame.space.rows
        if self.size > MOST_EFFECTS:
            raise InputError(
                f"The random terms have {self.size:,} effects, and {MOST_EFFECTS} can be fitted. "
                "Leave out slopes, or merge their levels."
            )
        if fixed > MOST_FIXED or self.most_entries(fixed) > MAX_BLOCK_ENTRIES:
            raise InputError(
                f"{fixed:,} coefficients are too many beside these random effects. Leave out "
                "terms, or make a category with many levels a group, as in (1 | column)."
            )
        for block in self.blocks:
            if (groups := frame.totals.groups[block.grouping]) < 2:
                raise InputError(
                    f"{block.group} has one group, which shows no variance. Take its random term "
                    "out of --formula."
                )
            if self.is_linear and groups * block.size >= rows:
                raise InputError(
                    f"The {groups:,} groups of {block.group} have {groups * block.size:,} random "
                    f"effects for {rows:,} rows, so those cannot be told from the residuals. "
                    "Leave out a slope, or that term."
                )


def random_effects(
    space: FeatureSpace, *, is_linear: bool, reml: bool, points: int
) -> RandomEffects | None:
    if not ((formula := space.formula) and formula.random):
        return None
    blocks, seen = [], set[tuple[int, int | None]]()
    for term in formula.random:
        features = tuple(at for slope in term.slopes for at in formula.features_of(slope))
        grouping = formula.groupings.index(term.columns)
        effects = {(grouping, at) for at in (*features, *[None] * term.intercept)}
        if effects & seen:
            raise InputError(
                f"--formula gives {term.group} the same random effect twice. For a slope that is "
                f"apart from the intercept, write (1 | {term.group}) + (0 + x | {term.group})."
            )
        seen |= effects
        blocks.append(Block(term.group, grouping, term.intercept, features))
    return RandomEffects(tuple(blocks), is_linear, reml and is_linear, points)
