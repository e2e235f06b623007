"""newton's messages: questions go down the tree, answers come up, and the root reports."""

from dataclasses import dataclass, field

from anylag.common.arrays import Vector
from anylag.optim.findings import Finding
from anylag.optim.newton.schedule import Workload
from anylag.optim.newton.solver import Verdict
from anylag.optim.sums import Query, Sums
from anylag.protocol.messages import Inquiry, Plan, Reply
from anylag.runs.inference import CrossValidation, Estimates
from anylag.runs.result import TracePoint

CHECKPOINT, GUESS, ROLL_CALL = CHANNELS = range(3)


@dataclass(frozen=True)
class NewtonPlan(Plan):
    parent: str | None
    """None at the root. The other neighbours that have a weight are children."""
    intercepts: Vector
    """Of the model without features, which is where a new run starts."""
    tol: float
    workload: Workload
    convexity: float


@dataclass(frozen=True)
class Question:
    number: int
    queries: tuple[Query, ...]
    """Empty in a roll call, and in the checkpoint that only says which one was best."""
    checkpoint: int
    """The number of the best checkpoint; in a roll call, of the one that is awaited."""
    born: float
    without: tuple[str, ...] = ()
    """Agents that only pass this question on."""
    cut: tuple[str, ...] = ()
    """Agents that are left out with all that are below them."""

    @property
    def nbytes(self) -> int:
        return sum(query.nbytes for query in self.queries)


@dataclass(frozen=True)
class Answer:
    """For one subtree."""

    number: int
    sums: tuple[Sums, ...] = ()
    """For each query, unless nobody took part."""
    agents: int = 0
    rows: int = 0
    """Both count those who took part; in a roll call, those who have done the checkpoint."""
    updates: int = 0
    slowest: dict[str, float] = field(default_factory=dict)
    """The seconds of the few longest jobs."""
    late: tuple[str, ...] = ()
    silent: tuple[str, ...] = ()
    masked: tuple[bytes, ...] = ()
    """Under secure sums, in place of `sums`."""

    @property
    def nbytes(self) -> int:
        return sum(sums.nbytes for sums in self.sums) + sum(map(len, self.masked))


@dataclass(frozen=True)
class Follow(Inquiry):
    """Asks the root for its Standing: at the end, or after `wait` seconds once it has news."""

    wait: float
    at_once: bool = False


@dataclass(frozen=True)
class Checkpoint:
    """The best one so far."""

    x: Vector
    objective: float
    gap: float | None
    proven: bool
    tol: float
    """Above the plan's, where rounding cannot show that."""
    findings: tuple[Finding, ...]
    estimates: Estimates | None = None
    validation: CrossValidation | None = None
    parameters: tuple[float, ...] = ()


@dataclass(frozen=True)
class Guess:
    x: Vector
    objective: float
    """With the absent agents' models in place of their costs, or without them."""
    absent: tuple[str, ...]
    modelled: bool


@dataclass(frozen=True)
class Standing(Reply):
    best: Checkpoint | None
    guess: Guess | None
    verdict: Verdict | None
    points: tuple[TracePoint, ...]
    """Accepted since the last Standing, on the coordinator's clock."""
    rounds: int
    renewals: int
    dense: bool
    """Whether the curvature has dense blocks."""
