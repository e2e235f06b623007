"""Finds the coordinates in which agents with rows agree."""

import numpy as np

from anylag.common.arrays import Vector
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.planner import Planner
from anylag.optim.admm.coordinates import (
    Coordinates,
    metric_kind,
    ridge_term,
    without_flat_directions,
)
from anylag.optim.metric import Dense, Identity, make_metric
from anylag.protocol.rule_messages import AskCurvature, Entries
from anylag.runs.problem import Problem


def measure_coordinates(planner: Planner, problem: Problem) -> Dialogue[tuple[Coordinates, Vector]]:
    """They are taken at the model without features. Also returns the entries for the plans."""
    objective = problem.objective()
    kind, origin = metric_kind(objective), np.zeros(problem.dimension)
    if problem.intercept:
        objective.table(origin)[:, -1] = planner.intercepts
    origin = objective.penalty.clip(origin) if objective.penalty else origin
    if kind == "identity":
        return Coordinates(Identity(), origin), np.zeros(0)
    request = AskCurvature(kind, origin, serial=next(planner.serials))
    terms = [term.entries for term in (yield from planner.ask(lambda *_: request, Entries))]
    ridge = ridge_term(objective, kind)
    planner.check_sizes(terms, len(ridge))
    entries = sum(terms, ridge)
    metric = make_metric(kind, entries)
    if problem.l1 and isinstance(metric, Dense) and metric.ridged:
        entries = without_flat_directions(metric)
    return Coordinates(metric, origin), entries
