"""The logistic loss, for two classes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from anylag.common.arrays import Vector
from anylag.models.classifier import Classifier, shares_and_entropy
from anylag.models.family import LARGEST_FALL, LabelSummary
from anylag.models.frame import Frame
from anylag.models.linear.family import LOGISTIC_KERNEL
from anylag.shards import FeatureSpace


@np.errstate(over="ignore")
def sigmoid(values: Vector) -> Vector:
    return 1.0 / (1.0 + np.exp(-values))


@dataclass(frozen=True)
class Logistic(Classifier):
    """log(1 + exp(−b·z)), with b = ±1."""

    name, title, options = "logistic", "Logistic regression", ("positive",)
    max_curvature, safe_move, can_be_damped = 0.25, LARGEST_FALL, True
    takes_random_effects, latent_variance = True, math.pi**2 / 3
    logit_link = True
    positive: tuple[str, ...] = ()

    def predict(self, margins: Vector) -> Vector:
        return sigmoid(np.hstack([-margins, margins]))

    def outcomes(self, classes: Sequence[str]) -> tuple[str, ...]:
        negative = (name for name in classes if name not in self.positive)
        return "|".join(negative), "|".join(self.positive)

    def outcome_of_each(self, classes: Sequence[str]) -> np.ndarray:
        return np.isin(classes, self.positive).astype(np.intp)

    def targets(self, frame: Frame, labels: Vector) -> tuple[Vector, Vector | None]:
        signs = 2.0 * self.outcome_of_each(frame.space.classes) - 1.0
        return signs[labels.astype(np.intp)], super().targets(frame, labels)[1]

    def facts(self, space: FeatureSpace, options: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
        negative, positive = self.outcomes(space.classes)
        yield "outcome", f"{space.label or 'y'} is {positive}, against {negative}"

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

    def higher_derivatives(self, margins: Vector, curvatures: Vector) -> tuple[Vector, Vector]:
        return -curvatures * np.tanh(margins[:, 0] / 2), curvatures * (1 - 6 * curvatures)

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

    def null_model(self, labels: LabelSummary) -> tuple[Vector, float]:
        shares, entropy = shares_and_entropy(labels)
        return np.diff(np.log(shares)) + labels.location, entropy
