"""How the problem follows from the settings and the agents' summaries."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from anylag.common.arrays import MAX_COEFFICIENTS
from anylag.common.errors import InputError
from anylag.models.choosing import choose_family, doubts_on_classes
from anylag.models.frame import Frame, Totals
from anylag.models.mixed.effects import random_effects
from anylag.optim.blocks import MAX_BLOCK_SIZE
from anylag.optim.cost import CostProfile
from anylag.runs.coupling import coupled_problem, name_conflicts
from anylag.runs.options import flag
from anylag.runs.problem import DataSummary, PenaltyPath, Problem, Regression
from anylag.runs.references import other_references
from anylag.runs.setting_groups import DEFAULT_L2, Settings
from anylag.shards import (
    ColumnStatistics,
    FeatureSpace,
    Summary,
    check_width,
    find_misfits,
    merge_summaries,
    name_in,
    with_formula,
)
from anylag.shards.features.events import unite_event_times

_SMALLEST_REACH = 1e-150
_FOR_ROWS = (
    *("formula", "cv", "class_weight", "weights", "offset", "exposure", "event"),
    *("cluster", "where", "derive"),
)


def define_problem(
    settings: Settings, held_by: Mapping[str, DataSummary]
) -> tuple[Problem, ColumnStatistics | None, tuple[str, ...]]:
    """Before its totals are known and its columns scaled, and with warnings about the rows.

    The statistics are those of the columns, which under a formula are not the features. Under
    secure sums they mean nothing.
    """
    statistics, warnings = None, tuple[str, ...]()
    summaries = {name: held.summary for name, held in held_by.items() if held.summary}
    if len(summaries) == len(held_by):
        space, statistics, warnings = merge_summaries(summaries, has_formula=bool(settings.formula))
        try:
            problem = _regression(settings, held_by, space)
        except InputError as error:  # sites that code the label differently may be the cause
            raise InputError(" ".join([str(error), *warnings[:1]])) from None
        family = problem.fitted.family
        warnings += tuple(doubts_on_classes(family, vars(settings), space, summaries.values()))
        warnings += tuple(other_references(settings, problem))
        warnings += _parts_as_sites(settings, summaries.values())
    else:
        problem, warnings = _own_problem(settings, held_by)
    _check_size(problem)
    _check_box(problem)
    return problem, statistics, warnings


def with_totals(problem: Problem, settings: Settings, totals: Totals) -> Problem:
    """As in R's coxph, weights that are no counts of rows make the default errors robust."""
    fitted = (problem := problem.with_regression(totals=totals)).fitted
    fitted.family.check(fitted)
    if fitted.mixed:
        fitted.mixed.check(fitted)
    if problem.errors == "cluster" and totals.groups[0] < 2:
        raise InputError("All rows are in one cluster, which gives no errors. Check --cluster.")
    if totals.has_offsets and fitted.family.compares_outputs:
        raise InputError(
            f"An offset moves all classes alike, so the {fitted.family.name} loss takes none."
        )
    if 0 in totals.fold_rows:
        raise InputError(
            f"Of the {len(totals.fold_rows)} folds, {totals.fold_rows.count(0)} would have no "
            "rows. Give --cv a smaller number."
        )
    if settings.method == "admm" and fitted.event_times:
        raise InputError(
            "With one baseline for all agents, the loss is no sum over them, which admm needs. "
            "Use --baseline site, or --method newton."
        )
    by_default = problem.errors and settings.errors is None
    is_robust = by_default and totals.has_fractions and fitted.family.has_baseline
    return replace(problem, errors="robust") if is_robust else problem


def with_scaling(
    problem: Problem, settings: Settings, statistics: ColumnStatistics, *, centre: bool
) -> Problem:
    """`centre` allows a change of variables that keeps the optimum, but not other fixed points."""
    low, high = statistics.minimum, statistics.maximum
    divisor, middle = np.ones(1), np.zeros(1)
    if problem.fitted.family.has_baseline:  # the baseline takes up any shift
        middle = low / 2 + high / 2
    elif centre and problem.intercept:
        # A column such as a timestamp or a year is nearly the intercept's twin, until centred.
        middle = np.where(high - low <= np.minimum(abs(low), abs(high)), low / 2 + high / 2, 0.0)
    if settings.scale == "maxabs":
        divisor = np.maximum(-low, high)
    elif settings.scale == "standard":
        assert statistics.mean is not None and statistics.deviation is not None
        divisor = statistics.deviation
        # Without an intercept, centring would bring one back in the columns' own units.
        middle = statistics.mean if problem.intercept else middle
    problem = problem.with_regression(
        divisor=np.where(divisor > 0, divisor, 1.0),
        centre=middle if middle.any() else np.zeros(1),
    )
    if not (problem.l2 or problem.l1):
        _check_not_too_small(problem.fitted, statistics)
    return problem


def check_smoothness(
    method: str, names: Sequence[str], profiles: Sequence[CostProfile], problem: Problem
) -> None:
    for name, profile in zip(names, profiles, strict=True):
        if problem.space is None and profile.smoothness is None:
            raise InputError(
                f"The cost of {name} has no smoothness, from which {method} takes its step. Give "
                "a bound on the Lipschitz constant of its gradient, or use --method newton."
            )


def _own_problem(
    settings: Settings, held_by: Mapping[str, DataSummary]
) -> tuple[Problem, tuple[str, ...]]:
    for reason in misfits_among(held_by).values():
        raise InputError(reason)
    given = [flag(name) for name in _FOR_ROWS if getattr(settings, name)]
    if given or settings.error_kind:
        raise InputError(f"{(given or ['--errors'])[0]} needs rows of data, not costs of your own.")
    if any(held.needs_admm for held in held_by.values()):
        return coupled_problem(settings, held_by)
    sizes = len(held_by), next(iter(held_by.values())).dimension
    return Problem(*sizes, settings.l2 or 0.0, settings.l1, settings.lower, settings.upper), ()


