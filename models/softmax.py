"""The softmax loss, for more than two classes."""

from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.models.classifier import Classifier, shares_and_entropy
from anylag.models.family import LARGEST_FALL, LabelSummary


def softmax(margins: Vector) -> Vector:
    powers: Vector = margins - margins.max(axis=1, keepdims=True)
    np.exp(powers, out=powers)
    powers /= powers.sum(axis=1, keepdims=True)
    return powers


def _complements(chances: Vector) -> Vector:
    """1 − p. For a likely class it is summed from the others, since it would cancel to nothing."""
    likely = chances > 0.75
    return np.where(likely, (chances * ~likely).sum(axis=1, keepdims=True), 1 - chances)


@dataclass(frozen=True)
class Softmax(Classifier):
    """log Σ exp(z_c) − z_b, with b the index of the row's class."""

    name, title = "softmax", "Multinomial regression"
    max_curvature, compares_outputs = 0.5, True
    classes: int

    @property
    def outputs(self) -> int:
        return self.classes

    def predict(self, margins: Vector) -> Vector:
        return softmax(margins)

    def values(self, margins: Vector, targets: Vector) -> Vector:
        shifted = margins - margins.max(axis=1, keepdims=True)
        own = shifted[np.arange(len(targets)), targets.astype(np.intp)]
        return np.asarray(np.log(np.exp(shifted).sum(axis=1)) - own)

    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        slopes = softmax(margins)
        own = np.arange(len(targets)), targets.astype(np.intp)
        # p − 1 is summed from the other classes, since it cancels to nothing when p is near 1.
        slopes[own] = 0.0
        slopes[own] = -slopes.sum(axis=1)
        return slopes

    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        chances = softmax(margins)
        mean: Vector = (chances * (1 - chances)).sum(axis=1) / (self.classes - 1)
        return mean

    def own_curvatures(self, margins: Vector, targets: Vector, damping: float = 0.0) -> Vector:
        chances = softmax(margins)
        return chances * _complements(chances)

    def curvature_roots(self, margins: Vector, targets: Vector) -> Vector:
        chances = softmax(margins)
        own = np.eye(self.classes, dtype=bool)
        vectors = np.where(own, _complements(chances)[:, None, :], -chances[:, None, :])
        return np.asarray(np.sqrt(chances)[:, :, None] * vectors)

    def too_far(self, margins: Vector, moves: Vector, targets: Vector) -> np.ndarray:
        chances = softmax(margins)
        moves = moves - np.take_along_axis(moves, chances.argmax(axis=1)[:, None], axis=1)
        fall = (chances * moves).sum(axis=1, keepdims=True) - moves
        return np.asarray((~(fall <= LARGEST_FALL) & (chances > 0)).any(axis=1))

    def leads(self, moves: Vector, targets: Vector) -> Vector:
        own: Vector = moves[np.arange(len(targets)), targets.astype(np.intp)]
        return own[:, None] - moves

    def summarise_labels(self, targets: Vector, weights: Vector, offsets: Vector) -> LabelSummary:
        counts = np.bincount(targets.astype(np.intp), weights, minlength=self.classes)
        return LabelSummary(tuple(counts.tolist()))

    def null_model(self, labels: LabelSummary) -> tuple[Vector, float]:
        shares, entropy = shares_and_entropy(labels)
        return np.log(shares) - np.log(shares).mean(), entropy


@dataclass(frozen=True)
class SoftmaxHessian(Softmax):
    """Its slopes are (1 − θ)·Hessian + θ·bound times the margins, given chances as targets."""

    theta: float

    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        centred = margins - (targets * margins).sum(axis=1, keepdims=True)
        blend: Vector = (1 - self.theta) * targets * centred
        return blend + self.theta * self.max_curvature * margins
