"""Everything that travels between processes. docs/architecture.md shows the order."""

from dataclasses import dataclass, field
from typing import Literal

from anylag.common.arrays import Vector
from anylag.optim.metric import MetricKind
from anylag.runs.problem import Holding, Problem
from anylag.runs.result import Status, TracePoint
from anylag.runs.settings import Impairments
from anylag.shards import Selection

# Between neighbours


@dataclass(slots=True)
class Value:
    """A whole value, never an increment, so that loss and duplication do no harm."""

    run: int
    epoch: int
    sequence: int
    ack: int
    complete: int
    """The sequence of the sender's last value in which every term was new."""
    born: float
    """When its oldest term was computed, on the coordinator's clock."""
    vector: Vector


@dataclass(slots=True)
class Ack:
    """Confirms the values up to `ack`. Sent on a timer too, as a link's sign of life."""

    run: int
    epoch: int
    ack: int
    hears: bool
    """Whether anything came from the recipient lately."""


# From the coordinator to an agent


@dataclass(frozen=True)
class Request:
    """An agent has one at a time. Its Reply repeats the serial, which never repeats in a run."""

    serial: int = field(default=0, kw_only=True)


@dataclass(frozen=True)
class Describe(Request):
    selection: Selection
    moments: bool
    rule: str
    clock: float


@dataclass(frozen=True)
class Define(Request):
    problem: Problem
    metric: MetricKind
    cores: float
    """This agent's share of its host's cores."""


@dataclass(frozen=True)
class Refresh(Request):
    """Asks for the curvature (1 − θ)·∇²f_i(x) + θ·H_i."""

    x: Vector
    theta: float


@dataclass(frozen=True)
class Measure(Request):
    """Gives the metric's entries, and asks for L_i and μ_i in it."""

    entries: Vector


@dataclass(frozen=True)
class Neighbour:
    name: str
    address: str
    key: str
    weight: float
    """Zero on a link that carries no values, and is only watched."""


@dataclass(frozen=True)
class Plan(Request):
    neighbours: tuple[Neighbour, ...]
    rule: str
    sync: bool
    step: float
    relaxation: float
    safe_step: float | None
    """Set in a stage with no guarantee: the step for falling back to the θ = 1 metric."""
    start: Vector | None
    """None continues from the agent's own iterate."""
    seconds_left: float
    lost_after: float
    impairments: Impairments
    seed: int

    @property
    def epoch(self) -> int:
        """Marks this plan's values. Its fallback uses the odd number after it."""
        return 2 * self.serial


@dataclass(frozen=True)
class Poll(Request):
    """Asks for a Snapshot after this many more updates, or this many seconds."""

    updates: int
    within: float
    with_messages: bool = False


@dataclass(frozen=True)
class Probe(Request):
    """Asks for f_i and ∇f_i at x. With the neighbours' `messages`, also for the residual."""

    x: Vector
    messages: dict[str, Vector] | None = None


@dataclass(frozen=True)
class Beat:
    clock: float
    interval: float


@dataclass(frozen=True)
class Rejoin:
    """The coordinator does not know the sender, as after a restart."""


@dataclass(frozen=True)
class Refusal:
    reason: str


@dataclass(frozen=True)
class Finish:
    status: Status
    message: str
    x: Vector | None
    definition: int
    """The serial of the Define whose problem x solves."""
    objective: float | None


# From an agent to the coordinator


@dataclass(frozen=True)
class Hello:
    name: str
    key: str
    address: str
    host: str
    cores: int


@dataclass(frozen=True)
class Vitals:
    updates: int = 0
    staleness: float = 0.0
    bytes_sent: int = 0
    bytes_received: int = 0
    rejected: int = 0
    delay_counts: tuple[int, ...] = ()
    delay_sum: float = 0.0
    delay_max: float = 0.0


DELAY_BINS = tuple(2.0**power for power in range(-14, 14))


@dataclass(frozen=True)
class Heartbeat:
    asked: int
    answered: int
    """The last serials received and replied to, so that a lost request is sent again."""
    fell_back: int
    """The serial of the plan that this agent left for its fallback, or 0."""
    silent: tuple[str, ...]
    vitals: Vitals


@dataclass(frozen=True)
class Reply:
    serial: int = field(default=0, kw_only=True)


@dataclass(frozen=True)
class Description(Reply):
    holding: Holding


@dataclass(frozen=True)
class Entries(Reply):
    entries: Vector


@dataclass(frozen=True)
class Bounds(Reply):
    smoothness: float
    convexity: float


@dataclass(frozen=True)
class Ready(Reply):
    pass


@dataclass(frozen=True)
class Snapshot(Reply):
    x: Vector
    plan_updates: int
    vitals: Vitals
    messages: dict[str, Vector]


@dataclass(frozen=True)
class Evaluation(Reply):
    value: float
    gradient: Vector
    residual: float
    """How far one synchronous update would move the snapshot."""


@dataclass(frozen=True)
class Failure:
    kind: Literal["input", "diverged", "failed"]
    reason: str


@dataclass(frozen=True)
class Goodbye:
    vitals: Vitals


# Between the coordinator and `status`, `dashboard` and `stop`


@dataclass(frozen=True)
class Watch:
    pass


@dataclass(frozen=True)
class Stop:
    pass


AgentState = Literal["joining", "running", "straggler", "lost", "dropped"]


@dataclass(frozen=True)
class AgentProgress:
    name: str
    state: AgentState
    rows: int
    updates: int
    rate: float
    staleness: float
    bytes_sent: int
    bytes_received: int
    rejected_messages: int


@dataclass(frozen=True)
class Progress:
    status: str
    """`waiting`, `running`, or how the run ended."""
    detail: str
    method: str
    seconds: float
    tol: float
    objective: float | None
    gap: float | None
    gap_is_proven: bool
    disagreement: float | None
    agents: tuple[AgentProgress, ...]
    curve: tuple[TracePoint, ...]
    notices: tuple[str, ...]
    notice_count: int

    @property
    def ended(self) -> bool:
        return self.status not in ("waiting", "running")
