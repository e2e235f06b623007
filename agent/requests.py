"""What the coordinator asks, in words for a site's own user."""

from anylag.common.names import counted, list_names
from anylag.protocol.messages import Define, Describe, Request
from anylag.protocol.study_messages import ListColumns
from anylag.runs.options import flag
from anylag.shards import Selection

_ONE_COLUMN = ("weights", "offset", "exposure", "event", "fold")


def in_words(request: Request) -> str | None:
    """None for the steps that only follow from these."""
    if isinstance(request, ListColumns):
        return "a description of the columns"
    if isinstance(request, Describe):
        manner = "with secure sums" if request.secure else "without secure sums"
        sites = counted(request.sites, "site")
        return f"{_selection(request.selection)}, among {sites}, by {request.method}, {manner}"
    if isinstance(request, Define):
        problem = request.problem
        errors = f", with {problem.errors} errors" * bool(problem.errors)
        return (
            f"the {problem.loss or 'own'} loss on {counted(problem.dimension, 'parameter')}{errors}"
        )
    return None


def _selection(selection: Selection) -> str:
    if selection.formula:
        subject = selection.formula.text
    else:
        subject = f"{selection.label or 'the last column'} on all other columns"
    options = {name: getattr(selection, name) for name in _ONE_COLUMN} | {
        name: list_names(list(getattr(selection, name)))
        for name in ("ignore", "categorical", "strata")
    }
    options |= {"cv": selection.folds, "baseline": selection.baseline}
    given = [f"{flag(name)} {value}" for name, value in options.items() if value]
    return f"{subject} ({'; '.join(given)})" if given else subject
