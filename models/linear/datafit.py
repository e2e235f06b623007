"""A loss on one agent's rows: with their labels, their weights and their offsets."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from anylag.common.arrays import Vector
from anylag.models.family import LabelSummary
from anylag.models.frame import Frame
from anylag.models.linear.family import RowFamily
from anylag.shards import Shard


@dataclass(frozen=True, eq=False)
class Datafit:
    """Its functions take margins that are `shifted` already."""

    loss: RowFamily
    targets: Vector
    weights: Vector | None = None
    offsets: Vector | None = None
    held_out: np.ndarray | None = None
    """The rows of a fold that is left out. Their weights are zero."""

    @classmethod
    def of(cls, family: RowFamily, frame: Frame, shard: Shard, labels: Vector) -> "Datafit":
        weights, (targets, factors) = shard.annotations.weights, family.targets(frame, labels)
        if factors is not None:
            weights = factors if weights is None else weights * factors
        return cls(family, targets, weights, shard.annotations.offsets)

    def __getitem__(self, rows: slice | np.ndarray) -> "Datafit":
        columns = self.weights, self.offsets, self.held_out
        weights, offsets, held_out = (None if own is None else own[rows] for own in columns)
        return Datafit(self.loss, self.targets[rows], weights, offsets, held_out)

    @property
    def is_plain(self) -> bool:
        return self.weights is None and self.offsets is None

    @property
    def each_weight(self) -> Vector:
        return np.ones(len(self.targets)) if self.weights is None else self.weights

    @cached_property
    def for_kernel(self) -> tuple[int, float, Vector, Vector, Vector]:
        """Always of one type, so that one compiled kernel serves. What is absent is empty."""
        assert self.loss.kernel is not None
        targets, weights, offsets = (
            np.require(() if own is None else own, np.float64, ("C", "A", "W"))
            for own in (self.targets, self.weights, self.offsets)
        )
        return self.loss.kernel[0], float(self.loss.kernel[1]), targets, weights, offsets

    def without(self, rows: np.ndarray) -> "Datafit":
        return replace(self, weights=np.where(rows, 0.0, self.each_weight), held_out=rows)

    def shifted(self, margins: Vector) -> Vector:
        """Takes the margins over."""
        if self.offsets is not None:
            margins += self.offsets[:, None]
        return margins

    def weigh(self, values: Vector) -> Vector:
        """`values` has an entry, or a row of them, for each row."""
        if self.weights is None:
            return values
        weighed: Vector = (values.T * self.weights).T
        if self.held_out is not None:
            weighed[self.held_out] = 0.0  # even where the loss has overflowed
        return weighed

    def count(self, rows: np.ndarray) -> int:
        return int(np.count_nonzero(rows if self.held_out is None else rows & ~self.held_out))

    def total(self, margins: Vector) -> float:
        return float(self.weigh(self.loss.values(margins, self.targets)).sum())

    def slopes(self, margins: Vector) -> Vector:
        return self.weigh(self.loss.slopes(margins, self.targets))

    def own_curvatures(self, margins: Vector, damping: float = 0.0) -> Vector:
        return self.weigh(self.loss.own_curvatures(margins, self.targets, damping))

    def curvature_roots(self, margins: Vector) -> Vector:
        roots = self.loss.curvature_roots(margins, self.targets)
        return roots if self.weights is None else roots * np.sqrt(self.weights)[:, None, None]

    def leeway(self, margins: Vector) -> Vector:
        return self.weigh(self.loss.leeway(margins, self.targets))

    def summarise_labels(self) -> LabelSummary:
        offsets = np.zeros(len(self.targets)) if self.offsets is None else self.offsets
        return self.loss.summarise_labels(self.targets, self.each_weight, offsets)