def misfits_among(held_by: Mapping[str, DataSummary]) -> dict[str, str]:
    """What to mend, for each agent that does not hold what most do. In a tie the first is right."""
    has_subproblems = any(held.subproblem is not None for held in held_by.values())
    kinds = {
        name: bool(held.summary) if has_subproblems else held.dimension
        for name, held in held_by.items()
    }
    [(usual, _)] = Counter(kinds.values()).most_common(1)
    first = next(name for name, kind in kinds.items() if kind == usual)
    misfits = {
        name: f"{first} has {_describe(held_by[first])}, but {name} has {_describe(held)}. "
        "All agents must hold rows, or costs of one dimension, or subproblems."
        for name, held in held_by.items()
        if kinds[name] != usual
    }
    if has_subproblems:
        return misfits or name_conflicts(held_by)
    summaries = {name: held.summary for name, held in held_by.items() if held.summary}
    return misfits or (find_misfits(summaries) if len(summaries) == len(held_by) else {})


def _describe(held: DataSummary) -> str:
    if held.subproblem is not None:
        return "a subproblem"
    return "rows of data" if held.summary else f"a cost of dimension {held.dimension}"


def _check_not_too_small(frame: Frame, columns: ColumnStatistics) -> None:
    """Without a penalty such a column counts as much as any, but its curvature rounds to zero."""
    reach = frame.reach(columns)
    if (tiny := (reach > 0) & (reach < _SMALLEST_REACH)).any():
        name = frame.space.feature_names()[tiny.argmax()]
        raise InputError(f"The values of column {name} are too small to square. Rescale them.")


def _check_box(problem: Problem) -> None:
    lower, upper = problem.box()
    for option, bounds in (("--lower", lower), ("--upper", upper)):
        if len(bounds) not in (1, problem.width):
            raise InputError(
                f"{option} has {len(bounds)} values. Give one, or one for each of the "
                f"{problem.width} features."
            )
    if (lower > upper).any():
        raise InputError("--lower is above --upper, so no model lies between them.")


def _check_size(problem: Problem) -> None:
    if not 0 < (size := problem.dimension) <= MAX_COEFFICIENTS:
        raise InputError(
            f"The model would have {size:,} coefficients, and the limits are 1 and "
            f"{MAX_COEFFICIENTS:,}. Change the number of columns or classes."
        )
    # A family with a baseline needs that matrix anyway, and says so itself.
    if problem.errors and size > MAX_BLOCK_SIZE and not problem.fitted.family.has_baseline:
        raise InputError(
            f"The model has {size:,} coefficients. Standard errors need the whole information "
            f"matrix, which allows {MAX_BLOCK_SIZE:,}. Leave out columns or categories, or pass "
            "--errors none."
        )
    if problem.errors == "site" and problem.fitted.sites < 2:
        raise InputError(
            "--errors site needs at least two sites with rows. The other kinds of errors take the "
            "rows as independent."
        )


def _regression(
    settings: Settings, held_by: Mapping[str, DataSummary], space: FeatureSpace
) -> Problem:
    family = choose_family(vars(settings), space)
    sites = {name: held.summary for name, held in held_by.items() if held.summary and held.rows}
    intercept = settings.intercept and not family.has_baseline
    if formula := settings.parsed_formula:
        intercept &= formula.intercept
        space = with_formula(space, formula, sites, has_constant=intercept or family.has_baseline)
        check_width(space)
        intercept |= family.has_baseline and not space.width  # a solver needs one coefficient
    named = {role: getattr(settings, role) for role in ("offset", "exposure")}
    offsets = {role: name_in(space.layout, name) for role, name in named.items() if name}
    space = replace(space, offset_columns=offsets, derived=settings.cohort.derived)
    shared = [times for name in sites if (times := held_by[name].event_times)]
    known = len(sites), Totals(space.rows), unite_event_times(shared) if shared else None
    mixed = random_effects(
        space, is_linear=family.quadratic, reml=settings.reml, points=settings.quadrature
    )
    if mixed and not family.takes_random_effects:
        raise InputError(
            f"The label has {len(space.classes):,} classes, and random effects take two. Group "
            "them with --positive; or if it is a number, choose a --loss."
        )
    unpenalised = settings.formula or settings.error_kind or settings.cv
    return Problem(
        agents=len(held_by),
        width=space.width,
        l2=(0.0 if unpenalised else DEFAULT_L2) if settings.l2 is None else settings.l2,
        l1=settings.l1,
        lower=() if settings.error_kind else settings.lower,
        upper=() if settings.error_kind else settings.upper,
        regression=Regression(space, intercept, *known, family=family, mixed=mixed),
        errors=settings.error_kind,
        path=_path(settings),
    )


def _path(settings: Settings) -> PenaltyPath | None:
    if not settings.cv:
        return None
    if settings.l1_path is not None:
        return PenaltyPath(settings.cv, "l1", settings.l1_path)
    return PenaltyPath(settings.cv, "l2", settings.l2_path or ())


def _parts_as_sites(settings: Settings, summaries: Iterable[Summary]) -> tuple[str, ...]:
    formula = settings.parsed_formula
    by_site = "site" in (settings.errors, settings.baseline) or (formula and formula.has_site)
    by_site = by_site or () in settings.selection.groupings
    if by_site and sum(not summary.survey.is_site for summary in summaries) > 1:
        return (
            "The sites here are parts of one table, so the result depends on how it was split.",
        )
    return ()
