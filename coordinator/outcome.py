"""From what the coordinator saw to the run's report and model."""

import dataclasses
from dataclasses import dataclass, field
from datetime import date

from anylag.common.arrays import shaped
from anylag.common.names import list_names
from anylag.common.version import VERSION
from anylag.coordinator.method import CoordinatorSide, Evaluated, Provisional
from anylag.coordinator.planner import Planner
from anylag.coordinator.roster import Member, Roster
from anylag.coordinator.wording import (
    fit_warnings_of,
    gap_in_words,
    history_in_words,
    remarks_on,
    rounding_in_words,
    violation_in_words,
)
from anylag.protocol.messages import DELAY_BINS, Finish
from anylag.runs.coupling import Allocation, read_answer
from anylag.runs.history import History
from anylag.runs.inference import MOST_COVARIED_AT_SITES
from anylag.runs.model import Model
from anylag.runs.problem import Problem
from anylag.runs.result import EXIT_CODES, AgentReport, Delays, Report, Status, TracePoint
from anylag.runs.setting_groups import Settings
from anylag.topologies.graph import natural_order


@dataclass(frozen=True)
class Verdict:
    status: Status
    message: str
    bad_input: bool
    seconds: float


@dataclass(frozen=True)
class Outcome:
    report: Report
    model: Model | None
    bad_input: bool = False
    trace: list[TracePoint] = field(default_factory=list)
    history: History = field(default_factory=dict)
    fit_warnings: tuple[str, ...] = ()
    """Those of the report's notes that say that the model needs care."""
    data_warnings: tuple[str, ...] = ()
    """Those that say so of the rows."""
    verified: tuple[Report, Model] | None = None
    """Beside a provisional model, the best one that all agents have evaluated."""
    problem: Problem | None = None

    @property
    def exit_code(self) -> int:
        return 2 if self.bad_input else EXIT_CODES[self.report.status]


def verdict_message(
    status: Status, side: CoordinatorSide, roster: Roster, held_up: str | None, spent: bool
) -> str:
    """`spent` says that the budget of updates has run out."""
    if status == "diverged":
        return side.explanation
    if status == "infeasible":
        return side.explanation + _missing_in_words(roster, side.reported(status))
    settings, evaluated = side.planner.settings, side.reported(status)
    model = gap_in_words(evaluated) + violation_in_words(evaluated)
    if evaluated is None and settings.cv:
        model = "There is no model, since the cross-validation had not finished."
    if provisional := _provisional(side, status):
        model = f"The model is provisional and unverified: it is {provisional.description}."
        model += f" The best verified objective is {evaluated.objective:.10g}." if evaluated else ""
    opening = side.explanation or {
        "fixed-point": f"{settings.method} has settled, short of the optimum.",
        "budget": f"Out of updates after {settings.max_updates:,} (--max-updates)."
        if spent
        else f"Out of time after {settings.max_seconds:g} s (--max-seconds).",
        "stopped": "Stopped by the user.",
    }.get(status, "")
    words = f"{opening} {model}".lstrip() + _missing_in_words(roster, evaluated)
    if status in ("budget", "stopped"):
        awaited = roster.awaited()
        words += (
            f" The run was waiting for {awaited}." if awaited else f" {held_up}" if held_up else ""
        )
    return words


def _missing_in_words(roster: Roster, evaluated: Evaluated | None) -> str:
    if not (dropped := _missing(roster, evaluated)):
        return ""
    rows, names = sum(member.rows for member in dropped), [member.name for member in dropped]
    return f" The {f'{rows:,} rows' if rows else 'costs'} of {list_names(names)} are missing."


def finish_message(side: CoordinatorSide, verdict: Verdict) -> Finish:
    planner, evaluated = side.planner, side.reported(verdict.status)
    ending = verdict.status, verdict.message
    notes = (*planner.data_warnings, *fit_warnings_of(evaluated, planner.settings))
    notes += tuple(remarks_on(planner.settings, planner.problem))
    if provisional := _provisional(side, verdict.status):
        return Finish(*ending, provisional.x, planner.basis, None, provisional=True, notes=notes)
    if evaluated and evaluated.problem is planner.problem and verdict.status != "infeasible":
        if (inference := evaluated.inference) and len(inference.terms) > MOST_COVARIED_AT_SITES:
            inference = dataclasses.replace(inference, covariance=None)
        return Finish(
            *ending,
            evaluated.x,
            planner.basis,
            evaluated.objective,
            notes=notes,
            inference=inference,
            cross_validation=evaluated.cross_validation,
            violation=evaluated.violation,
            look=evaluated.look,
            parameters=evaluated.parameters,
        )
    return Finish(*ending, None, planner.basis, None)


