"""Finds the coordinates in which agents with rows agree."""

import numpy as np

from anylag.common.arrays import Vector
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.planner import Planner
from anylag.optim.admm.coordinates import metric_kind, ridge_term, without_flat_directions
from anylag.optim.metric import Dense, Metric, MetricKind
from anylag.protocol.rule_messages import AskCurvature, Entries
from anylag.runs.problem import Problem


def measure_coordinates(
    planner: Planner, problem: Problem
) -> Dialogue[tuple[MetricKind, Vector, Vector]]:
    """The metric's kind and entries, and the model without features, where they are taken."""
    objective = problem.objective()
    kind, origin = metric_kind(objective), np.zeros(problem.dimension)
    if problem.intercept:
        objective.table(origin)[:, -1] = planner.intercepts
    origin = objective.penalty.clip(origin) if objective.penalty else origin
    if kind == "identity":
        return kind, np.zeros(0), origin
    request = AskCurvature(kind, origin, serial=next(planner.serials))
    terms = [term.entries for term in (yield from planner.ask(lambda *_: request, Entries))]
    ridge = ridge_term(objective, kind)
    planner.check_sizes(terms, len(ridge))
    return kind, sum(terms, ridge), origin


def plan_entries(problem: Problem, metric: Metric, entries: Vector) -> Vector:
    """Those of the metric that the agents use."""
    if problem.l1 and isinstance(metric, Dense) and metric.ridged:
        return without_flat_directions(metric)
    return entries
