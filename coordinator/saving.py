"""Writes a run's trace and result, so that a full disk stops no run and loses no model."""

import contextlib
import dataclasses
from collections.abc import Sequence

from anylag.coordinator.outcome import Outcome
from anylag.runs.folder import RunFolder, rescue_result
from anylag.runs.repeating import changes_since
from anylag.runs.result import AgentReport, TracePoint


class RunWriter:
    def __init__(self, folder: RunFolder | None, earlier: Sequence[AgentReport] = ()) -> None:
        """`earlier` are the agents of a result that the run repeats."""
        self._folder, self._earlier = folder, earlier
        self._trace_trouble: str | None = None

    def trace(self, point: TracePoint) -> None:
        try:
            if self._folder:
                self._folder.append_trace(point)
        except OSError as error:
            self._trace_trouble = f"Some rows of the trace could not be saved: {error.strerror}."

    def save_ahead(self, outcome: Outcome | None) -> None:
        """Agents leave once they are told, so a coordinator that died then could not resume."""
        if self._folder and outcome and (outcome.model or outcome.report.violation):
            with contextlib.suppress(OSError):  # `save` tries again, and tells
                self._folder.write_result(outcome.report, outcome.model)

    def save(self, outcome: Outcome) -> Outcome:
        """Returns the outcome, made a failure if it could not be saved where it was asked for."""
        if self._folder is None or (outcome.bad_input and outcome.model is None):
            return outcome
        report = outcome.report
        if self._earlier and outcome.model:
            note = changes_since(self._earlier, (*report.agents, *report.missing_agents))
            report = dataclasses.replace(report, notes=(*report.notes, note))
        if self._trace_trouble:
            report = dataclasses.replace(report, notes=(*report.notes, self._trace_trouble))
        try:
            self._folder.write_result(report, outcome.model)
            self._folder.write_verified(outcome.verified)
            self._folder.write_history(outcome.history)
        except OSError as error:
            trouble = f"Cannot save the result in {self._folder.path}: {error.strerror}."
            trouble += rescue_result(report, outcome.model)
            message = f"{trouble} The run had ended as {report.status}."
            report = dataclasses.replace(report, status="failed", message=message)
        return dataclasses.replace(outcome, report=report)
