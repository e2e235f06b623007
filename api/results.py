"""What `solve` returns, and `load` reads back."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import DataWarning, FitWarning, InputError, MissingValue, RunError
from anylag.common.escaping import plain
from anylag.dask_prediction import predict_lazily
from anylag.findings import as_records
from anylag.inputs import as_table, require_a_file, with_row_arrays
from anylag.keywords import with_keywords
from anylag.runs import hypotheses
from anylag.runs.findings import read_findings
from anylag.runs.folder import read_trace
from anylag.runs.history import History, Sample, read_history, samples_of
from anylag.runs.inference import Term
from anylag.runs.model import Model
from anylag.runs.options import PredictOptions
from anylag.runs.result import (
    Report,
    TracePoint,
    offset_warning,
    read_result,
    untrained_warning,
    why_no_model,
)
from anylag.runs.settings import take_file_format
from anylag.runs.summary.forms import FitSummary, SideBySide, Summary
from anylag.shards import FileFormat, encode_for_prediction

if TYPE_CHECKING:
    from anylag.coordinator.outcome import Outcome


@dataclass(frozen=True, repr=False)
class Result(Report):
    """Has an attribute for each key of `result.json` that docs/results.md lists."""

    trace: tuple[TracePoint, ...] = ()
    history: tuple[Sample, ...] = field(default=(), compare=False)
    """With `record`: the agents' iterates and counts, in the order of time."""
    _model: Model | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        return f"<Result {self.status}: objective {self.objective}. {plain(self.message)}>"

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

    @with_keywords(PredictOptions)
    def predict(self, X: Any, **options: Unpack[PredictOptions]) -> Any:
        """A class for each row, or for a regression its mean; or its log hazard ratio.

        X is an array, a sparse matrix, a frame or a path, and gives a NumPy array. A Dask array
        gives a lazy array, and a Dask frame a lazy series.
        """
        return self._apply(X, dict(options), probabilities=False)

    @with_keywords(PredictOptions)
    def predict_proba(self, X: Any, **options: Unpack[PredictOptions]) -> Any:
        """A column for each class. Under the logistic loss: the negative, then the positive.

        X is as for `predict`. A Dask frame gives a lazy frame.
        """
        if not self._fitted.classes:
            raise InputError("This model is not a classifier, so it has no probabilities.")
        return self._apply(X, dict(options), probabilities=True)

    def summary(self) -> FitSummary:
        """The table of estimates. Print it, show it in a notebook, or `save` it as CSV or HTML."""
        return FitSummary(_with_site_errors(self, None), self._fitted)

    def test(self, term: str | Sequence[str]) -> hypotheses.Hypothesis:
        """Wald's test that all coefficients of a term, or of several, are 0."""
        return hypotheses.joint_test(self, self._fitted, term)

    def contrast(self, weights: Mapping[str, float]) -> Term:
        """A weighted sum of coefficients, by their names, with its error, test and interval."""
        return hypotheses.contrast(self, weights)

    @property
    def _fitted(self) -> Model:
        if self._model is None:
            raise InputError(why_no_model(self, "This run"))
        return self._model

    def _apply(self, X: Any, options: dict[str, Any], *, probabilities: bool) -> Any:
        model, file_format = self._fitted, take_file_format(options)
        site = options.pop("site", None) or self.only_site
        given = {role: options.pop(role, None) for role in ("offset", "exposure")}
        arrays = {role: values for role, values in given.items() if values is not None}
        if options:
            raise InputError(f"Predicting takes no option {next(iter(options))!r}.")
        if model.space is None:
            raise InputError("This run minimised costs of your own, so it has nothing to predict.")
        require_a_file(file_format, X)
        if "exposure" in arrays and not (model.family and model.family.log_link):
            raise InputError("exposure= is for a model with the log link. Others take offset=.")
        for warning in filter(None, [untrained_warning(self, model), offset_warning(self, arrays)]):
            warnings.warn(warning, FitWarning, stacklevel=3)
        predictor = partial(_predict, model, file_format, probabilities, site, arrays)
        if hasattr(X, "__dask_graph__"):
            if arrays:
                raise InputError("With Dask, the offset and the exposure must be columns of X.")
            return predict_lazily(X, predictor, [model.as_given(name) for name in model.outcomes])
        values, notes = predictor(X)
        for note in notes:
            warnings.warn(note, DataWarning, stacklevel=3)
        return values


