"""From an agent's encoded rows to its cost."""

import numpy as np

from anylag.optim.cost import LocalCost
from anylag.optim.datafit import Datafit
from anylag.optim.design import Design
from anylag.optim.linear import EmptyCost, LinearCost
from anylag.optim.losses import RowLoss
from anylag.runs.analysis import baseline_of
from anylag.runs.problem import Problem
from anylag.shards import Encoded, Shard, event_times, own_rounding, strata_of
from anylag.shards.features.ties import TimeRounding


def cost_of(
    shard: Shard, encoded: Encoded | None, folds: np.ndarray | None, problem: Problem
) -> LocalCost:
    """`encoded` is None for a shard without rows."""
    if not isinstance(loss := problem.loss_function(), RowLoss):
        return _cox_cost(shard, encoded, folds, problem)
    if encoded is None:
        return EmptyCost(problem.scaling(), loss)
    weights = shard.annotations.weights
    if problem.class_weights:
        by_class = np.array(problem.class_weights)[encoded.labels.astype(np.intp)]
        weights = by_class if weights is None else weights * by_class
    fit = Datafit(loss, problem.targets(encoded.labels), weights, shard.annotations.offsets)
    design = Design(encoded.matrix, problem.scaling(encoded.unit))
    return LinearCost(design, fit, problem.l2, problem.weight, folds)


def _cox_cost(
    shard: Shard, encoded: Encoded | None, folds: np.ndarray | None, problem: Problem
) -> LocalCost:
    from anylag.optim.survival.cost import Cohort, CoxCost

    totals, own, rows = problem.totals, shard.annotations, shard.rows
    assert totals is not None and own.events is not None
    shared = totals.event_times is not None
    rounding = totals.time_rounding if shared else own_rounding(shard)
    rounding = rounding or TimeRounding()  # a saved plan may lack it
    # A site without events has no risk set. One that nobody reaches gives its answers their shapes.
    times = totals.event_times or event_times(shard, rounding) or {"": np.array([np.inf])}
    baseline, features, labels = (
        baseline_of(problem, times),
        np.zeros((0, problem.width)),
        np.zeros(0),
    )
    if encoded is not None:
        matrix, scaling = encoded.matrix, problem.scaling(encoded.unit)
        matrix = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        features, labels = (matrix - scaling.shift) * scaling.gain, encoded.labels
    strata = strata_of(shard).renamed(totals.strata_spellings).positions_in(list(times))
    cohort = Cohort(
        features,
        np.ones(rows) if own.weights is None else own.weights,
        np.zeros(rows) if own.offsets is None else own.offsets,
        own.events > 0,
        np.zeros(rows, np.uint8) if folds is None else folds,
        baseline.place(strata, rounding.reach(labels)),
    )
    return CoxCost(cohort, baseline, shared=shared)
