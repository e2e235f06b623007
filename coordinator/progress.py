"""What the coordinator tells those who watch."""

from anylag.coordinator.links import LinkReport
from anylag.coordinator.method import CoordinatorSide
from anylag.coordinator.roster import Member, Roster
from anylag.protocol.messages import AgentProgress, AgentState, Progress
from anylag.topologies.graph import natural_order


def describe_progress(
    status: str,
    detail: str,
    seconds: float,
    side: CoordinatorSide,
    roster: Roster,
    links: LinkReport,
    now: float,
) -> Progress:
    planner, log = side.planner, side.planner.log

    def state(member: Member) -> AgentState:
        if member.lost:
            return "dropped" if member.dropped else "lost"
        if not (member.summary and planner.problem):
            return "joining"
        return "straggler" if member.pace.lags else "running"

    members = (roster.members[name] for name in natural_order(roster.members))
    latest = side.latest
    return Progress(
        status=status,
        detail=detail,
        method=planner.settings.method,
        seconds=seconds,
        tol=latest.tol if latest else planner.tol,
        objective=latest.objective if latest else None,
        gap=latest.gap if latest else None,
        gap_is_proven=bool(latest and latest.proven),
        disagreement=latest.disagreement if latest else None,
        agents=tuple(
            AgentProgress(
                m.name,
                state(m),
                m.rows,
                m.counters.updates,
                0.0 if m.lost else m.pace.rate,
                max(m.counters.staleness, now - m.heard_at if m.lost else 0.0),
                m.counters.bytes_sent,
                m.counters.bytes_received,
                m.counters.rejected,
            )
            for m in members
        ),
        curve=tuple(log.curve),
        notices=tuple(log.notices),
        notice_count=log.notice_count,
        rounds=side.rounds,
        provisional=side.provisional.description if side.provisional else None,
        nodes=links.nodes,
        links=links.links,
        link_counts=links.counts,
    )
