"""The set-up of a fit to rows. It is the same whether the sites' terms are masked or not."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from anylag.analyses.features import describe_features
from anylag.common.arrays import Vector
from anylag.common.errors import InputError
from anylag.common.terms import Terms
from anylag.models.frame import Totals
from anylag.runs.defining import define_problem, with_totals
from anylag.runs.problem import DataSummary, Problem, Regression
from anylag.runs.setting_groups import DEFAULT_TOL, Settings
from anylag.shards import ColumnStatistics, learn, merge_summaries, pending
from anylag.stats.labels import NullLoss, read_labels
from anylag.stats.statistic import Analysis
from anylag.stats.totals import RowTotals, read_totals

_LEAST_MASKED_WEIGHT = 1e-8


def agree(
    settings: Settings, held_by: Mapping[str, DataSummary]
) -> Analysis[tuple[Problem, ColumnStatistics | None, tuple[str, ...]]]:
    """As `define_problem`, and with the totals."""
    summaries = {name: held.summary for name, held in held_by.items() if held.summary}
    is_masked, terms = settings.secure_sums, None
    if len(summaries) == len(held_by) and (
        is_masked or any(h.has_totals for h in held_by.values())
    ):
        # First, so that a site's refusal of a rare class is not reported as a lack of classes.
        space = merge_summaries(summaries, has_formula=True).space
        asked = settings.cv or 0, bool(settings.class_weight), is_masked
        terms = yield (RowTotals(space, *asked, len(settings.selection.groupings)),)
    problem, columns, warnings = define_problem(settings, held_by)
    if problem.space is None:
        return problem, columns, warnings
    totals = read_totals(terms) if terms else Totals(problem.space.rows)
    if is_masked and not totals.weight > _LEAST_MASKED_WEIGHT:
        raise InputError("The weights are too small for secure sums. Rescale them.")
    if terms and len(terms["filled_sum"]):
        fill = tuple((terms["filled_sum"] / np.maximum(terms["filled_count"], 1)).tolist())
        problem = problem.with_regression(space=replace(problem.space, fill_values=fill))
    return with_totals(problem, settings, totals), columns, warnings


def learn_features(
    fitted: Regression, settings: Settings, *, extremes: bool
) -> Analysis[tuple[Regression, ColumnStatistics]]:
    """A formula's centres and boundary knots, and then the statistics of the features."""
    space, masked = fitted.space, settings.secure_sums
    while space.formula and (asked := pending(space.formula)):
        found = yield from describe_features(
            replace(space, formula=asked), fitted.totals, True, extremes, masked
        )
        space = replace(space, formula=learn(space.formula, asked, found, space.rows))
    moments = settings.scale == "standard"
    columns = yield from describe_features(space, fitted.totals, moments, extremes, masked)
    return replace(fitted, space=space), columns


def null_model(
    fitted: Regression, terms: Terms, tol: float | None
) -> Analysis[tuple[Vector, float]]:
    """Its intercepts, and the tolerance. By default that shrinks with a null loss below 1."""
    labels, weight = read_labels(terms), fitted.totals.weight
    intercepts, loss = fitted.family.null_model(labels)
    if loss is None and not tol and labels.total < weight:
        loss = float((yield (NullLoss(intercepts),))["total"][0])
    if fitted.mixed:  # its objective is a log-likelihood, which has no unit
        tol = tol or DEFAULT_TOL
    tol = tol or DEFAULT_TOL * min(1.0, (loss or weight) / weight)
    return intercepts if fitted.intercept else np.zeros(len(intercepts)), tol