def _predict(
    model: Model,
    file_format: FileFormat,
    probabilities: bool,
    site: str | None,
    arrays: dict[str, Any],
    X: Any,
) -> tuple[np.ndarray, tuple[str, ...]]:
    assert model.space is not None
    missing: Any = "error" if model.space.fill_values is None else "fill"
    table = with_row_arrays(as_table(X, None, "X", file_format), arrays)
    try:
        rows = encode_for_prediction(table, model.space, missing, scored=False, site=site)
    except MissingValue as gap:  # each row of X gets a prediction, so none can be dropped here
        raise InputError(f"{gap.fact} Fill it in, or leave such rows out of X.") from None
    predicted = model.predict(model.margins(rows))
    if probabilities or not model.classes:
        return predicted, rows.notes
    values = [model.as_given(name) for name in model.outcomes]
    outcomes = np.array(values, dtype=None if len(set(map(type, values))) == 1 else object)
    return outcomes[predicted.argmax(axis=1)], rows.notes


def likelihood_ratio(small: Result, large: Result) -> hypotheses.Hypothesis:
    """Test a model against a larger one that contains it. Both must have had the same rows."""
    return hypotheses.likelihood_ratio(_with_model(small), _with_model(large))


def side_by_side(fits: Mapping[str, Result] | Sequence[Result]) -> Summary:
    """One table with a column for each fit. A dict names them. It is as a fit's `summary`."""
    if not isinstance(fits, Mapping | list | tuple) or not fits:
        raise InputError("side_by_side takes a list of results, or a dict of them by name.")
    named = fits if isinstance(fits, Mapping) else {f"Model {n}": f for n, f in enumerate(fits, 1)}
    return SideBySide({str(name): _with_model(fit) for name, fit in named.items()})


def _with_model(result: object) -> tuple[Report, Model]:
    if not isinstance(result, Result):
        raise InputError(f"This needs the result of a fit, and not a {type(result).__name__}.")
    return _with_site_errors(result, None), result._fitted


def result_of(outcome: "Outcome") -> Result:
    """Raises or warns. Call it on the user's thread, so that their filters and their line apply."""
    if outcome.report.status in ("failed", "diverged"):
        error = (InputError if outcome.bad_input else RunError)(outcome.report.message)
        for message in outcome.data_warnings:  # one of them may be the cause
            error.add_note(message)
        raise error
    for message in outcome.data_warnings:
        warnings.warn(message, DataWarning, stacklevel=3)
    for message in outcome.fit_warnings:
        warnings.warn(message, FitWarning, stacklevel=3)
    return _as_result(outcome.report, outcome.trace, outcome.history, outcome.model)


def load(folder: str | PathLike[str]) -> Result:
    """Read a run's folder, or an agent's state folder.

    That of a study's table, curves or evaluation gives what their method gave.
    """
    if findings := read_findings(Path(folder)):
        return as_records(findings)  # type: ignore[no-any-return]
    report, model = read_result(Path(folder))
    return _as_result(report, read_trace(Path(folder)), read_history(Path(folder)), model)


def _as_result(
    report: Report, trace: Sequence[TracePoint], history: History, model: Model | None
) -> Result:
    """A site's own term gets NaN as its error, so that code that formats errors still works."""
    fields = vars(_with_site_errors(report, math.nan))
    return Result(**fields, trace=tuple(trace), history=samples_of(history), _model=model)


def _with_site_errors(report: Report, error: float | None) -> Report:
    if not (inference := report.inference):
        return report
    terms = (replace(t, std_error=error) if t.is_sites_own else t for t in inference.terms)
    return replace(report, inference=replace(inference, terms=tuple(terms)))