def conclude(
    side: CoordinatorSide,
    roster: Roster,
    verdict: Verdict,
    note: str | None,
    row_arrays: tuple[str, ...],
    tracks: History | None,
) -> Outcome:
    """`tracks` stand in for those that the agents send."""
    planner, evaluated = side.planner, side.reported(verdict.status)
    members = [roster.members[name] for name in natural_order(roster.members)]
    missing = {member.name for member in _missing(roster, evaluated)}
    own = side.report(evaluated)
    # With couplings the run's tolerance is relative, and the point's is in the cost's units.
    tol = evaluated.tol if evaluated and not evaluated.problem.couplings else planner.tol
    fit_warnings = fit_warnings_of(evaluated, planner.settings)
    data_warnings = (
        *(w for member in members for w in member.data_warnings),
        *planner.data_warnings,
    )
    notes = [*planner.log.notices, *filter(None, [note]), *own.notes, *fit_warnings]
    if evaluated and verdict.status == "converged" and min(evaluated.gap or 0.0, tol) > planner.tol:
        notes.append(rounding_in_words(planner.tol, tol))
    notes += [warning for warning in data_warnings if warning not in planner.log.notices]
    notes += remarks_on(planner.settings, planner.problem)
    history = _history(members, tracks, planner)
    if history or (planner.settings.record and evaluated):
        notes += history_in_words(history, [member.name for member in members])
    bare = Report(
        status=verdict.status,
        message=verdict.message,
        method=planner.settings.method,
        step=own.step,
        metric=own.metric,
        refreshes=own.refreshes,
        rounds=side.rounds,
        solve_seconds=verdict.seconds,
        agents=tuple(_agent_report(member) for member in members if member.name not in missing),
        missing_agents=tuple(_agent_report(member) for member in members if member.name in missing),
        notes=tuple(notes),
        delays=_delays(members, verdict.seconds - planner.first_update_at),
        theory=own.theory,
        settings=_settings_in_force(planner.settings, planner.tol, evaluated),
        tol=tol,
        version=VERSION,
        row_arrays=row_arrays,
        flow=planner.flow,
        levels=planner.levels,
        date=date.today().isoformat(),
    )
    report, model, verified = bare, None, None
    if evaluated and verdict.status == "infeasible":
        report = dataclasses.replace(bare, violation=evaluated.violation)
    elif evaluated:
        report, model = (
            _with_figures(bare, evaluated),
            Model.of(evaluated.problem, evaluated.x, evaluated.parameters),
        )
        report = dataclasses.replace(report, **vars(_allocation(evaluated, members)))
    if provisional := _provisional(side, verdict.status):
        if model:
            verified = dataclasses.replace(report, message=gap_in_words(evaluated)), model
        report = dataclasses.replace(bare, provisional=True)
        model = Model.at(provisional.problem, provisional.x)
    trace = planner.log.curve
    return Outcome(
        report,
        model,
        verdict.bad_input,
        trace,
        history,
        fit_warnings,
        data_warnings,
        verified,
        planner.problem,
    )


def _history(members: list[Member], tracks: History | None, planner: Planner) -> History:
    found = {m.name: m.track if tracks is None else tracks.get(m.name) for m in members}
    width = planner.problem.dimension if planner.problem else 0
    fitting = {name: track for name, track in found.items() if track and track.x.shape[1] == width}
    # The run's seconds leave out the time without a coordinator, in which agents go on.
    lead = min([planner.clock_lead, *(track.seconds[0] for track in fitting.values())])
    return {
        n: dataclasses.replace(track, seconds=track.seconds - lead) for n, track in fitting.items()
    }


def _settings_in_force(settings: Settings, tol: float, evaluated: Evaluated | None) -> Settings:
    if evaluated and (fitted := evaluated.problem.regression) and fitted.family.has_baseline:
        settings = dataclasses.replace(
            settings, baseline="shared" if fitted.event_times else "site"
        )
    return dataclasses.replace(settings, tol=tol)


def _with_figures(report: Report, evaluated: Evaluated) -> Report:
    return dataclasses.replace(
        report,
        objective=evaluated.objective,
        gap_bound=evaluated.gap if evaluated.proven else None,
        gap_estimate=None if evaluated.proven else evaluated.gap,
        disagreement=evaluated.disagreement,
        inference=evaluated.inference,
        cross_validation=evaluated.cross_validation,
    )


def _allocation(evaluated: Evaluated, members: list[Member]) -> Allocation:
    if not (couplings := evaluated.problem.couplings):
        return Allocation()
    local = {
        member.name: {name: shaped(v.entries, v.shape) for name, v in member.variables.items()}
        for member in members
        if member.variables is not None and evaluated.problem.has_subproblems
    }
    return Allocation(*read_answer(couplings, evaluated.x), evaluated.violation, local)


def _provisional(side: CoordinatorSide, status: Status) -> Provisional | None:
    return side.provisional if status in ("budget", "stopped") else None


def _missing(roster: Roster, evaluated: Evaluated | None) -> list[Member]:
    """By the reported point, since agents may have been dropped or come back after it."""
    members = (roster.members[name] for name in natural_order(roster.members))
    counted = set(evaluated.agents) if evaluated else {member.name for member in roster.active}
    return [member for member in members if member.name not in counted]


def _agent_report(member: Member) -> AgentReport:
    v = member.counters
    counts = member.rows, v.updates, v.bytes_sent, v.bytes_received, v.rejected
    return AgentReport(member.name, *counts, member.rows_id)


def _delays(members: list[Member], seconds: float) -> Delays | None:
    counters = [m.counters for m in members if len(m.counters.delay_counts) == len(DELAY_BINS)]
    counts = tuple(map(sum, zip(*(v.delay_counts for v in counters), strict=True)))
    if not sum(counts) or seconds <= 0:
        return None
    rate = sum(v.updates for v in counters) / seconds
    mean, longest = (
        sum(v.delay_sum for v in counters) / sum(counts),
        max(v.delay_max for v in counters),
    )
    return Delays(mean, longest, mean * rate, longest * rate, DELAY_BINS, counts)
