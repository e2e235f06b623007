"""The logistic loss, for two classes."""

from collections.abc import Sequence

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.losses.base import (
    LARGEST_FALL,
    LOGISTIC_KERNEL,
    LabelSummary,
    RowLoss,
    shares_and_entropy,
)


@np.errstate(over="ignore")
def sigmoid(values: Vector) -> Vector:
    return 1.0 / (1.0 + np.exp(-values))


class Logistic(RowLoss):
    """log(1 + exp(−b·z)), with b = ±1."""

    max_curvature = 0.25
    classifies = can_separate = can_be_damped = True
    safe_move = LARGEST_FALL
    ratio = "odds ratio"

    @property
    def kernel(self) -> tuple[int, float]:
        return LOGISTIC_KERNEL, 0.0

    def values(self, margins: Vector, targets: Vector) -> Vector:
        return np.logaddexp(0.0, -targets * margins[:, 0])

    @np.errstate(over="ignore")
    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        signs = targets[:, None]
        return signs / (-1.0 - np.exp(signs * margins))

    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        odds = np.abs(margins[:, 0])
        np.exp(np.negative(odds, out=odds), out=odds)
        whole = odds + 1.0
        return np.asarray(np.divide(odds, np.square(whole, out=whole), out=odds))

    def own_curvatures(self, margins: Vector, targets: Vector, damping: float = 0.0) -> Vector:
        weights = self.curvatures(margins, targets)[:, None]
        return np.maximum(weights, damping / (4 + 2 * np.abs(margins))) if damping else weights

    def too_far(self, margins: Vector, moves: Vector, targets: Vector) -> np.ndarray:
        fall = sigmoid(np.sign(moves) * margins) * np.abs(moves)
        return ~(fall[:, 0] <= LARGEST_FALL) & (self.curvatures(margins, targets) > 0)

    def leads(self, moves: Vector, targets: Vector) -> Vector:
        return targets[:, None] * moves

    def summarise_labels(self, targets: Vector, weights: Vector, offsets: Vector) -> LabelSummary:
        counts = tuple(float(np.sum(weights, where=side)) for side in (targets < 0, targets > 0))
        return LabelSummary(counts, -float(np.mean(offsets)), pull=sum(counts))

    def null_model(self, labels: Sequence[LabelSummary]) -> tuple[Vector, float]:
        shares, entropy = shares_and_entropy(labels)
        shift = np.average([own.location for own in labels], weights=[own.pull for own in labels])
        return np.diff(np.log(shares)) + shift, entropy
