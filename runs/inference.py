"""The table of estimates: tests, intervals and the measures of fit."""

import math
from dataclasses import dataclass
from itertools import product
from statistics import NormalDist
from typing import Literal

import numpy as np

from anylag.common.arrays import Vector
from anylag.runs.options import ErrorKind
from anylag.runs.problem import Problem, Regression
from anylag.shards.formula.terms import Term as FormulaTerm

INTERCEPT = "Intercept"
LEVEL = 0.95
MOST_COVARIED, MOST_COVARIED_AT_SITES = 512, 128
"""The covariance of more terms would be megabytes of text, and slower to write than to fit."""


@dataclass(frozen=True)
class RandomEffect:
    group: str
    term: str
    std_dev: float
    correlations: tuple[float | None, ...]
    """With the earlier effects of its random term. None where one of the two does not vary."""
    groups: int
    singular: bool
    """Whether the effects of its random term vary in fewer directions than they number."""


@dataclass(frozen=True)
class Estimates:
    """In the columns' own units. Of several outputs, each later one against the first."""

    values: Vector
    std_errors: Vector
    aliased: tuple[int, ...]
    separated: tuple[int, ...]
    """Positions that have no estimate, and whose entries mean nothing."""
    rank: int
    deviance: float
    log_likelihood: float | None
    dispersion: float | None
    covariance: Vector | None
    """Its rows, end to end."""
    random: tuple[RandomEffect, ...] = ()
    icc: float | None = None


@dataclass(frozen=True)
class CrossValidation:
    penalty: Literal["l1", "l2"]
    folds: int
    values: tuple[float, ...]
    """From the strongest penalty to the weakest."""
    mean: tuple[float, ...]
    std_error: tuple[float, ...]
    """Over the folds, of the mean loss of their held-out rows."""
    best: float
    unconverged: int
    """The fits that stopped short of the tolerance."""
    overflowed: tuple[float, ...] = ()
    """Penalties that are not among the `values`, since a held-out loss overflowed."""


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
    covariance: tuple[tuple[float | None, ...], ...] | None = None
    """In the order of the terms, with None for those that have no error."""
    theta: float | None = None
    clusters: int | None = None
    random: tuple[RandomEffect, ...] = ()
    icc: float | None = None
    reml: bool = False


def reference_levels(fitted: Regression) -> np.ndarray:
    """The coefficients that stay at 0, and are not shown.

    Without a formula every level has a column, so standard errors need the first left out.
    """
    references = np.zeros(fitted.space.width + fitted.intercept, bool)
    if fitted.intercept and fitted.family.has_baseline:
        references[-1] = True
    if formula := fitted.space.formula:
        references[formula.with_fixed_terms().width : formula.width] = True
    else:
        firsts = list(fitted.space.offsets()[1].values())
        has_constant = fitted.intercept or fitted.family.has_baseline
        references[firsts if has_constant else firsts[1:]] = True
    return references


def tabulate(
    estimates: Estimates,
    problem: Problem,
    parameters: tuple[float, ...],
    sites: tuple[SiteRows, ...],
) -> Inference:
    assert problem.space is not None and problem.errors is not None
    fitted = problem.fitted
    family, spare = fitted.family.at(parameters), problem.space.rows - estimates.rank
    df = spare if family.has_dispersion and problem.errors == "model" else None
    clusters = fitted.clusters(problem.errors)
    if fitted.mixed:
        df = None
    elif clusters and not (family.has_baseline and problem.errors == "cluster"):
        df = clusters - 1
    names = [*problem.space.each_feature_name(), *[INTERCEPT] * problem.intercept]
    shown = np.roll(np.flatnonzero(~reference_levels(fitted)), int(problem.intercept)).tolist()
    prefixes = [f"{name}: " for name in problem.space.classes[1:]] if problem.outputs > 1 else [""]
    # A model that fits every row leaves nothing to measure the errors by.
    has_errors = spare > 0 or (problem.errors == "model" and not family.has_dispersion)
    sites_own, terms = _sites_own(problem), []
    for (output, prefix), at in product(enumerate(prefixes), shown):
        term = _term(prefix + names[at], output * len(names) + at, estimates, df, has_errors)
        withheld = sites_own and sites_own[at] and not term.note
        terms.append(Term(term.name, term.estimate, is_sites_own=True) if withheld else term)
    places = [output * len(names) + at for output in range(len(prefixes)) for at in shown]
    likelihood = estimates.log_likelihood
    estimated = estimates.rank + family.has_dispersion + len(parameters)
    estimated += fitted.mixed.parameter_count if fitted.mixed else 0
    return Inference(
        problem.errors,
        tuple(terms),
        problem.space.rows,
        estimates.deviance,
        likelihood,
        None if likelihood is None else 2 * (estimated - likelihood),
        estimates.dispersion,
        spare,
        df,
        fitted.totals.events or None,
        sites,
        _covariance(estimates, places, terms),
        getattr(family, "theta", None),
        clusters,
        estimates.random,
        estimates.icc,
        bool(fitted.mixed and fitted.mixed.reml),
    )


def _covariance(
    estimates: Estimates, places: list[int], terms: list[Term]
) -> tuple[tuple[float | None, ...], ...] | None:
    if estimates.covariance is None:
        return None
    matrix = estimates.covariance.reshape(len(estimates.values), -1)[np.ix_(places, places)]
    known = np.array([term.std_error is not None for term in terms], bool)
    return tuple(
        map(tuple, np.where(np.outer(known, known), matrix.astype(object), np.array(None)))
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
    if at in estimates.aliased or at in estimates.separated:
        return Term(name, note="aliased" if at in estimates.aliased else "separated")
    estimate, error = float(estimates.values[at]) + 0.0, float(estimates.std_errors[at])
    return wald_term(name, estimate, error, df) if has_errors else Term(name, estimate)


def chi_squared(
    vector: Vector, covariance: Vector, least: float, variances: Vector | None = None
) -> float | None:
    """vᵀC⁻¹v. None unless C, scaled by `variances` or its own, has eigenvalues above `least`."""
    scale = np.sqrt(np.maximum(covariance.diagonal() if variances is None else variances, 1e-300))
    values, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    if not (len(values) and values[0] > least):
        return None
    return float(((vector / scale @ axes) ** 2 / values).sum())


def wald_term(name: str, estimate: float, error: float, df: int | None) -> Term:
    if not (error > 0 and math.isfinite(statistic := estimate / error)):
        return Term(name, estimate, error)
    below, tail = -abs(statistic), (1 + LEVEL) / 2
    p_value, reach = math.erfc(-below / math.sqrt(2)), error * NormalDist().inv_cdf(tail)
    if df is not None:
        from scipy.special import stdtr, stdtrit

        p_value, reach = 2 * float(stdtr(df, below)), error * float(stdtrit(df, tail))
    return Term(name, estimate, error, statistic, p_value, estimate - reach, estimate + reach)
