"""From a graph and a rule to each agent's neighbours, weights and step."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import InputError
from anylag.optim.metric import MAX_DENSE_SIZE, MetricKind
from anylag.optim.rule import Network, Rule
from anylag.protocol.codec import MAX_FRAME_BYTES
from anylag.protocol.messages import Hello, Neighbour
from anylag.runs.problem import Problem
from anylag.runs.settings import Settings
from anylag.topologies.graph import Edge, Graph

_ROUNDING = 1e-12
_MAX_FORCED_DENSE_SIZE = 8192


@dataclass(frozen=True)
class Layout:
    graph: Graph
    weights: Vector
    lazy: bool
    """Whether the weights are (I + W)/2."""
    neighbours: dict[str, tuple[Neighbour, ...]]
    cores: dict[str, float]

    @property
    def names(self) -> tuple[str, ...]:
        return self.graph.names

    @property
    def spectral_gap(self) -> float:
        return (1 - float(self.graph.spectrum[-2])) / 2 if self.lazy else self.graph.spectral_gap


def lay_out(
    graph: Graph, rule: type[Rule], hellos: Mapping[str, Hello], dead: frozenset[Edge]
) -> Layout:
    """`dead` links are not in the graph. Their ends keep watching them, to see them heal."""
    lazy = rule.needs_definite_weights and bool(graph.spectrum[0] < -_ROUNDING)
    weights = (graph.weights + np.eye(len(graph.names))) / 2 if lazy else graph.weights
    used = graph.tree if rule.relays else graph
    links = [(graph.names[i], graph.names[j], float(weights[i, j])) for i, j in used.edges]
    links += [(a, b, 0.0) for a, b in sorted(dead) if a in hellos and b in hellos]
    neighbours: dict[str, list[Neighbour]] = {name: [] for name in graph.names}
    for a, b, weight in links:
        for name, other in ((a, b), (b, a)):
            peer = hellos[other]
            neighbours[name].append(Neighbour(other, peer.address, peer.key, weight))
    crowds = Counter(hello.host for hello in hellos.values())
    cores = {name: max(1, hello.cores) / crowds[hello.host] for name, hello in hellos.items()}
    return Layout(graph, weights, lazy, {k: tuple(v) for k, v in neighbours.items()}, cores)


def choose_metric(settings: Settings, rule: type[Rule], problem: Problem) -> MetricKind:
    size = problem.width + problem.intercept
    if problem.space is None:
        return "identity"  # a user's cost gives one number for its curvature
    if settings.metric == "auto":
        if not rule.relays:
            return "identity"
        return "dense" if size <= MAX_DENSE_SIZE else "diagonal"
    if settings.metric == "dense" and size > _MAX_FORCED_DENSE_SIZE:
        raise InputError(
            f"--metric dense allows {_MAX_FORCED_DENSE_SIZE:,} features, and there are {size:,}. "
            "Use --metric diagonal."
        )
    return settings.metric


def check_snapshot_size(layout: Layout, problem: Problem) -> None:
    """The test for a fixed point sends an agent's iterate and all its messages in one frame."""
    degree = max(map(len, layout.neighbours.values()))
    if 8 * (degree + 1) * problem.dimension > 0.99 * MAX_FRAME_BYTES:
        raise InputError(
            f"With this method, {problem.dimension:,} coefficients are too many for an agent with "
            f"{degree} neighbours. Use --method relay, or a sparser --topology."
        )


def check_step(settings: Settings, rule: type[Rule], network: Network) -> None:
    limit = rule.step_limit(network)
    if settings.step and settings.step >= limit and not settings.force_step:
        raise InputError(
            f"The step {settings.step:g} is unsafe: {settings.method} is proven to converge only "
            f"for steps below {limit:.6g} here. Leave out --step, or add --force-step."
        )
