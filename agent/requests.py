"""What the coordinator asks, for a site's own user and its audit log."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from anylag.common.names import counted, list_names
from anylag.common.records import to_plain
from anylag.protocol.messages import Define, Describe, Plan, Request, Tally
from anylag.protocol.study_messages import ListColumns
from anylag.runs.options import flag
from anylag.runs.problem import Problem, Regression
from anylag.runs.setting_groups import Settings
from anylag.shards import Selection
from anylag.shards.formula.cohort import Cohort

# A field that is not named here is an option, so that a new one is logged unasked.
_NO_OPTIONS = (
    *("serial", "clock", "cores", "basis", "mask_keys", "seconds_left", "impairments"),
    *("space", "totals", "divisor", "centre", "start", "intercepts", "workload", "neighbours"),
    *("routes", "entries", "origin", "carried", "live", "event_times", "counted", "site"),
)
_SELECTING = (
    *("weights", "offset", "exposure", "event", "fold", "ignore", "categorical", "strata"),
    *("cluster", "missing", "folds", "seed", "baseline"),
)
_ANALYSES = {
    "describe": "a description of",
    "table": "a table of",
    "survival": "survival curves of",
    "evaluate": "an evaluation of the model",
}


def options_of(request: Request) -> dict[str, Any]:
    """All that it asks for, without what was derived from the sites' own figures."""
    return _fields(request) if isinstance(request, Describe | Tally | Plan) else {}


def in_words(request: Request) -> str | None:
    """None for the steps that only follow from these."""
    if isinstance(request, ListColumns):
        return "a description of the columns"
    if isinstance(request, Describe):
        manner = "with secure sums" if request.secure else "without secure sums"
        sites = counted(request.sites, "site")
        method = f", by {request.method}" if request.selection.analysis == "fit" else ""
        return f"{_selection(request.selection)}, among {sites}{method}, {manner}"
    if isinstance(request, Define):
        return _problem(request.problem)
    if isinstance(request, Tally):
        words = "; ".join(statistic.words for statistic in request.statistics)
        words = f"the counts of rows behind {words}" if request.counts_only else words
        keys = request.mask_keys
        return f"{words}, masked among {counted(len(keys), 'site')}" if keys else words
    return "the method's rounds" if isinstance(request, Plan) else None


def _fields(record: Any) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for name in (f.name for f in dataclasses.fields(record) if f.name not in _NO_OPTIONS):
        value = getattr(record, name)
        if isinstance(value, Selection | Problem | Regression):
            options |= _fields(value)
        elif name == "family":
            options |= {"loss": value.name} | _fields(value)
        elif name == "mixed":
            options |= {"reml": value.reml, "quadrature": value.points} if value else {}
        elif name == "statistics":
            options[name] = [statistic.name for statistic in value]
        elif name == "cohort":
            options["where"], options["derive"] = _where(value), _derive(value)
        elif name == "formula" and value:
            options[name] = value.text
        else:
            options[name] = to_plain(value, binary=False)
    return options


def _selection(selection: Selection) -> str:
    if selection.formula:
        subject = selection.formula.text
    else:
        subject = f"{selection.label or 'the last column'} on all other columns"
    if selection.columns is not None:
        subject = list_names([*filter(None, [selection.label]), *selection.columns])
    flags = [f"--where {text}" for text in _where(selection.cohort)]
    flags += (f"--derive {text}" for text in _derive(selection.cohort))
    if selection.analysis != "fit":
        flags += (f"--by {name}" for name in selection.needed)
        return _with_flags(
            f"{_ANALYSES[selection.analysis]} {subject}", _flags(selection, ["event"]) + flags
        )
    balanced = ["--class-weight balanced"] if selection.weighs_classes else []
    return _with_flags(subject, _flags(selection, _SELECTING) + balanced + flags)


def _where(cohort: Cohort) -> list[str]:
    return [criterion.text for criterion in cohort.criteria]


def _derive(cohort: Cohort) -> list[str]:
    """Those that a formula implies stand in its text."""
    return [f"{named.name}={named.text}" for named in cohort.derived if named.name != named.text]


def _problem(problem: Problem) -> str:
    family = problem.regression.family if problem.regression else None
    subject = (
        f"the {family.name if family else 'own'} loss on {counted(problem.dimension, 'parameter')}"
    )
    if problem.errors:
        subject += f", with {problem.errors} errors"
    flags = (
        _flags(family, [name for name in vars(family) if hasattr(Settings, name)]) if family else []
    )
    flags += _flags(problem, ("l2", "l1", "lower", "upper"))
    if path := problem.path:
        flags.append(f"{flag(path.penalty)} {_shown(path.values) or 'auto'}")
    return _with_flags(subject, flags)


def _flags(record: object, names: Sequence[str]) -> list[str]:
    """Of those that are set, and not to their default."""
    values = {name: getattr(record, name) for name in names}
    return [
        f"{flag('cv' if name == 'folds' else name)} {_shown(value)}"
        for name, value in values.items()
        if value and value != getattr(type(record), name, None)
    ]


def _shown(value: object) -> str:
    return list_names(list(map(str, value))) if isinstance(value, tuple) else str(value)


def _with_flags(subject: str, flags: list[str]) -> str:
    return f"{subject} ({'; '.join(flags)})" if flags else subject
