"""The base of the families whose label is a class."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.escaping import plain
from anylag.models.family import LabelSummary
from anylag.models.frame import Frame
from anylag.models.linear.family import RowFamily
from anylag.shards import FeatureSpace


class Classifier(RowFamily):
    classifies = can_separate = True
    ratio = "odds ratio"

    @abstractmethod
    def predict(self, margins: Vector) -> Vector:
        """A column for each of the `outcomes`."""

    def outcomes(self, classes: Sequence[str]) -> tuple[str, ...]:
        """What the model tells apart."""
        return tuple(classes)

    def outcome_of_each(self, classes: Sequence[str]) -> np.ndarray:
        return np.arange(len(classes))

    def targets(self, frame: Frame, labels: Vector) -> tuple[Vector, Vector | None]:
        """Balancing gives each outcome the same weight, and keeps the total."""
        if not frame.totals.class_weights:
            return labels, None
        outcomes = self.outcome_of_each(frame.space.classes)
        weights = np.bincount(outcomes, frame.totals.class_weights)
        return labels, (weights.mean() / weights[outcomes])[labels.astype(np.intp)]

    def score(self, space: FeatureSpace, margins: Vector, labels: Any) -> str:
        known = dict(zip(space.classes, self.outcome_of_each(space.classes), strict=True))
        truth, chances = np.array([known.get(n, -1) for n in labels]), self.predict(margins)
        score = f"accuracy {np.mean(chances.argmax(axis=1) == truth):.6f}"
        if (unseen := truth < 0).any():
            example = plain(str(labels[unseen][0]))
            return (
                f"{score}; {unseen.sum():,} have a class that training never saw, such as {example}"
            )
        of_truth = np.maximum(chances[np.arange(len(truth)), truth], np.finfo(float).tiny)
        return f"{score}, log loss {-np.log(of_truth).mean():.6f}"


def shares_and_entropy(labels: LabelSummary) -> tuple[Vector, float]:
    """Of the classes. The entropy is summed over the rows."""
    counts = np.array(labels.counts)
    shares = np.where(counts > 0, counts, counts[counts > 0].min() / 2) / counts.sum()
    return shares, float(-counts @ np.log(shares))
