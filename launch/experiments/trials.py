"""One run of a comparison, and the curve of its error."""

import dataclasses
import math
import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from anylag.common.arrays import Vector
from anylag.common.errors import InputError, RunError, as_failure
from anylag.coordinator.saving import RunWriter
from anylag.launch.experiments.yardsticks import Error, ObjectiveGap, Yardstick
from anylag.launch.task import Observer, Parts, make_spec
from anylag.launch.transports import run_task
from anylag.runs.history import History, Moment, moments_of

_POINTS = 40
"""Evenly spread over the samples, and as many again on a log scale."""
_BELOW_THE_OPTIMUM = (
    "f(x̄) fell below what was taken for f*, so that is not the optimum, and these runs do not "
    "count as having reached it. Give the right optimum=."
)


class Point(NamedTuple):
    """The counts are sums over the agents."""

    seconds: float
    gradients: int
    bytes_sent: int
    error: float


@dataclass(frozen=True)
class Trial:
    status: str
    message: str
    curve: tuple[Point, ...] = ()
    reached: Point | None = None
    """The point from which the error stays within the tolerance."""
    disagreement: float | None = None
    """max ‖x_i − x̄‖, at the end."""
    warnings: tuple[str, ...] = ()

    @classmethod
    def of_error(cls, error: Exception) -> "Trial":
        is_ours = isinstance(error, InputError | RunError)
        return cls("failed", str(error) if is_ours else f"{type(error).__name__}: {error}")


@dataclass(frozen=True)
class Bench:
    """What all runs of a comparison share."""

    pickled_parts: bytes
    """Each run gets its own copy, since a user's cost may keep a state."""
    yardstick: Yardstick
    transport: str

    def run(self, options: Mapping[str, Any]) -> Trial:
        try:
            return self._run(options)
        except BaseException as raised:  # the user's code may raise anything
            return Trial.of_error(as_failure(raised))

    def _run(self, options: Mapping[str, Any]) -> Trial:
        parts: Parts = pickle.loads(self.pickled_parts)
        own = {"record": True, "tol": self.yardstick.run_tol(options["method"])}
        task = parts.task(make_spec({**options, **own}, parts.agents))
        outcome = run_task(task, self.transport, Observer(), RunWriter(None))
        report, history, problem = outcome.report, outcome.history, outcome.problem
        warnings = *task.spec.graph.notes, *outcome.fit_warnings
        trial = Trial(report.status, report.message, warnings=warnings)
        has_failed = report.status in ("failed", "diverged")
        if absent := [name for name in task.sources if name not in history]:
            words = f"{report.message} There is no history of {absent[0]}."
            return (
                trial if has_failed else dataclasses.replace(trial, status="failed", message=words)
            )
        assert problem is not None
        if report.status == "failed":  # its cost may be what fails
            return trial
        with threadpool_limits(1), np.errstate(all="ignore"):
            for source in task.sources.values():  # on a real transport, the run had copies
                source.describe(task.spec.settings.selection, moments=False)
            error = self.yardstick.error_on(problem, task.sources)
            tol = self.yardstick.tol
            curve, reached = trace_error({n: history[n] for n in task.sources}, error, tol)
        if isinstance(self.yardstick, ObjectiveGap) and min(p.error for p in curve) < -tol:
            reached = None
            trial = dataclasses.replace(trial, warnings=(*warnings, _BELOW_THE_OPTIMUM))
        reached = None if has_failed else reached
        return dataclasses.replace(
            trial, curve=curve, reached=reached, disagreement=report.disagreement
        )


def trace_error(
    history: History, error: Error, tol: float
) -> tuple[tuple[Point, ...], Point | None]:
    """The curve, and the point from which it stays within `tol`. It begins when all have begun."""
    times: Vector = np.unique(np.concatenate([track.seconds for track in history.values()]))
    times = times[times >= max(track.seconds[0] for track in history.values())]
    points: dict[int, Point] = {}

    def measure(*spreads: Vector) -> None:
        places = sorted({round(place) for spread in spreads for place in spread} - points.keys())
        for place, moment in zip(places, moments_of(history, times[places]), strict=True):
            points[place] = _point(moment, error)

    def last_above() -> int:
        return max((place for place, point in points.items() if point.error > tol), default=-1)

    last = len(times) - 1
    measure(np.linspace(0, last, _POINTS), np.geomspace(1, last + 1, _POINTS) - 1)
    if last_above() < last:
        # An error that swings may rise above the tolerance again, most likely soon after.
        begin = max(last_above(), 0)
        measure(np.linspace(begin, min(last, 1.5 * begin + _POINTS), 3 * _POINTS))
    while (above := last_above()) < last and above + 1 not in points:
        measure(np.array([(above + min(place for place in points if place > above)) // 2]))
    return tuple(points[place] for place in sorted(points)), points.get(above + 1)


def _point(moment: Moment, error: Error) -> Point:
    size = error(moment.x)
    size = math.inf if math.isnan(size) else size
    return Point(moment.seconds, moment.gradients, moment.bytes_sent, size)
