"""What a change of an agent's problem must keep, and the words for one that is refused."""

from anylag.common.errors import InputError, RunError
from anylag.common.names import list_names
from anylag.runs.problem import DataSummary


def check_ties(name: str, old: DataSummary | None, new: DataSummary | None) -> None:
    """The neighbours' links were planned for these."""
    if old != new:
        raise InputError(
            f"{name} has {_in_words(old)}, and cannot change to {_in_words(new)}. For that, stop "
            "the agent and start it again."
        )


def refusal(name: str, error: Exception) -> InputError:
    reason = str(error)
    if not isinstance(error, InputError):
        kind = "" if isinstance(error, RunError) else f"{type(error).__name__}: "
        reason = f"It failed when it was tried: {kind}{reason.rstrip('.')}."
    return InputError(f"{name} keeps its old problem. {reason}")


def _in_words(ties: DataSummary | None) -> str:
    if ties is None:
        return "rows of data"
    if ties.subproblem is None:
        return f"a cost of dimension {ties.dimension}"
    names = [f"{c.role} {c.name!r} of shape {c.shape}" for c in ties.subproblem]
    return f"a subproblem with {list_names(names) or 'no names'}"
