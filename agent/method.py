"""The seam at the agent: all that the rest of it knows of a method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from anylag.agent.link import Link
from anylag.common.arrays import Vector
from anylag.common.errors import RunError
from anylag.optim.cost import LocalCost
from anylag.optim.methods import Method
from anylag.optim.metric import MAX_DENSE_SIZE
from anylag.protocol.live_messages import Presence
from anylag.protocol.messages import (
    REGROUPINGS,
    Counters,
    Finish,
    Inquiry,
    LinkMessage,
    Plan,
    Reply,
    Request,
)
from anylag.protocol.node import Job, Lane
from anylag.protocol.secure.sums import MaskedSums
from anylag.runs.coupling import Allocation
from anylag.runs.problem import Problem

HUGE_SQUARED = 1e250
"""A state whose squared length is beyond this has diverged."""


@dataclass(frozen=True)
class AgentContext:
    """The agent, as its method sees it."""

    name: str
    run: int
    incarnation: int
    counters: Counters
    clock: Callable[[float], float]
    """From this agent's time to the coordinator's."""


@dataclass(frozen=True)
class LocalProblem:
    method: Method
    problem: Problem
    cost: LocalCost
    rows: int
    cores: float
    masked: MaskedSums | None = None
    """Under secure sums."""
    weight: float = 0.0
    """Of its rows."""


class Iteration(ABC):
    """One plan at work."""

    plan: Plan
    epoch: int
    """Marks its messages. It is above the plan's once the agents have regrouped."""
    links: Mapping[str, Link]
    """One for each neighbour that it exchanges values with. Pings go over these."""
    largest_message: int
    """In bytes."""
    lanes: Sequence[Lane] = (Lane.COST,)
    """Those in which it may have jobs."""
    forwards = False
    """Whether others wait for what it passes on, so that sending comes before its own job."""
    learns_iterate_later = False
    """Whether an update's iterate comes only with the next job, or with the run's end."""
    unguaranteed = False
    """Whether it is safe only while a coordinator watches."""
    regroups_by_itself = False
    """Whether regrouping is part of its work, so that the coordinator need not plan anew."""
    wanted_epoch = 0
    """It sets this to have the agents regroup."""
    deadline = math.inf
    """No update starts after this."""
    smoothness: float | None = None
    """Of its cost, if that bounds the step of a live run."""
    diverged = ""
    """In a live run, a name whose values or prices have grown without bound."""

    @property
    @abstractmethod
    def x(self) -> Vector:
        """Its model, and where to resume. The object changes whenever the value does."""

    @property
    def iterate(self) -> Vector:
        """Where it is now, even if that is no place to resume from."""
        return self.x

    @property
    def memory(self) -> dict[str, Vector]:
        """What else it resumes from, after a restart or under a later plan."""
        return {}

    def recall(self, memory: Mapping[str, Vector]) -> None:  # noqa: B027 (optional)
        """Comes before `start`."""

    @abstractmethod
    def start(self, now: float, cpu_seconds: float) -> None: ...

    @abstractmethod
    def receive(self, sender: str, message: LinkMessage, now: float) -> bool:
        """False if the message has no place in this plan."""

    @abstractmethod
    def outgoing(self, now: float) -> list[tuple[str, object]]:
        """For its neighbours."""

    @abstractmethod
    def inquire(self, inquiry: Inquiry, now: float) -> None: ...

    @abstractmethod
    def reply(self, now: float) -> Reply | None:
        """To the last inquiry, once."""

    @property
    @abstractmethod
    def wake_at(self) -> float:
        """When `outgoing` or `reply` will have something, if nothing arrives."""

    @abstractmethod
    def job_at(self, lane: Lane, now: float) -> float:
        """When a job will be due in this lane, if nothing arrives."""

    @abstractmethod
    def take_job(self, lane: Lane, now: float) -> Job:
        """Only when one is due."""

    @property
    def fresh_epoch(self) -> int:
        """The next even one, since admm's safeguard acts in the odd ones."""
        return self.epoch + 2 - self.epoch % 2

    def is_of_its_plan(self, epoch: int) -> bool:
        return bool(self.plan.live) or epoch // REGROUPINGS == self.epoch // REGROUPINGS

    def is_out_of_step(self, neighbour: str) -> bool:
        """Whether a restart has lost what only a fresh start of all agents can make up for."""
        return neighbour in self.links and self.links[neighbour].out_of_step

    def heard(self, sender: str, now: float) -> None:  # noqa: B027 (optional)
        """A piece of a long message has come."""

    def leave_out(self, silent: Collection[str]) -> None:  # noqa: B027 (optional)
        """These neighbours are not heard, and no coordinator is there to plan without them."""

    @property
    def left_out(self) -> list[str]:
        return []

    def allocation(self, finish: Finish | None) -> Allocation:
        """The answer by name: that of the run's end, or else its own latest."""
        return Allocation()

    @property
    def has_estimate(self) -> bool:
        return True

    # For live runs

    @property
    def is_steady(self) -> bool:
        """Whether all that this agent knows is within the tolerance of a fixed point."""
        return False

    @property
    def is_settled(self) -> bool:
        """Whether all agents that it is connected to are steady."""
        return False

    @property
    def is_resting(self) -> bool:
        """It makes no updates until something changes."""
        return self.is_settled or bool(self.diverged)

    def note_settled(self) -> None:  # noqa: B027 (optional)
        pass

    def note_change(self) -> None:  # noqa: B027 (optional)
        """Some agent's problem has changed."""

    def note_presence(self, sender: str, presence: Presence) -> None:  # noqa: B027 (optional)
        pass


class AgentSide(ABC):
    """A method's preparations for one problem. They run as jobs, one at a time."""

    def __init__(self, agent: AgentContext, local: LocalProblem) -> None:
        self.agent, self.local = agent, local

    def answer(self, request: Request) -> Reply:
        raise RunError(f"{self.local.method.name} has no request {type(request).__name__}")

    def work(self, request: Request) -> float:
        """About how many numbers the job for this request reads."""
        return self.local.cost.work

    def lasting_requests(self) -> Sequence[Request]:
        """Those that `restore` needs after a restart."""
        return ()

    def restore(self, requests: Sequence[Request]) -> None:  # noqa: B027 (optional)
        pass

    @abstractmethod
    def begin(self, plan: Plan, x: Vector | None, epoch: int) -> Iteration:
        """In an epoch above the plan's own, it must be safe without a coordinator."""

    def take_over(self, running: Iteration) -> Callable[[], None]:
        """Tries its problem on a live plan, and gives what puts it in the old problem's place."""
        raise NotImplementedError

    def resumed_epoch(self, plan: Plan) -> int:
        """For a plan from the disk, which no coordinator may be watching."""
        return plan.epoch


class MetricSide(AgentSide):
    """Of a method whose agents share a metric, made from their curvature."""

    def work(self, request: Request) -> float:
        """A Hessian costs many gradients."""
        size = min(self.local.problem.width, MAX_DENSE_SIZE)
        return (self.local.cost.work + size**3 / 20) * (3 if isinstance(request, Plan) else 20)
