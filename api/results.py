"""What `solve` returns, and `load` reads back."""

import warnings
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import DataWarning, FitWarning, InputError
from anylag.dask_prediction import predict_lazily
from anylag.inputs import as_table, require_a_file
from anylag.keywords import with_keywords
from anylag.runs.folder import read_trace
from anylag.runs.model import Model
from anylag.runs.options import FileOptions
from anylag.runs.result import Report, TracePoint, read_result, untrained_warning
from anylag.runs.settings import take_file_format
from anylag.shards import FileFormat, encode_for_prediction


@dataclass(frozen=True, repr=False)
class Result(Report):
    """Has an attribute for each key of `result.json` that docs/results.md lists."""

    trace: tuple[TracePoint, ...] = ()
    _model: Model | None = field(default=None, compare=False)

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
        return [self._fitted.as_given(name) for name in self._fitted.classes]

    @with_keywords(FileOptions)
    def predict(self, X: Any, **options: Unpack[FileOptions]) -> Any:
        """A class for each row, or for a regression a number.

        X is an array, a sparse matrix, a frame or a path, and gives a NumPy array. A Dask array
        gives a lazy array, and a Dask frame a lazy series.
        """
        return self._apply(X, dict(options), probabilities=False)

    @with_keywords(FileOptions)
    def predict_proba(self, X: Any, **options: Unpack[FileOptions]) -> Any:
        """A column for each class. Under the logistic loss: the negative, then the positive.

        X is as for `predict`. A Dask frame gives a lazy frame.
        """
        if not self._fitted.classes:
            raise InputError("This model is not a classifier, so it has no probabilities.")
        return self._apply(X, dict(options), probabilities=True)

    @property
    def _fitted(self) -> Model:
        if self._model is None:
            raise InputError(f"This run ended before it had a model. {self.message}")
        return self._model

    def _apply(self, X: Any, options: dict[str, Any], *, probabilities: bool) -> Any:
        model, file_format = self._fitted, take_file_format(options)
        if options:
            raise InputError(f"Predicting takes no option {next(iter(options))!r}.")
        if model.space is None:
            raise InputError("This run minimised costs of your own, so it has nothing to predict.")
        require_a_file(file_format, X)
        if warning := untrained_warning(self, model):
            warnings.warn(warning, FitWarning, stacklevel=3)
        predictor = partial(_predict, model, file_format, probabilities)
        if hasattr(X, "__dask_graph__"):
            return predict_lazily(X, predictor, [model.as_given(name) for name in model.outcomes])
        values, notes = predictor(X)
        for note in notes:
            warnings.warn(note, DataWarning, stacklevel=3)
        return values


def _predict(
    model: Model, file_format: FileFormat, probabilities: bool, X: Any
) -> tuple[np.ndarray, tuple[str, ...]]:
    assert model.space is not None
    missing: Any = "error" if model.space.fill_values is None else "fill"
    table = as_table(X, None, "X", file_format)
    rows = encode_for_prediction(table, model.space, missing, scored=False)
    margins = model.margins(rows.matrix, rows.unit)
    if not model.classes:
        return margins[:, 0], rows.notes
    if probabilities:
        return model.probabilities(margins), rows.notes
    values = [model.as_given(name) for name in model.outcomes]
    outcomes = np.array(values, dtype=None if len(set(map(type, values))) == 1 else object)
    return outcomes[model.probabilities(margins).argmax(axis=1)], rows.notes


def load(folder: str | PathLike[str]) -> Result:
    """Read a run's folder, or an agent's state folder."""
    report, model = read_result(Path(folder))
    return Result(**vars(report), trace=tuple(read_trace(Path(folder))), _model=model)
