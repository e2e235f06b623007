"""The options that repeat a fit."""

import csv
import io
import shlex
from collections.abc import Iterator
from typing import Any

from anylag.runs.options import ColumnOptions, ModelOptions, StatisticsOptions, flag
from anylag.runs.setting_groups import Settings

_DECISIVE = (
    *ModelOptions.__annotations__,
    *StatisticsOptions.__annotations__,
    *ColumnOptions.__annotations__,
    "seed",
    "method",
    "tol",
)


def repeating_options(settings: Settings) -> Iterator[str]:
    """Those that shape the answer and are not defaults, quoted for a shell."""
    for name in _DECISIVE:
        value = getattr(settings, name)
        if (path := getattr(settings, f"{name}_path", None)) is not None:
            value = path or "auto"
        if name == "tol" and value:
            value = float(f"{value:.3g}")
        if value != getattr(Settings, name):
            yield flag(f"no_{name}") if value is False else f"{flag(name)} {_quoted(value)}"


def _quoted(value: Any) -> str:
    if isinstance(value, tuple):
        csv.writer(line := io.StringIO(), lineterminator="").writerow(value)
        value = line.getvalue()
    return shlex.quote(str(value))
