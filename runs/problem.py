"""The problem that all agents agree on, and how it follows from their summaries."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from anylag.common.arrays import MAX_COEFFICIENTS, Vector
from anylag.common.errors import InputError
from anylag.common.text import quote
from anylag.optim.losses import Huber, Logistic, Loss, Softmax, Squared
from anylag.optim.objective import Objective
from anylag.optim.penalty import Penalty
from anylag.optim.scaling import Scaling
from anylag.runs.options import LossName
from anylag.runs.settings import DEFAULT_L2, Settings
from anylag.shards import (
    ColumnStatistics,
    FeatureSpace,
    Summary,
    find_misfits,
    match_names,
    merge_summaries,
    truth_of,
)

_MANY_CLASSES = 20
_WIDE = 1 << 18
_SMALLEST_REACH = 1e-150


@dataclass(frozen=True)
class DataSummary:
    """What an agent holds: a summary of its rows, or the dimension of a cost of its own."""

    summary: Summary | None = None
    dimension: int = 0

    @property
    def rows(self) -> int:
        return self.summary.rows if self.summary else 0


@dataclass(frozen=True)
class Problem:
    agents: int
    width: int
    l2: float
    l1: float
    lower: tuple[float | None, ...]
    upper: tuple[float | None, ...]
    space: FeatureSpace | None = None
    """None for users' own costs, which need none of the fields below."""
    loss: LossName | None = None
    positive: tuple[str, ...] = ()
    huber_delta: float = 1.0
    intercept: bool = False
    divisor: Vector = field(default_factory=lambda: np.ones(1))
    centre: Vector = field(default_factory=lambda: np.zeros(1))
    """feature = (column − centre)/divisor. A single entry stands for every column."""

    @property
    def outputs(self) -> int:
        return len(self.space.classes) if self.space and self.loss == "softmax" else 1

    @property
    def dimension(self) -> int:
        return self.outputs * (self.width + self.intercept)

    def scaling(self, unit: float = 1.0) -> Scaling:
        """For stored values that are the columns divided by `unit`."""
        gain, shift = unit / self.divisor, self.centre / unit
        if self.width < _WIDE:
            return Scaling(gain * np.ones(self.width), shift * np.ones(self.width), self.intercept)
        shape = (self.width,)  # an entry that stands for every column then takes no memory
        return Scaling(np.broadcast_to(gain, shape), np.broadcast_to(shift, shape), self.intercept)

    def reach(self, columns: ColumnStatistics) -> Vector:
        """The largest size of each feature."""
        largest = np.maximum(columns.maximum - self.centre, self.centre - columns.minimum)
        return np.asarray(largest / self.divisor)

    def objective(self, convexity: float = 0.0) -> Objective:
        loss, rows = (self.loss_function(), self.space.rows) if self.space else (None, 0)
        sizes = self.width, self.outputs, self.intercept
        return Objective(*sizes, self.l2, self.penalty(), loss, rows, convexity)

    def loss_function(self) -> Loss:
        if self.loss == "softmax":
            return Softmax(self.outputs)
        if self.loss == "huber":
            return Huber(self.huber_delta)
        return Squared() if self.loss == "squared" else Logistic()

    def targets(self, labels: Vector) -> Vector:
        if self.space is None or self.loss != "logistic":
            return labels
        signs = np.where(np.isin(self.space.classes, self.positive), 1.0, -1.0)
        return signs[labels.astype(np.intp)]

    def penalty(self) -> Penalty | None:
        if not (self.l1 or self.lower or self.upper):
            return None

        def for_all(weights: Vector | float, intercept: float) -> Vector:
            block = np.append(np.ones(self.width) * weights, [intercept] * self.intercept)
            return np.tile(block, self.outputs)

        lower, upper = self.box()
        return Penalty(
            for_all(self.l1, 0.0),
            for_all(lower * self.divisor, -np.inf),
            for_all(upper * self.divisor, np.inf),
        )

    def box(self) -> tuple[Vector, Vector]:
        """The bounds on the coefficients, in the columns' own units."""
        lower = [-np.inf if bound is None else bound for bound in self.lower or (None,)]
        upper = [np.inf if bound is None else bound for bound in self.upper or (None,)]
        return np.array(lower), np.array(upper)


