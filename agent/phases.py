"""The phases of an agent, and all the ways from one to another."""

from enum import Enum, auto


class AgentPhase(Enum):
    JOINING = auto()
    """It has no plan. It calls the coordinator, and answers its requests."""
    RESUMING = auto()
    """It is taking up the plan that an earlier self has saved."""
    WORKING = auto()
    REGROUPING = auto()
    """It works on, while it prepares to start afresh in a higher epoch."""
    LEAVING = auto()
    """It has an ending, and repeats its last word until the coordinator confirms that."""
    ENDED = auto()


class AgentEvent(Enum):
    SAVED_PLAN_FOUND = auto()
    SAVED_PLAN_STALE = auto()
    """It was made for other rows, or with keys that are gone."""
    PLAN_BEGUN = auto()
    """A new plan, a saved one, or the same in a higher epoch."""
    REGROUP = auto()
    LEAVE = auto()
    """The run is over, or this agent has failed or been stopped."""
    QUIT = auto()
    """Nothing is left to say, or there is nobody to say it to."""


_Phase, _Event = AgentPhase, AgentEvent
_WAYS_OUT = {_Event.LEAVE: _Phase.LEAVING, _Event.QUIT: _Phase.ENDED}
_WITH_A_PLAN = {_Event.PLAN_BEGUN: _Phase.WORKING, _Event.REGROUP: _Phase.REGROUPING, **_WAYS_OUT}

TRANSITIONS = {
    _Phase.JOINING: {
        _Event.SAVED_PLAN_FOUND: _Phase.RESUMING,
        _Event.PLAN_BEGUN: _Phase.WORKING,
        **_WAYS_OUT,
    },
    _Phase.RESUMING: {
        _Event.SAVED_PLAN_STALE: _Phase.JOINING,
        _Event.PLAN_BEGUN: _Phase.WORKING,
        **_WAYS_OUT,
    },
    _Phase.WORKING: _WITH_A_PLAN,
    _Phase.REGROUPING: _WITH_A_PLAN,
    _Phase.LEAVING: {_Event.QUIT: _Phase.ENDED},
    _Phase.ENDED: {},
}
