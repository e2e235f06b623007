"""What a study's tables, survival curves and evaluations find. docs/tables.md explains each field.

A figure that is None is withheld, or is not defined. A `bound` is the most by which the figures
beside it can differ from those of the pooled rows: 0 where they are exact.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Literal, TypeAlias

from anylag.common.records import Variant, from_plain, to_plain
from anylag.runs.flow import FlowStep
from anylag.runs.result import FORMAT, AgentReport, stored_result
from anylag.runs.setting_groups import CohortSettings

ALL = "(all)"
"""The group of all rows."""

TestName: TypeAlias = Literal[
    "chi-squared", "fisher", "welch", "anova", "mann-whitney", "kruskal-wallis", "log-rank"
]
Transform: TypeAlias = Literal["identity", "log"]


@dataclass(frozen=True)
class AnalysisSettings(CohortSettings):
    """Each field is an option of one of the study's analyses."""

    columns: tuple[str, ...] = ()
    by: str | None = None
    categorical: tuple[str, ...] = ()
    weights: str | None = None
    tests: bool = False
    test: tuple[str, ...] = ()
    """Each as COLUMN=TEST."""
    formula: str | None = None
    times: tuple[float, ...] = ()
    model: str | None = None
    """The folder of the fit that is evaluated or checked, if it came from one."""
    transform: Transform = "identity"


@dataclass(frozen=True, kw_only=True)
class Findings(Variant):
    """Its `name` is that of its command."""

    settings: AnalysisSettings
    flow: tuple[FlowStep, ...]
    notes: tuple[str, ...] = ()
    agents: tuple[AgentReport, ...] = ()
    secure_sums: bool = True
    rounds: int = 0
    study: str | None = None
    fit: int | None = None
    """Its number among the study's fits and analyses."""
    date: str | None = None
    version: str | None = None

    @classmethod
    def named(cls, name: str) -> type["Findings"]:
        return {kind.name: kind for kind in (TableOne, Survival, Evaluation, Hazards)}[name]


@dataclass(frozen=True)
class TableRecord:
    """For one group: a numeric column, or one level of a categorical one."""

    column: str
    level: str | None
    group: str
    count: int | None
    """The rows that hold this level; or for a numeric column, any value."""
    missing: int | None
    share: float | None = None
    """Of the group's rows that have a value in this column."""
    mean: float | None = None
    deviation: float | None = None
    median: float | None = None
    lower_quartile: float | None = None
    upper_quartile: float | None = None
    bound: float = 0.0
    """Of the median and the quartiles."""
    withheld: bool = False
    """Whether the sites' rules keep some of this record's figures back."""
    smd: float | None = None
    """This and the rest are of the whole column, and so are the same in all its records."""
    test: TestName | None = None
    statistic: float | None = None
    df: float | None = None
    p_value: float | None = None
    p_bound: float = 0.0


@dataclass(frozen=True)
class Group:
    name: str
    rows: int
    weight: float | None = None
    """In a weighted table, that of all its rows."""


@dataclass(frozen=True, kw_only=True)
class TableOne(Findings):
    name: ClassVar[str] = "table"
    groups: tuple[Group, ...]
    """The last is ALL. Without `by`, that is the only one."""
    records: tuple[TableRecord, ...]
    """By column, then by level, and then by group."""


@dataclass(frozen=True)
class SurvivalRecord:
    group: str
    time: float
    at_risk: int | None
    events: int | None
    """Up to and at this time."""
    survival: float | None
    low: float | None
    high: float | None
    """The 95% interval, from Greenwood's variance of the logarithm."""
    bound: float = 0.0
    """Of `survival`."""


@dataclass(frozen=True)
class SurvivalGroup:
    name: str
    rows: int
    events: int | None
    """None if they, or the other rows, are too few."""
    end: float | None
    """The last time of its curve, beyond which too few are at risk. None if it has no curve."""
    median: float | None
    """None if the curve does not fall so far. The same holds for the ends of its interval."""
    low: float | None
    high: float | None
    bound: float = 0.0
    """Of `median`."""


@dataclass(frozen=True)
class LogRank:
    statistic: float
    df: int
    p_value: float
    bound: float | None = 0.0
    """Of `statistic`. None if the rows are too few for any."""
    p_bound: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Survival(Findings):
    name: ClassVar[str] = "survival"
    groups: tuple[SurvivalGroup, ...]
    records: tuple[SurvivalRecord, ...]
    """At the `times` that were asked for, or else the `curve`."""
    curve: tuple[SurvivalRecord, ...]
    """For each group, its steps in the order of time. It is 1 before the first."""
    risk_table: tuple[SurvivalRecord, ...]
    """For each group, for a figure's axis: at 0, and at the `times` or else at round ones."""
    log_rank: LogRank | None
    """None with one group."""


@dataclass(frozen=True)
class CalibrationBin:
    """About a tenth of the rows, by their prediction."""

    rows: int
    predicted: float
    observed: float
    """Both are means."""
    low: float
    high: float
    """The 95% interval of `observed`."""


@dataclass(frozen=True, kw_only=True)
class Evaluation(Findings):
    """Each measure is None for the models that it does not suit."""

    name: ClassVar[str] = "evaluate"
    title: str
    """Of the model, as "Logistic regression"."""
    formula: str | None
    outcome: str
    """The label; or for two classes, in words, as "died is 1"."""
    rows: int
    events: int | None = None
    """The rows of the positive class; or for survival times, with an event."""
    auc: float | None = None
    auc_low: float | None = None
    auc_high: float | None = None
    """DeLong's 95% interval."""
    auc_bound: float = 0.0
    brier: float | None = None
    log_loss: float | None = None
    accuracy: float | None = None
    rmse: float | None = None
    mae: float | None = None
    r_squared: float | None = None
    concordance: float | None = None
    """Harrell's C, over the pairs within a site and a stratum."""
    observed: float | None = None
    predicted: float | None = None
    """Both are means."""
    calibration_intercept: float | None = None
    """With the slope fixed at 1."""
    calibration_slope: float | None = None
    records: tuple[CalibrationBin, ...] = ()


@dataclass(frozen=True)
class HazardRecord:
    term: str
    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True, kw_only=True)
class Hazards(Findings):
    """Score tests of whether a Cox model's effects change with time. Its own is of all terms."""

    name: ClassVar[str] = "hazards"
    formula: str
    statistic: float
    df: int
    p_value: float
    records: tuple[HazardRecord, ...]


def findings_to_json(findings: Findings) -> bytes:
    """One line for each key, as a fit's result has."""
    stored = to_plain(findings, binary=False)
    stored = {"format": FORMAT, "analysis": stored.pop("name"), **stored}
    lines = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in stored.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def read_findings(folder: Path) -> Findings | None:
    """None for the result of a fit."""
    with stored_result(folder) as stored:
        if "analysis" not in stored:
            return None
        return from_plain(Findings, stored | {"name": stored["analysis"]})
