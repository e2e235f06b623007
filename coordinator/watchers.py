"""What the coordinator tells those who watch."""

from collections import deque
from collections.abc import Iterable

from anylag.common.names import list_names
from anylag.coordinator.clock import RunClock
from anylag.coordinator.links import LinkMonitor
from anylag.coordinator.method import CoordinatorSide
from anylag.coordinator.outcome import Verdict
from anylag.coordinator.roster import Member, Roster
from anylag.coordinator.routing import Routing
from anylag.protocol.watch_messages import AgentProgress, AgentState, Progress
from anylag.topologies.graph import Graph, natural_order


class Watchers:
    def __init__(self, graph: Graph, roster: Roster, routing: Routing, clock: RunClock) -> None:
        self._roster, self._routing, self._clock = roster, routing, clock
        self._links = LinkMonitor(graph, roster, routing)
        self.recent: deque[str] = deque(maxlen=32)
        """The sessions that are told of the run's end unasked."""

    def note(self, session: str) -> None:
        if session not in self.recent:
            self.recent.append(session)

    def progress(
        self, side: CoordinatorSide, verdict: Verdict | None, unanswered: Iterable[str]
    ) -> Progress:
        """`unanswered` are the agents that owe a reply."""
        planner, log, latest = side.planner, side.planner.log, side.latest
        members = [self._roster.members[name] for name in natural_order(self._roster.members)]
        status, detail = self._situation(verdict, unanswered, has_plan=bool(planner.plan_serial))
        links, has_problem = self._links.report(planner.layout), planner.problem is not None
        return Progress(
            status=status,
            detail=detail,
            method=planner.settings.method,
            seconds=verdict.seconds if verdict else self._clock.run_seconds(),
            tol=latest.tol if latest else planner.tol,
            objective=latest.objective if latest else None,
            gap=latest.gap if latest else None,
            gap_is_proven=bool(latest and latest.proven),
            disagreement=latest.disagreement if latest else None,
            agents=tuple(self._agent(member, has_problem) for member in members),
            curve=tuple(log.curve),
            notices=tuple(log.notices),
            notice_count=log.notice_count,
            rounds=side.rounds,
            provisional=side.provisional.description if side.provisional else None,
            nodes=links.nodes,
            links=links.links,
            link_counts=links.counts,
            is_coupled=bool(planner.problem and planner.problem.couplings),
        )

    def _situation(
        self, verdict: Verdict | None, unanswered: Iterable[str], *, has_plan: bool
    ) -> tuple[str, str]:
        if verdict:
            return verdict.status, verdict.message
        if (awaited := self._roster.awaited()) or self._routing.cut:
            return "waiting", self._routing.cut or f"Waiting for {awaited}."
        if has_plan:
            return "running", ""
        names = list_names(natural_order(unanswered))
        return "running", f"Setting up, and waiting for {names}." if names else "Setting up."

    def _agent(self, member: Member, has_problem: bool) -> AgentProgress:
        counters = member.counters
        return AgentProgress(
            member.name,
            _state(member, has_problem),
            member.rows,
            counters.updates,
            0.0 if member.lost else member.pace.rate,
            max(counters.staleness, self._clock.now - member.heard_at if member.lost else 0.0),
            counters.bytes_sent,
            counters.bytes_received,
            counters.rejected,
        )


def _state(member: Member, has_problem: bool) -> AgentState:
    if member.lost:
        return "dropped" if member.dropped else "lost"
    if not (member.summary and has_problem):
        return "joining"
    return "straggler" if member.pace.lags else "running"
