"""Between the coordinator and `status`, `dashboard` and `stop`."""

from dataclasses import dataclass, field
from typing import Literal

from anylag.runs.result import TracePoint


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


LinkState = Literal["dead", "silent", "forwarded", "working", "unused", "planned"]
"""Most urgent first."""


@dataclass(frozen=True)
class LinkProgress:
    a: str
    b: str
    weight: float
    """Zero once the run goes on without this link."""
    state: LinkState


@dataclass(frozen=True)
class AgentEstimate:
    name: str
    settled: bool
    diverged: bool
    neighbours: tuple[str, ...]
    values: dict[str, tuple[float, ...]]
    """The first few entries of its first few names."""


@dataclass(frozen=True)
class Spread:
    seconds: float
    disagreement: float


@dataclass(frozen=True)
class LiveProgress:
    estimates: tuple[AgentEstimate, ...]
    """Of the agents that are heard."""
    recent: tuple[Spread, ...]
    step: float | None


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
    rounds: int | None = None
    provisional: str | None = None
    """What an unverified model is on offer, in words."""
    nodes: tuple[str, ...] = ()
    """The graph's, also those that no agent has taken yet. Empty if `links` is not complete."""
    links: tuple[LinkProgress, ...] = ()
    """All of a small graph, and the most troubled of a large one."""
    link_counts: dict[LinkState, int] = field(default_factory=dict)
    is_coupled: bool = False
    """Whether the agents have subproblems or costs with a prox."""
    live: LiveProgress | None = None

    @property
    def disagreement_name(self) -> str:
        return "violation" if self.is_coupled and not self.live else "disagreement"

    @property
    def ended(self) -> bool:
        return self.status not in ("waiting", "running")
