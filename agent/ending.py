"""How an agent's part in a run ends, and the model that it is left with."""

import sysconfig
import traceback
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from anylag.agent.setup import SavedPlan
from anylag.common.errors import MODEL_LACKS_MEMORY, Diverged, InputError, RunError, TooLarge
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
        date=date.today().isoformat(),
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
    error = RunError(MODEL_LACKS_MEMORY) if isinstance(error, MemoryError) else error
    kind = "" if isinstance(error, RunError) else f"{type(error).__name__}: "
    reason = f"{kind}{error}{_place_in_users_code(error) if kind else ''}"
    failure = Failure("diverged" if isinstance(error, Diverged) else "failed", reason)
    status: Status = "diverged" if failure.kind == "diverged" else "failed"
    ending = Ending(status, f"{name} {status}: {failure.reason}.")
    if guarded and kind:  # a library's message may quote a cell
        failure = Failure("failed", f"{kind}its own output says more")
    return ending, failure


def _place_in_users_code(error: Exception) -> str:
    """The last line on its way that is neither anylag's nor a library's, without its folder."""
    libraries = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        code, module = frame.f_code, str(frame.f_globals.get("__name__"))
        is_known = module.partition(".")[0] == "anylag" or code.co_filename.startswith(libraries)
        if not is_known and code.co_filename.endswith(".py"):
            place = f" (in {code.co_name}, {Path(code.co_filename).name} line {line})"
    return place
