"""Scikit-learn estimators."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    validate_data,
)

from anylag.common.arrays import Vector
from anylag.common.errors import InputError
from anylag.common.escaping import plain
from anylag.models import FAMILIES
from anylag.models.family import Family
from anylag.models.logistic import sigmoid
from anylag.models.softmax import softmax
from anylag.solving import solve

_SMALL_ENTRIES = 2_000_000  # below this, starting processes takes longer than the fit
_KINDS = {name: Family.named(name) for name in FAMILIES}
_REGRESSIONS = {n: kind for n, kind in _KINDS.items() if not (kind.classifies or kind.has_baseline)}


def _rows_that_count(X: Any, y: Any, **given: Any) -> tuple[Any, Any, dict[str, Any]]:
    """In scikit-learn a weight of 0 is the usual way to leave a row out, so it gets no warning."""
    arrays = {
        name: check_array(values, ensure_2d=False, dtype=np.float64, input_name=name)
        for name, values in given.items()
        if values is not None
    }
    check_consistent_length(X, *arrays.values())
    weights = arrays.get("sample_weight")
    if weights is None or weights.ndim != 1 or weights.all():
        return X, y, arrays
    if not (kept := weights != 0).any():
        raise InputError("Every sample weight is zero, so there is nothing to fit.")
    return X[kept], y[kept], {name: values[kept] for name, values in arrays.items()}


class _LinearModel(BaseEstimator):  # type: ignore[misc]
    def _fit(self, X: Any, y: Any, **problem: Any) -> None:
        options = self.get_params() | problem
        options["intercept"] = options.pop("fit_intercept")
        options["agents"] = min(options["agents"], X.shape[0])
        if options["transport"] == "auto":
            options["transport"] = "sim" if X.size < _SMALL_ENTRIES else "zmq"
        self.result_ = solve(X, y, **options)
        if self.result_.status != "converged":
            warnings.warn(plain(self.result_.message), ConvergenceWarning, stacklevel=3)
        self.n_iter_ = max(agent.updates for agent in self.result_.agents)

    def _margins(self, X: Any) -> Vector:
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        return np.asarray(X @ self.coef_.T + self.intercept_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class AnylagClassifier(ClassifierMixin, _LinearModel):  # type: ignore[misc]
    """Logistic regression, or softmax for more than two classes.

    The objective is the mean loss + (l2/2)‖w‖² + l1‖w‖₁, so l2 = 1/(C·N) gives scikit-learn's
    LogisticRegression on N rows. docs/options.md describes the parameters. `transport="auto"`
    simulates the agents on small data, and starts processes on large. The full report is
    `result_`.
    """

    def __init__(
        self,
        *,
        class_weight: str | dict[Any, float] | None = None,
        l2: float = 1e-3,
        l1: float = 0.0,
        fit_intercept: bool = True,
        scale: str = "none",
        agents: int = 4,
        topology: str = "ring",
        method: Any = "auto",
        transport: str = "auto",
        tol: float | None = None,
        max_seconds: float = 600.0,
        seed: int = 0,
    ) -> None:
        self.class_weight = class_weight
        self.l2, self.l1, self.fit_intercept, self.scale = l2, l1, fit_intercept, scale
        self.agents, self.topology = agents, topology
        self.method, self.transport = method, transport
        self.tol, self.max_seconds, self.seed = tol, max_seconds, seed

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        X, y = validate_data(self, X, y, accept_sparse="csr")
        check_classification_targets(y)
        X, y, arrays = _rows_that_count(X, y, sample_weight=sample_weight, offset=offset)
        if by_class := isinstance(self.class_weight, dict):
            weights = compute_sample_weight(self.class_weight, y) * arrays.pop("sample_weight", 1)
            X, y, arrays = _rows_that_count(X, y, sample_weight=weights, **arrays)
        self.classes_, codes = np.unique(y, return_inverse=True)
        self._fit(X, codes, class_weight=None if by_class else self.class_weight, **arrays)
        self.coef_ = np.atleast_2d(self.result_.coef)
        self.intercept_ = np.atleast_1d(self.result_.intercept)
        return self

    def decision_function(self, X: Any) -> Vector:
        margins = self._margins(X)
        return margins[:, 0] if margins.shape[1] == 1 else margins

    def predict_proba(self, X: Any) -> Vector:
        margins = self._margins(X)
        return (
            sigmoid(np.hstack([-margins, margins])) if margins.shape[1] == 1 else softmax(margins)
        )

    def predict(self, X: Any) -> Any:
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]


class AnylagRegressor(RegressorMixin, _LinearModel):  # type: ignore[misc]
    """Least squares, Huber, Poisson, gamma or Tweedie regression, with penalties and bounds.

    The objective is the mean of ½(prediction − y)² + (l2/2)‖w‖² + l1‖w‖₁. So l2 = alpha/N gives
    scikit-learn's Ridge on N rows, and l1 = alpha with l2 = 0 gives its Lasso. The last three
    losses have the log link, and l2 = alpha gives its PoissonRegressor and the like. The other
    parameters are those of AnylagClassifier.
    """

    def __init__(
        self,
        *,
        loss: str = "squared",
        huber_delta: float = 1.0,
        power: float = 1.5,
        lower: Any = None,
        upper: Any = None,
        l2: float = 1e-3,
        l1: float = 0.0,
        fit_intercept: bool = True,
        scale: str = "none",
        agents: int = 4,
        topology: str = "ring",
        method: Any = "auto",
        transport: str = "auto",
        tol: float | None = None,
        max_seconds: float = 600.0,
        seed: int = 0,
    ) -> None:
        self.power = power
        self.loss, self.huber_delta, self.lower, self.upper = loss, huber_delta, lower, upper
        self.l2, self.l1, self.fit_intercept, self.scale = l2, l1, fit_intercept, scale
        self.agents, self.topology = agents, topology
        self.method, self.transport = method, transport
        self.tol, self.max_seconds, self.seed = tol, max_seconds, seed

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> Self:
        if self.loss not in _REGRESSIONS:
            listed = ", ".join(map(repr, _REGRESSIONS))
            raise InputError(f"A regressor's loss is one of {listed}, not {self.loss!r}.")
        X, y = validate_data(self, X, y, accept_sparse="csr", y_numeric=True)
        X, y, arrays = _rows_that_count(
            X, y, sample_weight=sample_weight, offset=offset, exposure=exposure
        )
        self._fit(X, y, **arrays)
        self.coef_, self.intercept_ = self.result_.coef, self.result_.intercept
        return self

    def predict(self, X: Any) -> Vector:
        """At an offset of 0 and an exposure of 1. `result_.predict` takes others."""
        return _REGRESSIONS[self.loss]().predict(self._margins(X)[:, None])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss in _KINDS and _KINDS[self.loss].log_link
        return tags
