"""What decides that a run of admm is over."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from anylag.common.arrays import Vector
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.method import Evaluated
from anylag.optim.admm.local import Coupling
from anylag.protocol.admm_messages import LatestUpdate
from anylag.runs.result import Status

Judgement = tuple[Evaluated, Status | None]


class Judge(ABC):
    held: Mapping[str, Sequence[Coupling]]
    """By agent, in the order of the planner's names."""
    explanation = ""
    """Why the run has ended, if its status does not say."""
    longest_look = 0.0
    """How long a look may count as taking, when the next is spaced out."""

    @abstractmethod
    def look(self, updates: Sequence[LatestUpdate], *, last: bool) -> Dialogue[Judgement]:
        """Where the agents stand, and the run's ending if that is one."""

    def take_way_out(self) -> Vector | None:
        """A point from which the agents must start again."""
        return None

    @abstractmethod
    def reported(self, latest: Evaluated, status: Status) -> Evaluated:
        """What a run with this ending gives as its answer."""
