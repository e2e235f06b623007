"""The settings of a run, in groups that change together. Flags and stored settings are flat."""

from dataclasses import dataclass, field, fields
from typing import Literal

from anylag.models.choosing import family_kind
from anylag.models.family import Family
from anylag.runs.delays import RecordedDelays
from anylag.runs.options import ErrorKind
from anylag.shards import Formula, Selection, parse_formula
from anylag.shards.formula.cohort import Cohort, Prediction, parse_cohort
from anylag.shards.formula.steps import Named

DEFAULT_L2 = 1e-3
DEFAULT_TOL = 1e-8
RELATIVE_TOL = 1e-4
"""The default for subproblems, and for costs with a prox."""


@dataclass(frozen=True)
class Impairments:
    """Trouble that agents cause on purpose, on any transport. Times are in seconds."""

    slow: dict[str, float] = field(default_factory=dict)
    """Added to each update of the named agents."""
    stall_chance: float = 0.0
    stall_seconds: float = 0.2
    delay: float = 0.0
    delay_tail: float | None = None
    """The shape of a Pareto delay, whose least value is `delay`. None is a fixed delay."""
    jitter: float = 0.0
    """The mean of a random extra delay, which reorders messages."""
    delay_growth: float = 0.0
    """Delay gained for each second of the run, so that delays have no bound."""
    message_loss: float = 0.0
    duplication: float = 0.0
    recorded_delays: tuple[RecordedDelays, ...] = ()
    delay_function: str | None = None
    """Only its name. Code never goes over the wire."""


@dataclass(frozen=True)
class ModelSettings:
    loss: str | None = None
    """None follows the classes."""
    formula: str | None = None
    intercept: bool = True
    scale: Literal["none", "maxabs", "standard"] = "none"
    errors: Literal["model", "robust", "site", "none"] | None = None
    class_weight: Literal["balanced"] | None = None
    positive: tuple[str, ...] = ()
    huber_delta: float = 1.0
    power: float = 1.5
    ties: Literal["efron", "breslow"] = "efron"
    reml: bool = True
    quadrature: int = 1

    @property
    def parsed_formula(self) -> Formula | None:
        return None if self.formula is None else parse_formula(self.formula)

    @property
    def is_mixed(self) -> bool:
        return bool((formula := self.parsed_formula) and formula.random)


@dataclass(frozen=True)
class PenaltySettings:
    l2: float | None = None
    """None is DEFAULT_L2; or 0 with a formula, errors, a path, or users' own costs."""
    l1: float = 0.0
    lower: tuple[float | None, ...] = ()
    upper: tuple[float | None, ...] = ()
    cv: int | None = None
    l1_path: tuple[float, ...] | None = None
    l2_path: tuple[float, ...] | None = None
    """The values that `cv` chooses among. Empty asks for a path of its own."""

    @property
    def is_bounded(self) -> bool:
        return any(bound is not None for bound in (*self.lower, *self.upper))

    @property
    def is_penalised(self) -> bool:
        """By what the user gave."""
        return bool(self.l1 or self.l2 or self.cv or self.is_bounded)


@dataclass(frozen=True)
class ColumnSettings:
    """A Selection has each of these too."""

    label: str | None = None
    ignore: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    missing: Literal["error", "drop", "fill"] = "error"
    weights: str | None = None
    offset: str | None = None
    exposure: str | None = None
    event: str | None = None
    strata: tuple[str, ...] = ()
    cluster: str | None = None
    fold: str | None = None
    baseline: Literal["site", "shared"] | None = None


@dataclass(frozen=True)
class CohortSettings:
    where: tuple[str, ...] = ()
    derive: tuple[str, ...] = ()
    """Each as NAME=EXPRESSION. A later one may use an earlier one."""
    predictions: tuple[Prediction, ...] = ()
    """What those of them stand for that are predict()."""

    @property
    def derivations(self) -> list[str]:
        """For a reader. A prediction has its fit's formula in place of a folder."""
        named = {p.derivation: f"{p.column.name} = {p.column.text}" for p in self.predictions}
        return [named.get(text, text) for text in self.derive]

    def cohort_with(self, implied: tuple[Named, ...] = ()) -> Cohort:
        """`implied` are the derived columns of a formula, or of a stored model."""
        return parse_cohort(self.where, self.derive, self.predictions, implied)


@dataclass(frozen=True)
class MethodSettings:
    method: str = "auto"
    sync: bool = False
    patient: bool = False
    step: float | None = None
    force_step: bool = False
    metric: Literal["auto", "dense", "diagonal", "identity"] = "auto"
    refresh: bool = True
    max_delay: float | None = None
    """PG-EXTRA's τ. None measures it in a first stage."""
    update_shares: tuple[float, ...] = ()
    """PG-EXTRA's q_i, given with `max_delay`. Empty means equal shares."""


@dataclass(frozen=True)
class RunSettings:
    agents: int | None = None
    topology: str = "ring"
    directed: bool = False
    seed: int = 0
    tol: float | None = None
    """None is DEFAULT_TOL, or less where the model with only an intercept has a loss below 1."""
    max_seconds: float = 600.0
    max_updates: int | None = None
    on_loss: Literal["wait", "drop"] = "wait"
    lost_after: float = 10.0
    delay_file: str | None = None
    secure_sums: bool = False
    live: bool = False
    record: bool = False
    max_samples: int | None = None
    """Of all agents together. None is the transport's own limit."""


@dataclass(frozen=True)
class Settings(
    Impairments,
    RunSettings,
    MethodSettings,
    CohortSettings,
    ColumnSettings,
    PenaltySettings,
    ModelSettings,
):
    @property
    def family_kind(self) -> type[Family]:
        return family_kind(vars(self))

    @property
    def error_kind(self) -> ErrorKind | None:
        if self.cluster and self.errors in (None, "robust"):
            return "cluster"
        if self.errors is not None:
            return None if self.errors == "none" else self.errors
        has_rounds = self.method in ("auto", "newton") and not self.live
        if self.formula is None or self.is_penalised or not has_rounds:
            return None
        return "model" if self.family_kind.has_likelihood and not self.class_weight else "robust"

    @property
    def cohort(self) -> Cohort:
        formula = self.parsed_formula
        return self.cohort_with(formula.derived if formula else ())

    @property
    def selection(self) -> Selection:
        return Selection(
            **{f.name: getattr(self, f.name) for f in fields(ColumnSettings)},
            classify=self.family_kind.classifies,
            label_domain=self.family_kind.label_domain,
            formula=self.parsed_formula,
            folds=self.cv or 0,
            seed=self.seed if self.cv else 0,
            weighs_classes=self.class_weight is not None,
            cohort=self.cohort,
        )

    @property
    def impairments(self) -> Impairments:
        return Impairments(**{f.name: getattr(self, f.name) for f in fields(Impairments)})
