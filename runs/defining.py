"""How the problem follows from the settings and the agents' summaries."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from anylag.common.arrays import MAX_COEFFICIENTS, Vector
from anylag.common.errors import InputError
from anylag.common.text import quote
from anylag.optim.cost import CostProfile
from anylag.optim.inference.errors import ErrorKind
from anylag.optim.inference.validation import Path
from anylag.runs.analysis import check_analysis
from anylag.runs.coupling import coupled_problem, name_conflicts
from anylag.runs.options import LossName, flag
from anylag.runs.problem import DataSummary, Problem
from anylag.runs.references import other_references
from anylag.runs.settings import DEFAULT_L2, Settings
from anylag.shards import (
    ColumnStatistics,
    FeatureSpace,
    Summary,
    Totals,
    agreed_codes,
    check_width,
    find_misfits,
    match_names,
    match_numbers,
    merge_summaries,
    name_in,
    pool_totals,
    truth_of,
    with_formula,
)

_MANY_CLASSES = 20
_SMALLEST_REACH = 1e-150
_FOR_ROWS = ("formula", "cv", "class_weight", "weights", "offset", "exposure", "event")


def define_problem(
    settings: Settings,
    held_by: Mapping[str, DataSummary],
    pooled: tuple[Totals | None, Vector | None] | None = None,
) -> tuple[Problem, ColumnStatistics | None, tuple[str, ...]]:
    """Before its columns are scaled, and with any warnings from comparing the agents' rows.

    The statistics are those of the columns, which under a formula are not the features. Under
    secure sums they mean nothing, and the totals and the values that fill gaps come `pooled`.
    """
    statistics, warnings = None, tuple[str, ...]()
    summaries = {name: held.summary for name, held in held_by.items() if held.summary}
    if len(summaries) == len(held_by):
        space, statistics, warnings = merge_summaries(summaries, has_formula=bool(settings.formula))
        totals, fill = pooled or (_pool(held_by, space), None)
        if fill is not None:
            space = replace(space, fill_values=tuple(fill.tolist()))
        try:
            problem = _linear_problem(settings, held_by, space, totals)
        except InputError as error:  # sites that code the label differently may be the cause
            raise InputError(" ".join([str(error), *warnings[:1]])) from None
        warnings += _many_classes(problem) if settings.loss is None else ()
        warnings += () if settings.positive else _odd_positive(problem, summaries.values())
        warnings += tuple(other_references(settings, problem))
        warnings += _parts_as_sites(settings, summaries.values())
    else:
        problem, warnings = _own_problem(settings, held_by)
    if not 0 < problem.dimension <= MAX_COEFFICIENTS:
        raise InputError(
            f"The model would have {problem.dimension:,} coefficients, and the limits are 1 and "
            f"{MAX_COEFFICIENTS:,}. Change the number of columns or classes."
        )
    _check_box(problem)
    check_analysis(problem)
    if settings.method == "admm" and problem.totals and problem.totals.event_times is not None:
        raise InputError(
            "With one baseline for all agents, Cox's loss is no sum over them, which admm needs. "
            "Use --baseline site, or --method newton."
        )
    return problem, statistics, warnings


def with_scaling(
    problem: Problem, settings: Settings, statistics: ColumnStatistics, *, centre: bool
) -> Problem:
    """`centre` allows a change of variables that keeps the optimum, but not other fixed points."""
    low, high = statistics.minimum, statistics.maximum
    divisor, middle = np.ones(1), np.zeros(1)
    if problem.loss == "cox":  # the baseline takes up any shift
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
    problem = replace(
        problem,
        divisor=np.where(divisor > 0, divisor, 1.0),
        centre=middle if middle.any() else np.zeros(1),
    )
    if not (problem.l2 or problem.l1):
        _check_not_too_small(problem, statistics)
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


def _many_classes(problem: Problem) -> tuple[str, ...]:
    classes = problem.space.classes if problem.space and problem.loss == "softmax" else ()
    if len(classes) > _MANY_CLASSES and all(name.lstrip("-").isdigit() for name in classes):
        return (f"The label has {len(classes)} classes. If it is a quantity, use --loss squared.",)
    return ()


def _odd_positive(problem: Problem, summaries: Iterable[Summary]) -> tuple[str, ...]:
    """Where the classes' order is against that of their codes, or of false and true."""
    if problem.space is None or problem.loss != "logistic":
        return ()
    negative, positive = problem.space.classes
    by_code = any(summary.survey.coded_classes == (positive, negative) for summary in summaries)
    declared = problem.space.declared_classes
    if not (
        (by_code and not declared) or (truth_of(negative), truth_of(positive)) == (True, False)
    ):
        return ()
    cause = "it comes last in the declared order" if declared else "classes sort as text"
    return (
        f"The positive class is {quote(positive)}, since {cause}. To model "
        f"{quote(negative)} instead, name it with --positive.",
    )


def _describe(held: DataSummary) -> str:
    if held.subproblem is not None:
        return "a subproblem"
    return "rows of data" if held.summary else f"a cost of dimension {held.dimension}"


