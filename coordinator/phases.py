"""The phases of a coordinator, and all the ways from one to another."""

from enum import Enum, auto


class CoordinatorPhase(Enum):
    GATHERING = auto()
    """It waits until all agents are there and have described their problems."""
    SOLVING = auto()
    """The method's dialogue sets the run up, and then watches it."""
    CLOSING = auto()
    """The run is over, but for a last look at the model."""
    PARTING = auto()
    """The verdict is out, and each agent is to confirm that it has it."""
    ENDED = auto()


class CoordinatorEvent(Enum):
    ADMIT = auto()
    """An agent has joined or come back, which ends any dialogue."""
    PLAN = auto()
    """The dialogue starts, or starts again."""
    CLOSE = auto()
    VERDICT = auto()
    PARTED = auto()


_Phase, _Event = CoordinatorPhase, CoordinatorEvent
_OPEN = {
    _Event.ADMIT: _Phase.GATHERING,
    _Event.PLAN: _Phase.SOLVING,
    _Event.VERDICT: _Phase.PARTING,
}

TRANSITIONS = {
    _Phase.GATHERING: _OPEN,
    _Phase.SOLVING: {**_OPEN, _Event.CLOSE: _Phase.CLOSING},
    _Phase.CLOSING: {_Event.ADMIT: _Phase.CLOSING, _Event.VERDICT: _Phase.PARTING},
    _Phase.PARTING: {_Event.PARTED: _Phase.ENDED},
    _Phase.ENDED: {},
}
