"""What an update rule needs of the options and the problem."""

import math

from anylag.common.errors import InputError
from anylag.coordinator.layout import Layout
from anylag.optim.metric import MetricKind
from anylag.optim.rules.rule import Network, Rule
from anylag.protocol.codec import MAX_MESSAGE_BYTES
from anylag.runs.problem import Problem
from anylag.runs.setting_groups import Settings

_MAX_FORCED_DENSE_SIZE = 8192


def choose_metric(settings: Settings, problem: Problem, default: MetricKind) -> MetricKind:
    size = problem.width + problem.intercept
    if problem.space is None:
        return "identity"  # a user's cost gives one number for its curvature
    if settings.metric == "auto":
        return default
    if settings.metric == "dense" and size > _MAX_FORCED_DENSE_SIZE:
        raise InputError(
            f"--metric dense allows {_MAX_FORCED_DENSE_SIZE:,} features, and there are {size:,}. "
            "Use --metric diagonal."
        )
    return settings.metric


def check_snapshot_size(layout: Layout, problem: Problem) -> None:
    """The test for a fixed point sends an agent's iterate and all its messages in one frame."""
    degree = max(map(len, layout.neighbours.values()))
    if 8 * (degree + 1) * problem.dimension > 0.99 * MAX_MESSAGE_BYTES:
        raise InputError(
            f"With this method, {problem.dimension:,} coefficients are too many for an agent with "
            f"{degree} neighbours. Use --method newton, or a sparser --topology."
        )


def check_step(settings: Settings, rule: type[Rule], network: Network) -> None:
    limit = rule.step_limit(network)
    if not (settings.step or math.isfinite(rule.default_step(network))):
        raise InputError(
            f"{settings.method} has no step limit, from which its default step would follow. Give "
            "--step, or give the rule a default_step."
        )
    if settings.step and settings.step >= limit and not settings.force_step:
        raise InputError(
            f"The step {settings.step:g} is unsafe: {settings.method} is proven to converge only "
            f"for steps below {limit:.6g} here. Leave out --step, or add --force-step."
        )
