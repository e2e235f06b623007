"""The coordinates in which agents with rows agree, so that the columns' scales do not matter.

The metric P is all agents' curvature at the model without features. That depends on the problem
alone, so the links' state keeps its meaning from one plan to the next.
"""

from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import TooLarge
from anylag.optim.blocks import MAX_BLOCK_ENTRIES, CurvatureRequest, triangle_size
from anylag.optim.cost import LocalCost
from anylag.optim.metric import MAX_DENSE_SIZE, Dense, Metric, MetricKind, pack
from anylag.optim.objective import Objective
from anylag.optim.sums import Query

_FLAT = 1e-11  # of the diagonal


@dataclass(frozen=True)
class Coordinates:
    """The terms of x are Lᵀ(x − origin), where P = LLᵀ."""

    metric: Metric
    origin: Vector

    def terms(self, x: Vector) -> Vector:
        return self.metric.whiten(x - self.origin)


def metric_kind(objective: Objective) -> MetricKind:
    if not objective.traits.is_trusted:
        return "identity"
    entries = objective.outputs * triangle_size(objective.size)
    is_affordable = objective.size <= MAX_DENSE_SIZE and entries <= MAX_BLOCK_ENTRIES
    return "dense" if is_affordable else "diagonal"


def metric_term(cost: LocalCost, objective: Objective, kind: MetricKind, at: Vector) -> Vector:
    """One agent's entries of P, without l2. Several outputs share their mean block."""
    request = CurvatureRequest(
        "by-class" if objective.outputs > 1 else "matrix",
        None if kind == "dense" else (),
        damping=float(objective.traits.starts_damped),
    )
    sums = cost.answer(Query(at, request)).curvature
    if (blocks := sums.triangles if kind == "dense" else sums.diagonal) is None:
        raise TooLarge
    return np.asarray(blocks.reshape(objective.outputs, -1).mean(axis=0))


def ridge_term(objective: Objective, kind: MetricKind) -> Vector:
    diagonal = objective.ridge(np.ones(objective.dimension))[: objective.size]
    return pack(np.diag(diagonal)) if kind == "dense" else diagonal


def without_flat_directions(metric: Dense) -> Vector:
    """Its entries, with the columns' own curvature along any that depend on each other.

    l1 has a slope there. In a metric that is all but flat, that slope would dwarf all others.
    """
    scale = np.sqrt(metric.diagonal)
    values, vectors = np.linalg.eigh(metric.matrix / np.outer(scale, scale))
    flat = vectors[:, values < _FLAT] * scale[:, None]
    return pack(metric.matrix + flat @ flat.T)