def _check_not_too_small(problem: Problem, columns: ColumnStatistics) -> None:
    """Without a penalty such a column counts as much as any, but its curvature rounds to zero."""
    assert problem.space is not None
    reach = problem.reach(columns)
    if (tiny := (reach > 0) & (reach < _SMALLEST_REACH)).any():
        name = problem.space.feature_names()[tiny.argmax()]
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


def _pool(held_by: Mapping[str, DataSummary], space: FeatureSpace) -> Totals | None:
    sites = [held for held in held_by.values() if held.rows]
    if not any(given := [_in_agreed_codes(held, space) for held in sites]):
        return None
    return pool_totals(given, [held.rows for held in sites], space.class_spellings)


def _in_agreed_codes(held: DataSummary, space: FeatureSpace) -> Totals | None:
    if not (held.totals and held.summary):
        return held.totals
    codes = agreed_codes(held.summary.survey.levels_of(None).written, space.classes)
    by_class = {codes.get(name, name): own for name, own in held.totals.class_weights.items()}
    return replace(held.totals, class_weights=by_class)


def _linear_problem(
    settings: Settings,
    held_by: Mapping[str, DataSummary],
    space: FeatureSpace,
    totals: Totals | None,
) -> Problem:
    loss, positive = _choose_loss(settings, space)
    sites = {name: held.summary for name, held in held_by.items() if held.summary and held.rows}
    intercept = settings.intercept and loss != "cox"
    if formula := settings.parsed_formula:
        intercept &= formula.intercept
        space = with_formula(space, formula, sites, has_constant=intercept or loss == "cox")
        check_width(space)
    named = {role: getattr(settings, role) for role in ("offset", "exposure")}
    offsets = {role: name_in(space.layout, name) for role, name in named.items() if name}
    unpenalised = settings.formula or settings.error_kind or settings.cv
    return Problem(
        agents=len(held_by),
        width=space.width,
        l2=(0.0 if unpenalised else DEFAULT_L2) if settings.l2 is None else settings.l2,
        l1=settings.l1,
        lower=() if settings.error_kind else settings.lower,
        upper=() if settings.error_kind else settings.upper,
        space=replace(space, offset_columns=offsets),
        loss=loss,
        positive=positive,
        huber_delta=settings.huber_delta,
        intercept=intercept,
        power=settings.power,
        ties=settings.ties,
        totals=totals,
        class_weights=_balanced(totals.class_weights, space.classes, positive) if totals else (),
        sites=len(sites),
        errors=_error_kind(settings, totals),
        path=_path(settings),
    )


def _error_kind(settings: Settings, totals: Totals | None) -> ErrorKind | None:
    """As in R's coxph, weights that are no counts of rows make the default errors robust."""
    by_default = settings.error_kind and settings.errors is None
    return "robust" if by_default and totals and totals.has_fractions else settings.error_kind


def _path(settings: Settings) -> Path | None:
    if not settings.cv:
        return None
    if settings.l1_path is not None:
        return Path(settings.cv, "l1", settings.l1_path)
    return Path(settings.cv, "l2", settings.l2_path or ())


def _balanced(
    weights: Mapping[str, float], classes: tuple[str, ...], positive: tuple[str, ...]
) -> tuple[float, ...]:
    """Classes that --positive groups count as one. The total weight stays."""
    if not weights:
        return ()
    groups = [str(name in positive) if positive else name for name in classes]
    totals = dict.fromkeys(groups, 0.0)
    for name, group in zip(classes, groups, strict=True):
        totals[group] += weights[name]
    return tuple(sum(totals.values()) / (len(totals) * totals[group]) for group in groups)


def _parts_as_sites(settings: Settings, summaries: Iterable[Summary]) -> tuple[str, ...]:
    formula = settings.parsed_formula
    by_site = "site" in (settings.errors, settings.baseline) or (formula and formula.has_site)
    if by_site and not all(summary.survey.is_site for summary in summaries):
        return (
            "The sites here are parts of one table, so the result depends on how it was split.",
        )
    return ()


def _choose_loss(settings: Settings, space: FeatureSpace) -> tuple[LossName, tuple[str, ...]]:
    if settings.loss and not settings.loss_kind.classifies:
        return settings.loss, ()
    classes = space.classes
    listed = ", ".join(f'"{name}"' if "," in name else name for name in classes[:12])
    listed += ", …" * (len(classes) > 12)
    if len(classes) < 2:
        raise InputError(
            f"All rows have one class, {listed}. A classifier needs two: check --label, or use "
            "--loss squared."
        )
    plain = match_numbers(settings.positive, classes)
    named = [plain.get(name, name) for name in settings.positive]
    spellings = match_names(named, classes) | space.class_spellings
    positive = [spellings.get(name, name) for name in named]
    if unknown := [name for name in positive if name not in classes]:
        raise InputError(f"--positive names {unknown[0]}, but the classes are {listed}.")
    if set(positive) == set(classes):
        raise InputError(f"--positive names all the classes ({listed}). Leave some out.")
    if positive:
        return "logistic", tuple(name for name in classes if name in positive)
    if settings.loss == "softmax" or (settings.loss is None and len(classes) > 2):
        return "softmax", ()
    if len(classes) > 2:
        raise InputError(
            f"The logistic loss separates two classes, and there are {len(classes)}: {listed}. "
            "Choose some with --positive, or use --loss softmax."
        )
    return "logistic", classes[1:]
