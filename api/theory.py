"""The paper's step ranges, rates and gap bounds, for any graph."""

from os import PathLike

import networkx as nx

from anylag.common.arrays import Vector
from anylag.optim.rules.theory import (
    error_bound,
    gap_bounds,
    pg_extra_relaxation_limits,
    pg_extra_step_limit,
    rate,
    step_limit,
)
from anylag.runs.options import NetworkxGraph
from anylag.topologies.families import make_graph

Topology = str | PathLike[str] | NetworkxGraph

__all__ = [
    "directed_weights",
    "error_bound",
    "gap_bounds",
    "metropolis_weights",
    "pg_extra_relaxation_limits",
    "pg_extra_step_limit",
    "rate",
    "step_limit",
]


def metropolis_weights(topology: Topology, agents: int | None = None, seed: int = 0) -> Vector:
    """The averaging matrix W of a named family, a graph file or a NetworkX graph."""
    obstacle = "Use directed_weights"
    return make_graph(_spec(topology), agents, seed, why_no_directions=obstacle).weights


def directed_weights(
    topology: Topology, agents: int | None = None, seed: int = 0
) -> tuple[Vector, Vector]:
    """The row-stochastic W and the column-stochastic A. Entry (i, j) is for j's values at i."""
    graph = make_graph(_spec(topology), agents, seed, directed=True)
    return graph.weights, graph.shares


def _spec(topology: Topology) -> str | nx.Graph:
    return topology if isinstance(topology, nx.Graph) else str(topology)
