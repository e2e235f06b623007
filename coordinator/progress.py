"""What the coordinator tells those who watch."""

import statistics
from collections import deque
from collections.abc import Callable

from anylag.coordinator.conductor import Conductor
from anylag.coordinator.roster import Member, Roster
from anylag.protocol.messages import AgentProgress, AgentState, Progress
from anylag.runs.result import TracePoint
from anylag.topologies.graph import natural_order

_CURVE_POINTS = 256
_STRAGGLER_RATE = 1 / 3
_LATE_BEATS = 4


class Journal:
    """Recent notices, and a curve that is thinned as it grows."""

    def __init__(self, on_point: Callable[[TracePoint], None]) -> None:
        self._on_point = on_point
        self.notices: deque[str] = deque(maxlen=100)
        self.notice_count = 0
        self.curve: list[TracePoint] = []

    def say(self, notice: str) -> None:
        self.notices.append(notice)
        self.notice_count += 1

    def note(self, point: TracePoint) -> None:
        self._on_point(point)
        if len(self.curve) >= _CURVE_POINTS:
            spacing = 2 * point.seconds / _CURVE_POINTS or 1.0
            self.curve = list({int(p.seconds / spacing): p for p in self.curve}.values())
        self.curve.append(point)


def describe_progress(
    status: str,
    detail: str,
    seconds: float,
    conductor: Conductor,
    roster: Roster,
    journal: Journal,
    now: float,
) -> Progress:
    typical = statistics.median([m.rate for m in roster.active if not m.lost] or [0.0])

    def state(member: Member) -> AgentState:
        if member.lost:
            return "dropped" if member.dropped else "lost"
        if not (member.holding and conductor.problem):
            return "joining"
        late = now - member.heard_at > _LATE_BEATS * roster.beat_interval
        return "straggler" if late or member.rate < _STRAGGLER_RATE * typical else "running"

    members = (roster.members[name] for name in natural_order(roster.members))
    reading = conductor.latest
    return Progress(
        status=status,
        detail=detail,
        method=conductor.settings.method,
        seconds=seconds,
        tol=conductor.settings.tol,
        objective=reading.objective if reading else None,
        gap=reading.gap if reading else None,
        gap_is_proven=bool(reading and reading.proven),
        disagreement=reading.disagreement if reading else None,
        agents=tuple(
            AgentProgress(
                m.name,
                state(m),
                m.rows,
                m.vitals.updates,
                0.0 if m.lost else m.rate,
                max(m.vitals.staleness, now - m.heard_at if m.lost else 0.0),
                m.vitals.bytes_sent,
                m.vitals.bytes_received,
                m.vitals.rejected,
            )
            for m in members
        ),
        curve=tuple(journal.curve),
        notices=tuple(journal.notices),
        notice_count=journal.notice_count,
    )
