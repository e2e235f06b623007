"""What travels between processes under every method. docs/architecture.md shows the order."""

import dataclasses
import math
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self

from anylag.common.arrays import Vector
from anylag.common.terms import Sizes, Terms
from anylag.optim.admm.local import Coupling
from anylag.optim.cost import CostProfile
from anylag.runs.history import Track
from anylag.runs.inference import CrossValidation, Inference
from anylag.runs.problem import DataSummary, Problem
from anylag.runs.result import Status
from anylag.runs.setting_groups import Impairments
from anylag.shards import Selection
from anylag.stats.statistic import Statistic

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

    @property
    def nbytes(self) -> int:
        return self.vector.nbytes

    def confirming(self, ack: int) -> "Value":
        return Value(
            self.run, self.epoch, self.sequence, ack, self.complete, self.born, self.vector
        )


@dataclass(slots=True)
class Parcel:
    """As a Value, for any message that has `nbytes`. Each channel has its own newest."""

    run: int
    epoch: int
    sequence: int
    ack: int
    channel: int
    content: Any

    @property
    def nbytes(self) -> int:
        return int(self.content.nbytes)

    def confirming(self, ack: int) -> "Parcel":
        return Parcel(self.run, self.epoch, self.sequence, ack, self.channel, self.content)


@dataclass(slots=True)
class Ack:
    """Confirms the values up to `ack`. Sent on a timer too, as a link's sign of life."""

    run: int
    epoch: int
    ack: int
    channel: int = 0
    lacking: int = 0
    """The number of a LinkCheck that came without the values before it, or 0."""
    confirmed: int = 0
    """What the recipient has confirmed. If that is news to it, it has restarted."""
    basis: int = 0
    """That of the sender's plan. Only on the timer."""
    echo: float | None = None
    """The `sent_at` of the LinkCheck that this answers."""


@dataclass(slots=True)
class LinkCheck:
    """Follows the values up to `sent`, to learn whether they are lost or only slow."""

    run: int
    epoch: int
    channel: int
    sent: int
    number: int
    sent_at: float = 0.0
    """On the sender's clock. The answer repeats it, which times a round trip."""


@dataclass(frozen=True)
class LinkTerms:
    """What a link is used for. Its two ends must agree on that."""

    weight: float
    route: tuple[Coupling, ...]
    """The names that admm sends over it."""


LinkMessage = Value | Parcel | Ack | LinkCheck

SIGN_OF_LIFE = object()
"""What a transport delivers for a frame that completes no message."""

REGROUPINGS = 1 << 16
"""An epoch is a plan's serial times this, plus how often its agents have started afresh."""

# From the coordinator to an agent


@dataclass(frozen=True)
class Request:
    """An agent has one at a time. Its Reply repeats the serial, which never repeats in a run."""

    serial: int = field(default=0, kw_only=True)


@dataclass(frozen=True)
class Inquiry(Request):
    """A request to the plan that is running, which answers it when it is ready to."""


@dataclass(frozen=True)
class Describe(Request):
    selection: Selection
    moments: bool
    method: str
    clock: float
    checksum: bool = False
    sites: int = 0
    """In the run, for a site's policy."""
    extremes: bool = False
    """Whether the fit needs each column's real minimum and maximum."""
    secure: bool = False
    """Asks for an outline and a key, since all figures will be masked."""
    live: bool = False


@dataclass(frozen=True, kw_only=True)
class Tally(Request):
    """Asks for the site's terms of these statistics."""

    statistics: tuple[Statistic, ...] = ()
    mask_keys: tuple[str, ...] = ()
    """Under secure sums, those of all who are asked."""
    counts_only: bool = False
    """Asks for the masked counts of the rows behind them instead."""
    counted: Terms = field(default_factory=dict)
    """The total of the counts that were last asked for, which the site's policy judges."""


@dataclass(frozen=True)
class Define(Tally):
    problem: Problem
    cores: float
    """This agent's share of its host's cores."""
    method: str = ""
    """It may differ from Describe's, which came before the agents' problems were known."""


@dataclass(frozen=True)
class Neighbour:
    name: str
    address: str
    key: str
    weight: float
    """Of its values. Zero if it sends none here, as on a link that is only watched."""
    share: float | None = None
    """On a directed graph, what this agent passes on to it. Zero if it is sent no values."""

    @property
    def pushed(self) -> float:
        return self.weight if self.share is None else self.share


@dataclass(frozen=True)
class LiveRules:
    """What the agents of a live run need, to do without the coordinator."""

    agents: int
    tol: float
    most_smoothness: float | None = None
    """The step is safe for any cost whose smoothness is below this."""


