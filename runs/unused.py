"""Options that were given, but do nothing in this run."""

from collections.abc import Iterator

from anylag.optim.methods import METHODS
from anylag.runs.options import flag
from anylag.runs.problem import Problem
from anylag.runs.setting_groups import Settings
from anylag.shards import name_in

_DEFAULTS = Settings()
_OF_ROWS = (
    *("loss", "huber_delta", "power", "intercept", "scale", "metric", "refresh"),
    *("label", "positive", "ignore", "categorical", "missing"),
)


def unused_options(settings: Settings, problem: Problem) -> list[str]:
    """A warning for each."""
    return [
        f"{flag(name)} does nothing here, since {reason}."
        for name, reason in dict(_reasons(settings, problem)).items()
        if getattr(settings, name) != getattr(_DEFAULTS, name)
    ]


def _reasons(settings: Settings, problem: Problem) -> Iterator[tuple[str, str]]:
    method = METHODS.get(settings.method)
    if not hasattr(problem.traits, "huber_delta"):
        yield "huber_delta", "it is for --loss huber"
    if not settings.stall_chance:
        yield "stall_seconds", "there is no --stall-chance"
    if not settings.delay:
        yield "delay_tail", "there is no --delay"
    if not settings.record:
        yield "max_samples", "there is no --record"
    if settings.step is None:
        yield "force_step", "there is no --step"
    if method and method.family != "relay":
        yield "refresh", "only relay refreshes its metric"
    if settings.sync or (method and method.family not in ("gossip", "pg-extra", "tracking")):
        yield "patient", "it is for dgd, atc, pg-extra and gradient-tracking without --sync"
    if settings.max_delay is None:
        yield "update_shares", "there is no --max-delay"
    if method and (method.family != "pg-extra" or settings.sync):
        for name in ("max_delay", "update_shares"):
            yield name, "it is for pg-extra without --sync"
    if (space := problem.space) is None:
        held = "subproblems" if problem.has_subproblems else "costs of your own"
        yield from ((name, f"{held} have no rows") for name in _OF_ROWS)
    elif space.formula:
        used = space.layout.used_columns()
        if not any(name_in(space.layout, name) in used for name in settings.categorical):
            yield "categorical", "--formula uses none of its columns"
        if (asked := settings.parsed_formula) and asked.all_but is None:
            yield "ignore", "--formula has no dot, and uses only the columns that it names"