def define_problem(
    settings: Settings, held_by: Mapping[str, DataSummary], *, centre: bool
) -> tuple[Problem, ColumnStatistics | None, tuple[str, ...]]:
    """With any warnings from comparing the agents' rows.

    `centre` allows a change of variables that keeps the optimum, but not other fixed points.
    """
    statistics, warnings = None, tuple[str, ...]()
    summaries = {name: held.summary for name, held in held_by.items() if held.summary}
    if len(summaries) == len(held_by):
        space, statistics, warnings = merge_summaries(summaries)
        try:
            problem = _linear_problem(settings, len(held_by), space, statistics, centre)
        except InputError as error:  # sites that code the label differently may be the cause
            raise InputError(" ".join([str(error), *warnings[:1]])) from None
        warnings += _many_classes(problem) if settings.loss is None else ()
        warnings += () if settings.positive else _odd_positive(problem, summaries.values())
    else:
        for reason in misfits_among(held_by).values():
            raise InputError(reason)
        held = next(iter(held_by.values()))
        problem = Problem(
            len(held_by),
            held.dimension,
            settings.l2 or 0.0,
            settings.l1,
            settings.lower,
            settings.upper,
        )
    if not 0 < problem.dimension <= MAX_COEFFICIENTS:
        raise InputError(
            f"The model would have {problem.dimension:,} coefficients, and the limits are 1 and "
            f"{MAX_COEFFICIENTS:,}. Change the number of columns or classes."
        )
    _check_box(problem)
    if statistics and not (problem.l2 or problem.l1):
        _check_not_too_small(problem, statistics)
    return problem, statistics, warnings


def misfits_among(held_by: Mapping[str, DataSummary]) -> dict[str, str]:
    """What to mend, for each agent that does not hold what most do. In a tie the first is right."""
    [(usual, _)] = Counter(held.dimension for held in held_by.values()).most_common(1)
    first = next(name for name, held in held_by.items() if held.dimension == usual)
    misfits = {
        name: f"{first} has {_describe(held_by[first])}, but {name} has {_describe(held)}. "
        "All agents must hold rows, or costs of one dimension."
        for name, held in held_by.items()
        if held.dimension != usual
    }
    summaries = {name: held.summary for name, held in held_by.items() if held.summary}
    return misfits or (find_misfits(summaries) if len(summaries) == len(held_by) else {})


def _many_classes(problem: Problem) -> tuple[str, ...]:
    classes = problem.space.classes if problem.space and problem.loss == "softmax" else ()
    if len(classes) > _MANY_CLASSES and all(name.lstrip("-").isdigit() for name in classes):
        return (f"The label has {len(classes)} classes. If it is a quantity, use --loss squared.",)
    return ()


def _odd_positive(problem: Problem, summaries: Iterable[Summary]) -> tuple[str, ...]:
    """Where the order of text is against that of the classes' codes, or of false and true."""
    if problem.space is None or problem.loss != "logistic":
        return ()
    negative, positive = problem.space.classes
    by_code = any(summary.survey.coded_classes == (positive, negative) for summary in summaries)
    if not (by_code or (truth_of(negative), truth_of(positive)) == (True, False)):
        return ()
    return (
        f"The positive class is {quote(positive)}, since classes sort as text. To model "
        f"{quote(negative)} instead, name it with --positive.",
    )


def _describe(held: DataSummary) -> str:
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


def _linear_problem(
    settings: Settings, agents: int, space: FeatureSpace, statistics: ColumnStatistics, centre: bool
) -> Problem:
    loss, positive = _choose_loss(settings, space)
    divisor, middle = _column_scaling(settings, statistics, centre)
    return Problem(
        agents=agents,
        width=space.width,
        l2=DEFAULT_L2 if settings.l2 is None else settings.l2,
        l1=settings.l1,
        lower=settings.lower,
        upper=settings.upper,
        space=space,
        loss=loss,
        positive=positive,
        huber_delta=settings.huber_delta,
        intercept=settings.intercept,
        divisor=divisor,
        centre=middle if middle.any() else np.zeros(1),
    )


def _choose_loss(settings: Settings, space: FeatureSpace) -> tuple[LossName, tuple[str, ...]]:
    if settings.loss in ("squared", "huber"):
        return settings.loss, ()
    classes = space.classes
    listed = ", ".join(f'"{name}"' if "," in name else name for name in classes[:12])
    listed += ", …" * (len(classes) > 12)
    if len(classes) < 2:
        raise InputError(
            f"All rows have one class, {listed}. A classifier needs two: check --label, or use "
            "--loss squared."
        )
    spellings = match_names(settings.positive, classes) | space.class_spellings
    positive = [spellings.get(name, name) for name in settings.positive]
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


def _column_scaling(
    settings: Settings, statistics: ColumnStatistics, centre: bool
) -> tuple[Vector, Vector]:
    low, high = statistics.minimum, statistics.maximum
    divisor, middle = np.ones(1), np.zeros(1)
    if centre and settings.intercept:
        # A column such as a timestamp or a year is nearly the intercept's twin, until centred.
        middle = np.where(high - low <= np.minimum(abs(low), abs(high)), low / 2 + high / 2, 0.0)
    if settings.scale == "maxabs":
        divisor = np.maximum(-low, high)
    elif settings.scale == "standard":
        assert statistics.mean is not None and statistics.deviation is not None
        divisor = statistics.deviation
        # Without an intercept, centring would bring one back in the columns' own units.
        middle = statistics.mean if settings.intercept else middle
    return np.where(divisor > 0, divisor, 1.0), middle
