"""From what the coordinator saw to the run's report and model."""

import contextlib
from dataclasses import dataclass, field

from anylag.common.errors import InputError
from anylag.common.names import list_names
from anylag.coordinator.conductor import Conductor, Iterate
from anylag.coordinator.gauge import Reading
from anylag.coordinator.progress import Journal
from anylag.coordinator.roster import Member, Roster
from anylag.optim import theory
from anylag.protocol.messages import DELAY_BINS
from anylag.runs.model import Model
from anylag.runs.result import EXIT_CODES, AgentReport, Delays, Report, Status, Theory, TracePoint
from anylag.topologies.graph import natural_order


@dataclass(frozen=True)
class Outcome:
    report: Report
    model: Model | None
    bad_input: bool = False
    trace: list[TracePoint] = field(default_factory=list)
    recording: list[Iterate] = field(default_factory=list)

    @property
    def exit_code(self) -> int:
        return 2 if self.bad_input else EXIT_CODES[self.report.status]


def verdict_message(status: Status, conductor: Conductor, roster: Roster, cut: str | None) -> str:
    settings, reading = conductor.settings, conductor.reported(status)
    gap = "There is no model, since no point was evaluated by all agents."
    if reading and reading.proven:
        gap = f"The objective is at most {reading.gap:.2g} above the optimum."
    elif reading:
        gap = (
            f"By a cautious estimate, the objective is at most {reading.gap:.2g} above the optimum."
        )
    forced = "Leave out --force-step." if settings.force_step else "Check each cost's smoothness."
    words = {
        "converged": gap,
        "fixed-point": f"{settings.method} has settled, short of the optimum. {gap}",
        "budget": f"Out of time after {settings.max_seconds:g} s (--max-seconds). {gap}",
        "stopped": f"Stopped by the user. {gap}",
        "diverged": f"The objective grew without bound at {_most_curved(conductor)}. {forced}",
    }[status]
    if dropped := _missing(roster, reading):
        rows, names = sum(member.rows for member in dropped), [m.name for m in dropped]
        words += f" The {f'{rows:,} rows' if rows else 'costs'} of {list_names(names)} are missing."
    if status in ("budget", "stopped"):
        awaited = roster.awaited()
        words += f" The run was waiting for {awaited}." if awaited else f" {cut}" if cut else ""
    return words


def _missing(roster: Roster, reading: Reading | None) -> list[Member]:
    """By the reported point, since agents may have been dropped or come back after it."""
    members = (roster.members[name] for name in natural_order(roster.members))
    counted = set(reading.agents) if reading else {member.name for member in roster.active}
    return [member for member in members if member.name not in counted]


def _most_curved(conductor: Conductor) -> str:
    """The agent for which the step is longest, compared with its curvature."""
    if conductor.safe is None or conductor.layout is None:
        return ""
    reach = conductor.safe.steps * conductor.safe.network.smoothness
    return f"{conductor.layout.names[int(reach.argmax())]} and its neighbours"


def conclude(
    conductor: Conductor,
    roster: Roster,
    journal: Journal,
    status: Status,
    message: str,
    bad_input: bool,
    seconds: float,
) -> Outcome:
    reading, safe, layout = conductor.reported(status), conductor.safe, conductor.layout
    members = [roster.members[name] for name in natural_order(roster.members)]
    missing = {member.name for member in _missing(roster, reading)}
    notes = list(journal.notices)
    if layout and layout.lazy:
        notes.append("W has a negative eigenvalue, so the weights are (I + W)/2, as Lemma 2 needs.")
    for member in members:
        if member.holding and (summary := member.holding.summary) and summary.dropped_rows:
            notes.append(
                f"{member.name} left out {summary.dropped_rows:,} rows with missing values."
            )
    report = Report(
        status=status,
        message=message,
        method=conductor.settings.method,
        objective=reading.objective if reading else None,
        gap_bound=reading.gap if reading and reading.proven else None,
        gap_estimate=reading.gap if reading and not reading.proven else None,
        disagreement=reading.disagreement if reading else None,
        step=float(safe.steps[0]) if safe and not conductor.rule.relays else None,
        metric=safe.metric.kind if safe else None,
        refreshes=conductor.refreshes,
        solve_seconds=seconds,
        agents=tuple(_agent_report(member) for member in members if member.name not in missing),
        missing_agents=tuple(_agent_report(member) for member in members if member.name in missing),
        notes=tuple(notes),
        delays=_delays(members, seconds - conductor.first_update_at),
        theory=_theory(conductor, reading),
        settings=conductor.settings,
    )
    model = Model.at(reading.problem, reading.x) if reading else None
    return Outcome(report, model, bad_input, journal.curve, conductor.recording or [])


def _agent_report(member: Member) -> AgentReport:
    v = member.vitals
    return AgentReport(
        member.name, member.rows, v.updates, v.bytes_sent, v.bytes_received, v.rejected
    )


def _delays(members: list[Member], seconds: float) -> Delays | None:
    vitals = [m.vitals for m in members if len(m.vitals.delay_counts) == len(DELAY_BINS)]
    counts = tuple(map(sum, zip(*(v.delay_counts for v in vitals), strict=True)))
    if not sum(counts) or seconds <= 0:
        return None
    rate = sum(v.updates for v in vitals) / seconds
    mean, longest = sum(v.delay_sum for v in vitals) / sum(counts), max(v.delay_max for v in vitals)
    return Delays(mean, longest, mean * rate, longest * rate, DELAY_BINS, counts)


def _theory(conductor: Conductor, reading: Reading | None) -> Theory | None:
    safe, layout, method = conductor.safe, conductor.layout, conductor.settings.method
    if safe is None or layout is None:
        return None
    bounds = None
    # Losses are not negative, so f at any point bounds f* − Σ inf f_i.
    if (
        method in ("dgd", "atc")
        and reading
        and reading.problem.space
        and not reading.problem.penalty()
    ):
        with contextlib.suppress(InputError):  # the step is outside the lemma's range
            bounds = theory.gap_bounds(
                "dgd" if method == "dgd" else "atc",
                safe.network.weights,
                safe.network.smoothness,
                float(safe.steps[0]),
                reading.objective,
            )
    return Theory(
        spectral_gap=layout.spectral_gap,
        step_limit=conductor.rule.step_limit(safe.network),
        rate=safe.rate if safe.rate < 1 else None,
        fixed_point_gap=bounds.gap if bounds else None,
        fixed_point_disagreement=bounds.disagreement if bounds else None,
        max_delay=conductor.max_delay,
    )
