"""How an agent's part in a run ends, and the model that it is left with."""

from dataclasses import dataclass

from anylag.agent.setup import SavedPlan
from anylag.common.errors import Diverged, InputError, RunError, TooLarge
from anylag.common.version import VERSION
from anylag.protocol.messages import Failure, Finish
from anylag.runs.coupling import Allocation
from anylag.runs.result import EXIT_CODES, AgentReport, Report, Status
from anylag.shards.disclosure.policy import Refused


@dataclass(frozen=True)
class Ending:
    status: Status
    message: str
    bad_input: bool = False
    finish: Finish | None = None
    """Set if the coordinator ended the run."""
    has_run_model: bool = False
    """Whether that holds a model of the problem that this agent knows."""
    allocation: Allocation | None = None
    """In a run of subproblems or of costs with a prox, the answer as this agent has it."""


def finished(finish: Finish, plan: SavedPlan | None) -> Ending:
    if finish.x is not None and plan and finish.basis == plan.plan.basis:
        return Ending(finish.status, finish.message, finish=finish, has_run_model=True)
    if EXIT_CODES[finish.status] == 0:
        words = "The run ended while this agent was away. The model is in the coordinator's folder."
        return Ending("stopped", words, finish=finish)
    return Ending(finish.status, finish.message, finish=finish)


def own_report(ending: Ending, own: AgentReport, method: str, notes: tuple[str, ...]) -> Report:
    """For the agent's own folder."""
    finish = ending.finish
    shared = finish if ending.has_run_model else None
    return Report(
        ending.status,
        ending.message,
        method,
        shared.objective if shared else None,
        agents=(own,),
        notes=notes + (finish.notes if finish else ()),
        provisional=bool(shared and shared.provisional),
        inference=shared.inference if shared else None,
        cross_validation=shared.cross_validation if shared else None,
        version=VERSION,
    )


def failed(error: Exception, name: str, *, discreet: bool, guarded: bool) -> tuple[Ending, Failure]:
    """With what the coordinator is told. An agent with a policy is `guarded`."""
    if isinstance(error, Refused):
        words = f"Refused, by the rule {error.rule}. {error.reason}"
        return Ending("failed", words, bad_input=True), Failure("input", error.reason, error.rule)
    if isinstance(error, InputError):
        error = TooLarge(name) if isinstance(error, TooLarge) else error
        # The message may quote a cell, which must not leave this agent.
        reason = "it refused its input; its own output says why"
        if guarded:
            reason = error.shareable or reason
        elif not discreet:
            reason = str(error)
        return Ending("failed", str(error), bad_input=True), Failure("input", reason)
    kind = "" if isinstance(error, RunError) else f"{type(error).__name__}: "
    failure = Failure("diverged" if isinstance(error, Diverged) else "failed", f"{kind}{error}")
    status: Status = "diverged" if failure.kind == "diverged" else "failed"
    ending = Ending(status, f"{name} {status}: {failure.reason}.")
    if guarded and kind:  # a library's message may quote a cell
        failure = Failure("failed", f"{kind}its own output says more")
    return ending, failure