@dataclass(frozen=True)
class Plan(Request):
    """Each family of methods adds its own fields."""

    neighbours: tuple[Neighbour, ...]
    sync: bool
    start: Vector | None
    """None continues from the agent's own iterate."""
    seconds_left: float
    lost_after: float
    impairments: Impairments
    seed: int
    basis: int = field(default=0, kw_only=True)
    """Equal for plans of one problem and graph, whose safe forms can be mixed. 0 is unknown."""
    live: LiveRules | None = field(default=None, kw_only=True)
    max_updates: int | None = field(default=None, kw_only=True)
    record: int = field(default=0, kw_only=True)
    """The most samples to keep for the Goodbye."""

    @property
    def epoch(self) -> int:
        """Marks this plan's values, until its agents regroup. Live plans share their epochs."""
        return 0 if self.live else REGROUPINGS * self.serial

    def terms_with(self, neighbour: Neighbour) -> LinkTerms:
        return LinkTerms(neighbour.weight, ())

    def with_links(self, links: Mapping[str, LinkTerms]) -> Self:
        """With only these neighbours, on these terms."""
        kept = (peer for peer in self.neighbours if peer.name in links)
        neighbours = (dataclasses.replace(peer, weight=links[peer.name].weight) for peer in kept)
        return dataclasses.replace(self, neighbours=tuple(neighbours))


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
class RequestCheck:
    """Follows a request, and asks for a RequestState."""

    number: int


@dataclass(frozen=True)
class Noted:
    """Confirms an agent's last message: a Goodbye, a Failure or a Leaving."""


@dataclass(frozen=True)
class Finish(Request):
    status: Status
    message: str
    x: Vector | None
    basis: int
    """That of the plans whose problem x solves."""
    objective: float | None
    provisional: bool = False
    notes: tuple[str, ...] = ()
    """The warnings about the fit, and those from comparing the sites."""
    inference: Inference | None = None
    cross_validation: CrossValidation | None = None
    violation: dict[str, float] = field(default_factory=dict)
    look: int = 0
    """The serial of the inquiry whose answers x was made of."""
    parameters: tuple[float, ...] = ()


# From an agent to the coordinator


@dataclass(frozen=True)
class Hello:
    name: str
    key: str
    address: str
    host: str
    cores: int
    run: int = 0
    """In a study, that of the Agenda that it answers."""


DELAY_BINS = tuple(2.0**power for power in range(-14, 14))
_LAST_BIN = len(DELAY_BINS) - 1


@dataclass
class Counters:
    """What an agent counts over its whole life. Messages hold copies."""

    updates: int = 0
    staleness: float = 0.0
    bytes_sent: int = 0
    bytes_received: int = 0
    rejected: int = 0
    delay_counts: list[int] = field(default_factory=lambda: [0] * len(DELAY_BINS))
    delay_sum: float = 0.0
    delay_max: float = 0.0
    gradients: int = 0
    """The method's own, without those that the coordinator asks for."""
    vector_bytes: int = 0
    """Of the values for its neighbours, whether they arrive or not."""

    def count_update(self, ages: list[float]) -> None:
        self.updates += 1
        oldest = 0.0
        for age in ages:
            self.delay_counts[bisect_left(DELAY_BINS, age, 0, _LAST_BIN)] += 1
            self.delay_sum += age
            oldest = age if age > oldest else oldest
        self.staleness = oldest
        self.delay_max = oldest if oldest > self.delay_max else self.delay_max

    def copy(self) -> "Counters":
        return dataclasses.replace(self, delay_counts=list(self.delay_counts))


@dataclass(frozen=True)
class Standing:
    """Where an agent of a live run stands."""

    settled: bool
    diverged: bool
    neighbours: tuple[str, ...]
    values: dict[str, Vector]
    """The first entries of its estimate, by name."""
    rows: int
    smoothness: float | None


@dataclass(frozen=True)
class Heartbeat:
    working_on: int
    """The serial of the request that has yet to be answered, or 0."""
    abandoned: int
    """The serial of a plan that this agent has regrouped from, or 0."""
    silent: tuple[str, ...]
    counters: Counters
    forwarded: tuple[str, ...] = ()
    """The neighbours that it reaches through the coordinator."""
    echo: float = 0.0
    """The clock of the last Beat. It proves that the agent was alive after that."""
    standing: Standing | None = None


@dataclass(frozen=True)
class RequestState:
    """Follows any reply. So if the last request is neither answered nor at work, one is lost."""

    number: int
    working_on: int


@dataclass(frozen=True)
class Reply:
    serial: int = field(default=0, kw_only=True)


@dataclass(frozen=True)
class Description(Reply):
    data: DataSummary
    checksum: int | None = None
    """Of its rows, if that was asked for. It shows when an agent comes back with others."""
    rows_id: str | None = None


@dataclass(frozen=True)
class Tallied(Reply):
    terms: Terms = field(default_factory=dict)
    masked: bytes = b""
    sizes: Sizes = field(default_factory=dict)
    """The name and the length of each vector in `masked`."""
    profile: CostProfile = field(default_factory=CostProfile)
    """Answers a Define. Of rows, it has only their count."""


@dataclass(frozen=True)
class Ready(Reply):
    pass


@dataclass(frozen=True)
class Failure:
    kind: Literal["input", "diverged", "failed"]
    reason: str
    rule: str = ""
    """That of the site's policy, if it refuses."""


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    entries: Vector

    def __post_init__(self) -> None:
        if math.prod(self.shape) != len(self.entries) or min(self.shape, default=0) < 0:
            raise ValueError("the entries do not have this shape")


@dataclass(frozen=True)
class Goodbye(Reply):
    counters: Counters
    has_model: bool
    variables: dict[str, Variable] | None = None
    """Those of its subproblem. Only for a coordinator whose own program made that."""
    track: Track | None = None
    is_unsaved: bool = False
    """Whether a site has failed to keep its copy."""


@dataclass(frozen=True)
class Leaving:
    """The agent's own user has stopped it."""

    counters: Counters
