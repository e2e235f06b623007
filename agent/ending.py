"""How an agent's part in a run ends, and the model that it is left with."""

from dataclasses import dataclass

from anylag.agent.setup import SavedPlan
from anylag.common.errors import Diverged, InputError, RunError, TooLarge
from anylag.protocol.messages import Failure, Finish
from anylag.runs.result import EXIT_CODES, Status


@dataclass(frozen=True)
class Ending:
    status: Status
    message: str
    bad_input: bool = False
    finish: Finish | None = None
    """Set if the coordinator ended the run."""
    has_run_model: bool = False
    """Whether that holds a model of the problem that this agent knows."""


def finished(finish: Finish, plan: SavedPlan | None) -> Ending:
    if finish.x is not None and plan and finish.basis == plan.plan.basis:
        return Ending(finish.status, finish.message, finish=finish, has_run_model=True)
    if EXIT_CODES[finish.status] == 0:
        words = "The run ended while this agent was away. The model is in the coordinator's folder."
        return Ending("stopped", words, finish=finish)
    return Ending(finish.status, finish.message, finish=finish)


def failed(error: Exception, name: str, *, discreet: bool) -> tuple[Ending, Failure]:
    """With what the coordinator is told."""
    if isinstance(error, InputError):
        error = TooLarge(name) if isinstance(error, TooLarge) else error
        # The message may quote a cell, which must not leave this agent.
        reason = "it refused its input; its own output says why" if discreet else str(error)
        return Ending("failed", str(error), bad_input=True), Failure("input", reason)
    kind = "" if isinstance(error, RunError) else f"{type(error).__name__}: "
    failure = Failure("diverged" if isinstance(error, Diverged) else "failed", f"{kind}{error}")
    status: Status = "diverged" if failure.kind == "diverged" else "failed"
    return Ending(status, f"{name} {status}: {failure.reason}."), failure
