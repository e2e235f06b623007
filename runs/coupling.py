"""Runs whose agents have problems of their own: the names that tie them, and the answer by name."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from anylag.common.arrays import Array, Vector, shaped, spans
from anylag.common.errors import InputError
from anylag.common.names import list_names
from anylag.optim.admm.local import Coupling
from anylag.runs.options import flag
from anylag.runs.problem import DataSummary, Problem
from anylag.runs.setting_groups import Settings

_ROLES = {"shared": "shared", "balance": "a balance", "limit": "a limit"}


@dataclass(frozen=True)
class Allocation:
    """The fields of a report that such a run fills."""

    shared: dict[str, Array] = field(default_factory=dict)
    prices: dict[str, Array] = field(default_factory=dict)
    violation: dict[str, float] = field(default_factory=dict)
    local: dict[str, dict[str, Array]] = field(default_factory=dict)


def read_answer(
    couplings: Sequence[Coupling], x: Vector
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The shared values and the prices. x has one or the other for each name, end to end."""
    shared: dict[str, Array] = {}
    prices: dict[str, Array] = {}
    for coupling, place in zip(couplings, spans(c.size for c in couplings), strict=True):
        table = shared if coupling.role == "shared" else prices
        table[coupling.name] = shaped(x[place], coupling.shape)
    return shared, prices


def coupled_problem(
    settings: Settings, held_by: Mapping[str, DataSummary]
) -> tuple[Problem, tuple[str, ...]]:
    """With its warnings."""
    has_subproblems = any(held.subproblem is not None for held in held_by.values())
    owner = next(name for name, held in held_by.items() if held.needs_admm)
    what, place = ("a subproblem", "one") if has_subproblems else ("a cost with a prox", "its prox")
    if settings.method != "admm":
        raise InputError(
            f"{owner} has {what}, which {settings.method} would ignore. Use --method admm."
        )
    for option in ("l1", "lower", "upper", "l2") if has_subproblems else ("l1", "lower", "upper"):
        if getattr(settings, option):
            raise InputError(
                f"{flag(option)} does not go with {what}. Write that term into {place}."
            )
    holders = _holders(held_by)
    couplings = tuple(sorted(holders, key=lambda coupling: coupling.name))
    if not couplings:
        raise InputError(
            "No subproblem in the run shares, balances or limits anything, so there is nothing to "
            "agree on. Name what ties them with shared=, balance= or limit=."
        )
    sizes = len(held_by), sum(coupling.size for coupling in couplings)
    problem = Problem(
        *sizes,
        settings.l2 or 0.0,
        0.0,
        (),
        (),
        couplings=couplings,
        has_subproblems=has_subproblems,
    )
    return problem, lone_name_warnings(held_by)


def lone_name_warnings(held_by: Mapping[str, DataSummary]) -> tuple[str, ...]:
    holders = _holders(held_by)
    return tuple(
        _lone_name_warning(coupling, holders[coupling][0])
        for coupling in sorted(holders, key=lambda coupling: coupling.name)
        if len(holders[coupling]) == 1 < len(held_by)
    )


def name_conflicts(held_by: Mapping[str, DataSummary]) -> dict[str, str]:
    """What to mend, for each agent that gives a name another role or shape than most do."""
    holders = _holders(held_by)
    usual: dict[str, Coupling] = {}
    for coupling, _ in Counter({c: len(agents) for c, agents in holders.items()}).most_common():
        usual.setdefault(coupling.name, coupling)
    return {
        agent: f"{odd.name!r} is {_in_words(right, odd)} at {list_names(holders[right])}, but "
        f"{_in_words(odd, right)} at {agent}. A name has one role and one shape at all agents."
        for odd, agents in holders.items()
        if odd != (right := usual[odd.name])
        for agent in agents
    }


def _holders(held_by: Mapping[str, DataSummary]) -> dict[Coupling, list[str]]:
    holders = defaultdict(list)
    for agent, held in held_by.items():
        for coupling in held.couplings:
            holders[coupling].append(agent)
    return holders


def _in_words(coupling: Coupling, other: Coupling) -> str:
    return _ROLES[coupling.role] if coupling.role != other.role else f"of shape {coupling.shape}"


def _lone_name_warning(coupling: Coupling, holder: str) -> str:
    effect = {
        "shared": "it ties nothing",
        "balance": "its term alone must be 0",
        "limit": "its term alone must be at most 0",
    }[coupling.role]
    return f"Only {holder} uses the name {coupling.name!r}, so {effect}. Check the spelling."
