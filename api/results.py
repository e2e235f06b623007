"""What `solve` returns, and `load` reads back."""

import warnings
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import FitWarning, InputError
from anylag.runs.folder import read_trace
from anylag.runs.model import Model, class_value
from anylag.runs.result import Report, TracePoint, read_result, untrained_warning
from anylag.shards import encode_for_prediction, table_from_arrays


@dataclass(frozen=True, repr=False)
class Result(Report):
    """Has an attribute for each key of `result.json` that docs/results.md lists."""

    trace: tuple[TracePoint, ...] = ()
    _model: Model | None = field(default=None, compare=False)
    _labels: dict[str, Any] = field(default_factory=dict, compare=False)
    """Each class as the caller gave it, such as True or "01"."""

    def __repr__(self) -> str:
        return f"<Result {self.status}: objective {self.objective}. {self.message}>"

    @property
    def coef(self) -> Vector:
        """In the units of the data's own columns. For costs of your own, this is x."""
        return self._fitted.coef

    @property
    def intercept(self) -> Vector | float:
        return self._fitted.intercept

    @property
    def features(self) -> list[str]:
        return self._fitted.features

    @property
    def classes(self) -> list[Any]:
        return [self._as_given(name) for name in self._fitted.classes]

    def predict(self, X: Any) -> np.ndarray:
        """A class for each row, or for a regression a number."""
        margins, model = self._margins(X), self._fitted
        if not model.classes:
            return margins[:, 0]
        values = [self._as_given(name) for name in model.outcomes]
        outcomes = np.array(values, dtype=None if len(set(map(type, values))) == 1 else object)
        predictions: np.ndarray = outcomes[model.probabilities(margins).argmax(axis=1)]
        return predictions

    def predict_proba(self, X: Any) -> Vector:
        """A column for each class. Under the logistic loss: the negative, then the positive."""
        if not self._fitted.classes:
            raise InputError("This model is not a classifier, so it has no probabilities.")
        return self._fitted.probabilities(self._margins(X))

    @property
    def _fitted(self) -> Model:
        if self._model is None:
            raise InputError(f"This run ended before it had a model. {self.message}")
        return self._model

    def _as_given(self, name: str) -> Any:
        return self._labels.get(name, class_value(name))

    def _margins(self, X: Any) -> Vector:
        space = self._fitted.space
        if space is None:
            raise InputError("This run minimised costs of your own, so it has nothing to predict.")
        if warning := untrained_warning(self, self._fitted):
            warnings.warn(warning, FitWarning, stacklevel=3)
        missing: Any = "error" if space.fill_values is None else "fill"
        rows = encode_for_prediction(table_from_arrays(X), space, missing)
        return self._fitted.margins(rows.matrix, rows.unit)


def load(folder: str | PathLike[str]) -> Result:
    """Read a run's folder, or an agent's state folder."""
    report, model = read_result(Path(folder))
    return Result(**vars(report), trace=tuple(read_trace(Path(folder))), _model=model)
