"""The paper's Section V on one data set. Errors are computed after each run, without anylag."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression

from anylag.common.arrays import Vector
from anylag.common.errors import RunError
from anylag.coordinator.saving import RunWriter
from anylag.launch.experiments.paper_data import DataSet
from anylag.launch.task import Observer, make_spec, split_task
from anylag.launch.transports import run_task
from anylag.runs.history import moments_of
from anylag.runs.result import Report
from anylag.shards import encode, merge_summaries, summarise

L2 = 1e-3
_TRIAL_SHARE = 0.2
_POINTS = 80
# Fractions of PG-EXTRA's proven ranges: for the step, and about that for the relaxation.
_TRIALS = ((0.99, 1.0), (0.75, 1.0), (0.5, 1.0), (0.99, 0.5))


@dataclass(frozen=True)
class Curve:
    points: list[tuple[float, int, float]]
    """Seconds, updates of all agents, and f(x̄) − f*."""
    details: dict[str, Any]
    report: Report

    @property
    def error(self) -> float:
        return self.points[-1][2]


class Experiment:
    def __init__(
        self, data: DataSet, transport: str, seconds: float, say: Callable[[str], None]
    ) -> None:
        self._data, self._transport, self._seconds, self._say = data, transport, seconds, say
        space = merge_summaries({"all": summarise(data.shard, moments=False)}).space
        encoded = encode(data.shard, space)
        self._rows = encoded.matrix * encoded.unit
        self._scales = np.ones(self._rows.shape[1])
        if data.options.get("scale") == "maxabs":
            largest = np.abs(self._rows).max(axis=0)
            self._scales = np.where(largest > 0, largest, 1.0)
            self._rows /= self._scales
        classes = np.array(space.classes)[encoded.labels.astype(int)]
        self._signs = np.where(np.isin(classes, data.options["positive"].split(",")), 1.0, -1.0)
        # By weights, since the penalty's own keyword differs by version.
        weights = np.full(len(classes), 1 / (L2 * len(classes)))
        pooled = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-13)
        self._optimum = self._objective(pooled.fit(self._rows, self._signs, weights).coef_[0])
        say(f"f* = {self._optimum:.12f}, from scikit-learn")

    def run(self) -> dict[str, Curve]:
        return {
            "dgd": self._run("dgd", self._seconds),
            "atc": self._run("atc", self._seconds),
            "pg-extra": self._run_pg_extra(),
            "relay": self._run("relay", self._seconds),
        }

    def _run_pg_extra(self) -> Curve:
        """As in the paper: measure the largest delay in a first run, and tune within the ranges."""
        first = self._run("pg-extra", self._seconds, "to measure its delays", max_delay=1000)
        assert first.report.theory and first.report.theory.step_limit
        delay, limit = first.details["max_delay_updates"], first.report.theory.step_limit
        shares = [max(1, agent.updates) for agent in first.report.agents]
        trials: list[dict[str, Any]] = []
        for step, relaxation in _TRIALS:
            tuning = {
                "step": step * limit,
                "max_delay": delay / relaxation,
                "update_shares": shares,
            }
            purpose = f"trying {step:g} of the step range and {relaxation:g} of the relaxation's"
            trial = self._run("pg-extra", _TRIAL_SHARE * self._seconds, purpose, **tuning)
            trials.append(tuning | {"error": trial.error})
        best = min(trials, key=lambda trial: trial["error"])
        curve = self._run("pg-extra", self._seconds, **{k: best[k] for k in tuning})
        curve.details.update(assumed_max_delay=best["max_delay"], trials=trials)
        return curve

    def _run(self, method: str, seconds: float, purpose: str = "", **tuning: Any) -> Curve:
        self._say(f"{method} for {seconds:g} s{', ' * bool(purpose)}{purpose}")
        setup = {"topology": "paper", "l2": L2, "intercept": False, "max_seconds": seconds}
        spec = make_spec(
            {"method": method, **setup, **self._data.options, **tuning, "record": True}
        )
        task = split_task(dataclasses.replace(spec, looks=False), self._data.shard, "shuffle")
        outcome = run_task(task, self._transport, Observer(), RunWriter(None))
        report, history = outcome.report, outcome.history
        if report.status in ("failed", "diverged") or len(history) < len(task.sources):
            raise RunError(f"{method} recorded no curve. {report.message}")
        began = min(track.seconds[0] for track in history.values())
        ended = max(track.seconds[-1] for track in history.values())
        # Of a run with a purpose, only the last error is used, and each costs a pass over all rows.
        moments = np.linspace(0, 1, 1 if purpose else _POINTS) ** 2 * (ended - began)
        points = [
            (moment.seconds - began, moment.updates, self._error(moment.x.mean(axis=0)))
            for moment in moments_of(history, np.append(began + moments[:-1], ended))
        ]
        details = {
            "optimum": self._optimum,
            "step": report.step,
            "max_delay_updates": report.delays.max_updates if report.delays else 0.0,
            "mean_delay_updates": report.delays.mean_updates if report.delays else 0.0,
            "notes": report.notes,
        }
        return Curve(points, details, report)

    def _error(self, coefficients: Vector) -> float:
        return self._objective(coefficients * self._scales) - self._optimum

    def _objective(self, x: Vector) -> float:
        return float(np.logaddexp(0, -self._signs * (self._rows @ x)).mean() + L2 / 2 * (x @ x))
