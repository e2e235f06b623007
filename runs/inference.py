"""The table of estimates: tests, intervals and the measures of fit."""

import math
from dataclasses import dataclass

import numpy as np

from anylag.optim.inference.errors import ErrorKind, Estimates
from anylag.runs.analysis import reference_levels
from anylag.runs.problem import Problem

INTERCEPT = "Intercept"
LEVEL = 0.95


@dataclass(frozen=True)
class Term:
    name: str
    estimate: float | None = None
    std_error: float | None = None
    statistic: float | None = None
    p_value: float | None = None
    low: float | None = None
    high: float | None = None
    """Wald's 95% interval."""
    note: str | None = None
    """Why there is no estimate: aliased, or separated."""


@dataclass(frozen=True)
class SiteRows:
    name: str
    rows: int
    dropped_rows: int


@dataclass(frozen=True)
class Inference:
    errors: ErrorKind
    terms: tuple[Term, ...]
    rows: int
    deviance: float
    log_likelihood: float | None
    aic: float | None
    dispersion: float | None
    df_residual: int
    df_test: int | None
    """Of the t distribution behind the tests and intervals. None for the normal one."""
    events: int | None
    sites: tuple[SiteRows, ...]


def tabulate(estimates: Estimates, problem: Problem, sites: tuple[SiteRows, ...]) -> Inference:
    assert problem.space is not None and problem.errors is not None
    loss, spare = problem.loss_function(), problem.space.rows - estimates.rank
    df = spare if loss.has_dispersion and problem.errors == "model" else None
    df = problem.sites - 1 if problem.errors == "site" else df
    names = [*problem.space.each_feature_name(), *[INTERCEPT] * problem.intercept]
    shown = np.roll(np.flatnonzero(~reference_levels(problem)), int(problem.intercept)).tolist()
    prefixes = [f"{name}: " for name in problem.space.classes[1:]] if problem.outputs > 1 else [""]
    # A model that fits every row leaves nothing to measure the errors by.
    has_errors = spare > 0 or (problem.errors == "model" and not loss.has_dispersion)
    terms = tuple(
        _term(prefix + names[at], output * len(names) + at, estimates, df, has_errors)
        for output, prefix in enumerate(prefixes)
        for at in shown
    )
    likelihood, parameters = estimates.log_likelihood, estimates.rank + loss.has_dispersion
    return Inference(
        problem.errors,
        terms,
        problem.space.rows,
        estimates.deviance,
        likelihood,
        None if likelihood is None else 2 * (parameters - likelihood),
        estimates.dispersion,
        spare,
        df,
        problem.totals.events if problem.totals and problem.loss == "cox" else None,
        sites,
    )


def _term(name: str, at: int, estimates: Estimates, df: int | None, has_errors: bool) -> Term:
    from scipy import special

    if at in estimates.aliased or at in estimates.separated:
        return Term(name, note="aliased" if at in estimates.aliased else "separated")
    estimate, error = float(estimates.values[at]) + 0.0, float(estimates.std_errors[at])
    if not (has_errors and error > 0 and math.isfinite(statistic := estimate / error)):
        return Term(name, estimate, error if has_errors else None)
    below, tail = -abs(statistic), (1 + LEVEL) / 2
    p_value = 2 * float(special.ndtr(below) if df is None else special.stdtr(df, below))
    reach = error * float(special.ndtri(tail) if df is None else special.stdtrit(df, tail))
    return Term(name, estimate, error, statistic, p_value, estimate - reach, estimate + reach)
