"""Between the coordinator and agents that follow an update rule: dgd, atc, relay, pg-extra."""

from dataclasses import dataclass

from anylag.common.arrays import Vector
from anylag.optim.metric import MetricKind
from anylag.optim.sums import Query, Sums
from anylag.protocol.messages import Counters, Inquiry, Plan, Reply, Request


@dataclass(frozen=True)
class AskCurvature(Request):
    """Asks for the Entries of the bound H_i, or with x, of (1 − θ)·∇²f_i(x) + θ·H_i."""

    metric: MetricKind
    x: Vector | None = None
    theta: float = 1.0


@dataclass(frozen=True)
class Entries(Reply):
    entries: Vector


@dataclass(frozen=True)
class Measure(Request):
    """Gives the metric's entries, and asks for the Bounds L_i and μ_i in it."""

    metric: MetricKind
    entries: Vector


@dataclass(frozen=True)
class Bounds(Reply):
    smoothness: float
    convexity: float


@dataclass(frozen=True)
class RulePlan(Plan):
    step: float
    relaxation: float
    safe_step: float | None
    """Set in a stage with no guarantee: the step for falling back to the θ = 1 metric."""
    patient: bool = False
    afresh: bool = False
    """Whether a rule's private state is dropped, so that it begins at `start`."""


@dataclass(frozen=True)
class Poll(Inquiry):
    """Asks for a Snapshot after this many more updates, or this many seconds."""

    updates: int
    within: float
    with_messages: bool = False
    answered: int = 0
    """The serial of the last Poll that all agents answered, on which the run may yet end."""


@dataclass(frozen=True)
class Snapshot(Reply):
    x: Vector
    plan_updates: int
    counters: Counters
    messages: dict[str, Vector]


@dataclass(frozen=True)
class Probe(Inquiry):
    """Asks for an Evaluation. With the neighbours' `messages`, that has the residual too."""

    query: Query
    messages: dict[str, Vector] | None = None


@dataclass(frozen=True)
class Evaluation(Reply):
    sums: Sums
    residual: float
    """How far one synchronous update would move the snapshot."""
