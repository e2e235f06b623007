"""The table of estimates: tests, intervals and the measures of fit."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from anylag.optim.inference.errors import ErrorKind, Estimates
from anylag.runs.analysis import reference_levels
from anylag.runs.problem import Problem
from anylag.shards.formula.terms import Term as FormulaTerm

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
    is_sites_own: bool = False
    """Errors clustered by site say nothing of a coefficient that one site determines."""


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
    sites_own, terms = _sites_own(problem), []
    for (output, prefix), at in product(enumerate(prefixes), shown):
        term = _term(prefix + names[at], output * len(names) + at, estimates, df, has_errors)
        withheld = sites_own and sites_own[at] and not term.note
        terms.append(Term(term.name, term.estimate, is_sites_own=True) if withheld else term)
    likelihood, parameters = estimates.log_likelihood, estimates.rank + loss.has_dispersion
    return Inference(
        problem.errors,
        tuple(terms),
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


def _sites_own(problem: Problem) -> list[bool]:
    """For each feature and then the intercept, or empty. A site's score along these is zero."""
    formula = problem.space.formula if problem.space else None
    if not (formula and formula.has_site and problem.errors == "site"):
        return []
    return [
        is_own
        for term in (*formula.terms, FormulaTerm(()))
        for is_own in [formula.belongs_to_one_site(term)] * formula.width_of(term)
    ]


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
