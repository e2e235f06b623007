"""The options that repeat a fit or an analysis, quoted for a shell."""

import csv
import io
import shlex
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from typing import Any

from anylag.runs.findings import AnalysisSettings, Evaluation, Findings, Hazards
from anylag.runs.options import ColumnOptions, ModelOptions, StatisticsOptions, flag
from anylag.runs.result import AgentReport
from anylag.runs.setting_groups import Settings

_DECISIVE = dict.fromkeys(
    (
        *ModelOptions.__annotations__,
        *StatisticsOptions.__annotations__,
        *ColumnOptions.__annotations__,
        "derive",
        "where",
        "seed",
        "method",
        "tol",
    )
)
_REPEATED = ("where", "derive", "test")  # their values may hold commas


def repeating_options(settings: Settings) -> Iterator[str]:
    """Those that shape the answer and are not defaults."""
    for name in _DECISIVE:
        value = getattr(settings, name)
        if (path := getattr(settings, f"{name}_path", None)) is not None:
            value = path or "auto"
        if name == "tol" and value:
            value = float(f"{value:.3g}")
        if value != getattr(Settings, name):
            yield from _flags(name, value)


def repeating_command(findings: Findings) -> Iterator[str]:
    yield f"anylag study {findings.name} FOLDER"
    for field in fields(AnalysisSettings):
        value = getattr(findings.settings, field.name)
        if field.name == "times":
            value = tuple(str(time).removesuffix(".0") for time in value)
        if field.name == "model" and isinstance(findings, Evaluation | Hazards):
            value = value or "RUN_DIR"
        if value != field.default and field.name != "predictions":
            yield from _flags(field.name, value)
    yield from sites_option(findings.agents)


def sites_option(agents: Sequence[AgentReport]) -> Iterable[str]:
    return _flags("sites", tuple(agent.name for agent in agents)) if agents else ()


def _flags(name: str, value: Any) -> list[str]:
    if isinstance(value, bool):
        return [flag(name if value else f"no_{name}")]
    return [f"{flag(name)} {_quoted(one)}" for one in (value if name in _REPEATED else [value])]


def _quoted(value: Any) -> str:
    if isinstance(value, tuple):
        csv.writer(line := io.StringIO(), lineterminator="").writerow(value)
        value = line.getvalue()
    return shlex.quote(str(value))
