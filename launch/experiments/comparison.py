"""What `compare` returns: each run, their medians, and their curves."""

import csv
import io
import math
import statistics
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from anylag.common.columns import in_columns
from anylag.common.errors import InputError
from anylag.common.escaping import plain, spreadsheet_text
from anylag.common.figures import save_figure
from anylag.common.files import write_atomically
from anylag.launch.experiments.drawing import draw_curves
from anylag.launch.experiments.trials import Point, Trial
from anylag.launch.experiments.yardsticks import ObjectiveGap, Yardstick

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLE_FILES = ("table.csv", "runs.csv", "curves.csv")
_FAILURES = ("failed", "diverged")


class Setting(NamedTuple):
    topology: str
    method: str
    seed: int


class Run(NamedTuple):
    topology: str
    method: str
    seed: int
    status: str
    seconds: float | None
    gradients: int | None
    bytes_sent: int | None
    """These three are up to the tolerance, and None if the run did not get there."""
    error: float | None
    disagreement: float | None
    """These two are at the run's end."""
    message: str


class Medians(NamedTuple):
    """Over the seeds. A run that did not reach the tolerance counts as endless."""

    topology: str
    method: str
    runs: int
    reached: int
    failed: int
    seconds: float | None
    gradients: float | None
    bytes_sent: float | None
    error: float | None
    disagreement: float | None
    ending: str | None
    """The usual status of the runs that fell short."""


class CurvePoint(NamedTuple):
    topology: str
    method: str
    seed: int
    seconds: float
    gradients: int
    bytes_sent: int
    error: float


@dataclass(frozen=True, repr=False)
class Comparison:
    """It prints as its `table`. That, `runs` and `curves` are rows for `pandas.DataFrame`."""

    table: tuple[Medians, ...]
    runs: tuple[Run, ...]
    curves: tuple[CurvePoint, ...]
    tol: float
    optimum: float | None
    notes: tuple[str, ...]
    _error_name: str

    def __repr__(self) -> str:
        heading = f"Medians over the seeds, until {self._error_name} ≤ {self.tol:g}"
        names: tuple[str, ...] = "topology", "method", "reached", "seconds", "gradients", "bytes"
        names += "last error", "disagreement", "fell short as"
        lines = in_columns([names, *(_cells(row, self.tol) for row in self.table)], "<<>>>>>><")
        return "\n".join([heading, *lines, *(f"note: {plain(note)}" for note in self.notes)])

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """The error against time, gradients and bytes, with a row of panels for each graph."""
        curves: dict[str, dict[str, dict[int, list[Point]]]] = {}
        for row in self.table:
            curves.setdefault(row.topology, {})[row.method] = {}
        for topology, method, seed, *point in self.curves:
            curves[topology][method].setdefault(seed, []).append(Point._make(point))
        figure = draw_curves(curves, self._error_name, self.tol)
        if path is not None:
            save_figure(figure, Path(path))
        return figure

    def save(self, folder: str | PathLike[str]) -> None:
        """As table.csv, runs.csv and curves.csv."""
        tables: tuple[list[Sequence[Any]], ...] = (
            [Medians._fields, *self.table],
            [Run._fields, *self.runs],
            [CurvePoint._fields, *self.curves],
        )
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
            for name, rows in zip(TABLE_FILES, tables, strict=True):
                write_atomically(Path(folder, name), _as_csv(rows))
        except OSError as error:
            raise InputError(f"Cannot write to {folder}: {error.strerror}.") from None


def gather(trials: Mapping[Setting, Trial], yardstick: Yardstick) -> Comparison:
    groups: dict[tuple[str, str], list[Run]] = {}
    for setting, trial in trials.items():
        groups.setdefault(setting[:2], []).append(_run(setting, trial))
    runs = tuple(run for group in groups.values() for run in group)
    warnings = (f"{at.method}: {words}" for at, trial in trials.items() for words in trial.warnings)
    return Comparison(
        tuple(map(_medians, groups.values())),
        runs,
        tuple(
            CurvePoint._make((*at, *point)) for at, trial in trials.items() for point in trial.curve
        ),
        yardstick.tol,
        yardstick.optimum if isinstance(yardstick, ObjectiveGap) else None,
        (*_endings_in_words(runs), *dict.fromkeys(warnings)),
        yardstick.name,
    )


def _run(setting: Setting, trial: Trial) -> Run:
    spent = trial.reached[:3] if trial.reached else (None, None, None)
    error = trial.curve[-1].error if trial.curve else None
    return Run._make((*setting, trial.status, *spent, error, trial.disagreement, trial.message))


def _medians(runs: Sequence[Run]) -> Medians:
    def median(column: str) -> float | None:
        values = (getattr(run, column) for run in runs)
        middle = statistics.median(math.inf if value is None else value for value in values)
        return float(middle) if math.isfinite(middle) else None

    reached = sum(run.seconds is not None for run in runs)
    failed = sum(run.status in _FAILURES for run in runs)
    figures = map(median, ("seconds", "gradients", "bytes_sent", "error", "disagreement"))
    short = [run.status for run in runs if run.seconds is None]
    ending = statistics.mode(short) if short else None
    return Medians._make((*runs[0][:2], len(runs), reached, failed, *figures, ending))


def _endings_in_words(runs: Sequence[Run]) -> Iterable[str]:
    """Why each method's runs fell short of the tolerance."""
    totals = Counter(run.method for run in runs)
    short: dict[tuple[str, str], list[Run]] = {}
    for run in runs:
        if run.seconds is None:
            short.setdefault((run.method, run.status), []).append(run)
    for (method, status), alike in short.items():
        ending = {
            "fixed-point": "settled short of the tolerance.",
            "converged": "converged by their own test, with the error still above the tolerance.",
            "budget": "ran out of their budget, --max-updates or --max-seconds.",
        }.get(status, f"ended as {status}. The first: {alike[0].message}")
        yield f"{method}: {len(alike)} of {totals[method]} runs {ending}"


def _cells(row: Medians, tol: float) -> tuple[str, ...]:
    def figure(value: float | None, form: str) -> str:
        return "-" if value is None else format(value, form)

    floor = tol / 100  # f* itself is known only a little better
    is_slight = row.error is not None and abs(row.error) < floor
    reached = f"{row.reached}/{row.runs}"
    return (
        row.topology,
        row.method,
        f"{row.failed} failed, {reached}" if row.failed else reached,
        figure(row.seconds, "#.3g"),
        figure(row.gradients, ",.0f"),
        figure(row.bytes_sent, ",.0f"),
        f"< {floor:.0e}" if is_slight else figure(row.error, ".1e"),
        figure(row.disagreement, ".1e"),
        row.ending or "",
    )


def _as_csv(rows: Iterable[Sequence[Any]]) -> bytes:
    file = io.StringIO()
    cells = ([spreadsheet_text(c) if isinstance(c, str) else c for c in row] for row in rows)
    csv.writer(file, lineterminator="\n").writerows(cells)
    return file.getvalue().encode()
