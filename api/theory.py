"""The paper's step ranges, rates and gap bounds, for any graph."""

from os import PathLike

from anylag.common.arrays import Vector
from anylag.optim.rules.theory import (
    error_bound,
    gap_bounds,
    pg_extra_relaxation_limits,
    pg_extra_step_limit,
    rate,
    step_limit,
)
from anylag.topologies.families import make_graph

__all__ = [
    "error_bound",
    "gap_bounds",
    "metropolis_weights",
    "pg_extra_relaxation_limits",
    "pg_extra_step_limit",
    "rate",
    "step_limit",
]


def metropolis_weights(
    topology: str | PathLike[str], agents: int | None = None, seed: int = 0
) -> Vector:
    """The averaging matrix W of a named family or a graph file."""
    return make_graph(str(topology), agents, seed).weights
