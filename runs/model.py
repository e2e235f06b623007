"""A fitted model in the units of the user's own columns, and its predictions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.records import from_plain, to_plain
from anylag.models.classifier import Classifier
from anylag.models.family import Family
from anylag.models.linear.design import Design
from anylag.optim.scaling import Scaling
from anylag.runs.problem import Problem
from anylag.shards import FeatureSpace, ForPrediction, class_value

_FEW_CLASSES = 20  # more numbers than these may be identifiers


@dataclass(frozen=True)
class Model:
    weights: Vector
    """A row for each output."""
    biases: Vector
    space: FeatureSpace | None = None
    family: Family | None = None
    weighted: bool = False
    """Whether its rows or its classes had weights."""

    @classmethod
    def at(cls, problem: Problem, x: Vector, parameters: tuple[float, ...] = ()) -> "Model":
        weights, biases = problem.scaling().unscale(x)
        # Unscaling can round a coefficient past its bound. Adding zero clears −0.0.
        np.clip(weights, *problem.box(), out=weights)
        weights += 0.0
        if not (fitted := problem.regression):
            return cls(weights, biases)
        space = fitted.space
        if fitted.mixed and (formula := space.formula):  # predictions need only the fixed terms
            space = replace(space, formula=formula.with_fixed_terms())
            weights = weights[:, : space.width]
        return cls(weights, biases, space, fitted.family.at(parameters), fitted.is_weighted)

    @classmethod
    def of(
        cls, problem: Problem, x: Vector | None, parameters: tuple[float, ...] = ()
    ) -> "Model | None":
        """Subproblems have an answer by name, and no model."""
        return None if x is None or problem.has_subproblems else cls.at(problem, x, parameters)

    @property
    def coef(self) -> Vector:
        return self.weights if len(self.biases) > 1 else self.weights[0]

    @property
    def intercept(self) -> Vector | float:
        return self.biases if len(self.biases) > 1 else float(self.biases[0])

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
        return self.family.outcomes(self.classes) if isinstance(self.family, Classifier) else ()

    def as_given(self, name: str) -> int | float | str:
        """A class as the data had it: a number, a truth value or text."""
        originals = self.space.original_classes if self.space else {}
        return originals.get(name, class_value(name))

    def margins(self, rows: ForPrediction) -> Vector:
        width = self.weights.shape[1]
        scaling = Scaling(np.full(width, rows.unit), np.zeros(width), intercept=True)
        x = np.column_stack([self.weights, self.biases]).ravel()
        margins = Design(rows.matrix, scaling).margins(x)
        return margins if rows.offsets is None else margins + rows.offsets[:, None]

    def predict(self, margins: Vector) -> Vector:
        """For a classifier, the chances of the `outcomes`."""
        assert self.family is not None
        return self.family.predict(margins)

    def to_json(self) -> dict[str, Any]:
        """The two long lists are left as an array and an iterator."""
        family = to_plain(self.family, binary=False) or {}
        return {
            "loss": family.get("name"),
            "coef": self.coef,
            "intercept": to_plain(self.intercept, binary=False),
            "features": self._each_feature(),
            "classes": [self.as_given(name) for name in self.classes],
            "positive": family.get("positive", []),
            "power": family.get("power"),
            "family": family or None,
            "weighted": self.weighted,
            "space": to_plain(self.space, binary=False),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Model":
        model = cls(
            np.array(stored["coef"], dtype=np.float64, ndmin=2),
            np.array(stored["intercept"], dtype=np.float64, ndmin=1),
            from_plain(FeatureSpace, stored["space"]) if stored["space"] else None,
            _family_of(stored) if stored["loss"] else None,
            stored.get("weighted", False),
        )
        if model.weights.shape != (len(model.biases), len(model.features)):
            raise ValueError("coef does not match the intercept and the features")
        return model


def _family_of(stored: dict[str, Any]) -> Family:
    """An older result has no `family`, but all that predictions need under keys of its own."""
    older = stored | {"name": stored["loss"], "classes": len(stored["classes"])}
    return from_plain(Family, stored.get("family") or older)  # type: ignore[type-abstract]
