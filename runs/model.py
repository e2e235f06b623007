"""A fitted model in the units of the user's own columns, and its predictions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.records import from_plain, to_plain
from anylag.optim.design import Design
from anylag.optim.losses import LOSSES, RowLoss, make_loss, sigmoid, softmax
from anylag.optim.scaling import Scaling
from anylag.runs.options import LossName
from anylag.runs.problem import Problem
from anylag.shards import FeatureSpace, ForPrediction, class_value

_FEW_CLASSES = 20  # more numbers than these may be identifiers


@dataclass(frozen=True)
class Model:
    weights: Vector
    """A row for each output."""
    biases: Vector
    space: FeatureSpace | None = None
    loss: LossName | None = None
    positive: tuple[str, ...] = ()
    power: float | None = None
    """Of a Tweedie loss."""
    weighted: bool = False
    """Whether its rows or its classes had weights."""

    @classmethod
    def at(cls, problem: Problem, x: Vector) -> "Model":
        weights, biases = problem.scaling().unscale(x)
        # Unscaling can round a coefficient past its bound. Adding zero clears −0.0.
        np.clip(weights, *problem.box(), out=weights)
        weights += 0.0
        power = problem.power if problem.loss == "tweedie" else None
        fitted = problem.space, problem.loss, problem.positive, power, problem.is_weighted
        return cls(weights, biases, *fitted)

    @classmethod
    def of(cls, problem: Problem, x: Vector | None) -> "Model | None":
        """Subproblems have an answer by name, and no model."""
        return None if x is None or problem.has_subproblems else cls.at(problem, x)

    @property
    def coef(self) -> Vector:
        return self.weights if self.loss == "softmax" else self.weights[0]

    @property
    def intercept(self) -> Vector | float:
        return self.biases if self.loss == "softmax" else float(self.biases[0])

    @property
    def features(self) -> list[str]:
        return list(self._each_feature())

    def _each_feature(self) -> Iterator[str]:
        if self.space is None:
            return map(str, range(1, self.weights.shape[1] + 1))
        return self.space.each_feature_name()

    @property
    def classes(self) -> tuple[str, ...]:
        return self.space.classes if self.space else ()

    @property
    def holds_words(self) -> bool:
        """Whether it names categories or classes, which are cells of the sites' files."""
        numbered = all(not isinstance(self.as_given(name), str) for name in self.classes)
        few = len(self.classes) <= _FEW_CLASSES
        return bool(self.space and self.space.categories) or not (numbered and few)

    @property
    def outcomes(self) -> tuple[str, ...]:
        """What the model tells apart. Classes that `positive` groups are joined by |."""
        if self.loss != "logistic":
            return self.classes
        negative = (name for name in self.classes if name not in self.positive)
        return "|".join(negative), "|".join(self.positive)

    def as_given(self, name: str) -> int | float | str:
        """A class as the data had it: a number, a truth value or text."""
        originals = self.space.original_classes if self.space else {}
        return originals.get(name, class_value(name))

    def outcome_of(self, classes: np.ndarray) -> np.ndarray:
        """The position in `outcomes` of each class, or −1 for one that training did not see."""
        known = {
            name: int(name in self.positive) if self.loss == "logistic" else at
            for at, name in enumerate(self.classes)
        }
        return np.array([known.get(name, -1) for name in classes])

    def margins(self, rows: ForPrediction) -> Vector:
        width = self.weights.shape[1]
        scaling = Scaling(np.full(width, rows.unit), np.zeros(width), intercept=True)
        x = np.column_stack([self.weights, self.biases]).ravel()
        margins = Design(rows.matrix, scaling).margins(x)
        return margins if rows.offsets is None else margins + rows.offsets[:, None]

    @np.errstate(over="ignore")
    def means(self, margins: Vector) -> Vector:
        """What a regression predicts. For Cox, the logarithm of the hazard ratio."""
        return np.exp(margins[:, 0]) if self.loss and LOSSES[self.loss].log_link else margins[:, 0]

    @np.errstate(all="ignore")
    def mean_deviance(self, margins: Vector, labels: Vector) -> float | None:
        """Under the log link. NaN if a label lies outside the loss's domain."""
        loss = make_loss(self.loss or "squared", power=self.power, delta=1.0)
        if not (loss.log_link and isinstance(loss, RowLoss)):
            return None
        return 2 * float(loss.values(margins, labels).mean())

    def probabilities(self, margins: Vector) -> Vector:
        """A column for each of `outcomes`."""
        if self.loss == "softmax":
            return softmax(margins)
        return sigmoid(np.hstack([-margins, margins]))

    def to_json(self) -> dict[str, Any]:
        """The two long lists are left as an array and an iterator."""
        return {
            "loss": self.loss,
            "coef": self.coef,
            "intercept": to_plain(self.intercept, binary=False),
            "features": self._each_feature(),
            "classes": [self.as_given(name) for name in self.classes],
            "positive": list(self.positive),
            "power": self.power,
            "weighted": self.weighted,
            "space": to_plain(self.space, binary=False),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Model":
        model = cls(
            np.array(stored["coef"], dtype=np.float64, ndmin=2),
            np.array(stored["intercept"], dtype=np.float64, ndmin=1),
            from_plain(FeatureSpace, stored["space"]) if stored["space"] else None,
            stored["loss"],
            tuple(stored["positive"]),
            stored.get("power"),
            stored.get("weighted", False),
        )
        if model.weights.shape != (len(model.biases), len(model.features)):
            raise ValueError("coef does not match the intercept and the features")
        return model
