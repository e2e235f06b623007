"""Who is in the run: admission, names, and who has gone silent."""

import math
import statistics
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import count

from anylag.common.errors import InputError
from anylag.common.names import check_name, counted, list_names
from anylag.coordinator.pace import Pace
from anylag.protocol.addresses import Address
from anylag.protocol.messages import Counters, Description, Heartbeat, Hello, Standing, Variable
from anylag.runs.defining import misfits_among
from anylag.runs.history import Track
from anylag.runs.problem import DataSummary
from anylag.runs.setting_groups import Settings
from anylag.topologies.families import BY_NAMES
from anylag.topologies.graph import Edge, Graph, natural_order
from anylag.topologies.routes import graph_by_names

_CHALLENGE_BEATS = 4
_REPLACED_SESSIONS = 256


@dataclass
class Member:
    name: str
    heard_at: float
    live_since: float
    session: str | None = None
    """None for an agent known only from before the coordinator's restart."""
    hello: Hello | None = None
    summary: DataSummary | None = None
    rows: int = 0
    checksum: int | None = None
    uses: tuple[str, ...] = ()
    """The names in its subproblem. As `rows`, they are still known while it is away."""
    variables: dict[str, Variable] | None = None
    track: Track | None = None
    admission: int = 0
    """Its place in the order of admissions."""
    planned: bool = False
    """Whether it has had a plan. Until then it calls no neighbour, so its silence means nothing."""
    lost: bool = False
    dropped: bool = False
    counters: Counters = field(default_factory=Counters)
    silent: tuple[str, ...] = ()
    forwarded: tuple[str, ...] = ()
    echo: float = 0.0
    has_left: bool = False
    pace: Pace = field(default_factory=Pace)
    standing: Standing | None = None
    rows_id: str | None = None

    @property
    def data_warnings(self) -> list[str]:
        """What it found in reading its own rows."""
        if not (self.summary and (summary := self.summary.summary)):
            return []
        notes = [f"{self.name}: " * summary.survey.is_site + note for note in summary.survey.notes]
        dropped = (
            f"{self.name} left out {counted(summary.dropped_rows, 'row')} with missing values."
        )
        return notes + [dropped] * bool(summary.dropped_rows)

    def beat(self, heartbeat: Heartbeat, now: float) -> None:
        self.counters, self.silent, self.echo = heartbeat.counters, heartbeat.silent, heartbeat.echo
        self.forwarded, self.standing = heartbeat.forwarded, heartbeat.standing
        self.rows = self.standing.rows if self.standing else self.rows
        self.pace.count(self.counters.updates, now)


class Roster:
    _longest_beat = 0.5

    def __init__(
        self,
        settings: Settings,
        graph: Graph,
        known: Mapping[str, int],
        say: Callable[[str], None],
        now: float,
    ) -> None:
        self.settings, self._graph, self._say, self._born = settings, graph, say, now
        self.beat_interval = min(self._longest_beat, settings.lost_after / 5)
        self.members = {name: Member(name, now, now, rows=rows) for name, rows in known.items()}
        self.sessions: dict[str, Member] = {}
        self.closed = bool(known)
        """Whether the set of names is final."""
        self.needs_plan = True
        self._challenges: dict[str, tuple[str, float]] = {}
        self._alone_at = now if known else -math.inf
        self._admissions = count()
        self._replaced: deque[str] = deque(maxlen=_REPLACED_SESSIONS)
        self.node_names = graph.names if self._has_named_nodes() else None
        """None if the nodes are only numbered."""

    @property
    def active(self) -> list[Member]:
        return [member for member in self.members.values() if not member.dropped]

    @property
    def full(self) -> bool:
        return len(self.members) == len(self._graph.names)

    def admit(self, session: str, hello: Hello, now: float) -> Member | None:
        """None means not yet. Raises InputError with the reason for a refusal."""
        name, known = hello.name, self.members.get(hello.name)
        check_name(name)
        if hello.address:
            Address.parse(hello.address, "--advertise")
        if known is None:
            self._check_place(name)
        elif known.session is not None:
            if not self._is_gone(known, session, now):
                return None
            self._replaced.append(known.session)
            del self.sessions[known.session]
        member = Member(name, now, now, session, hello, admission=next(self._admissions))
        if known:
            member.rows, member.checksum, member.uses = known.rows, known.checksum, known.uses
        self.members[name] = self.sessions[session] = member
        self.needs_plan = True
        if known:
            self._say(f"{name} is back.")
        return member

    def described(self, member: Member, description: Description) -> None:
        rows, checksum, member.summary = member.rows, member.checksum, description.data
        member.rows, member.checksum = description.data.rows, description.checksum
        member.rows_id = description.rows_id
        member.uses = tuple(coupling.name for coupling in description.data.couplings)
        if self.closed and rows not in (0, member.rows):
            change = f"{member.rows:,} rows, and had {rows:,}"
        elif (
            self.closed and None not in (checksum, member.checksum) and checksum != member.checksum
        ):
            change = "other rows, as many as before"
        else:
            return
        self._say(f"{member.name} came back with {change}. The run goes on with the new ones.")

    def misfits(self) -> dict[str, str]:
        """Who must mend what, so that all hold one table. Of two groups alike, the later must."""
        members = sorted(self.active, key=lambda member: member.admission)
        return misfits_among({member.name: member.summary for member in members if member.summary})

    def turn_away(self, member: Member, reason: str) -> None:
        self._say(f"{member.name} must mend its data, and start again. {reason}")
        self.release(member)
        member.lost = True

    def was_replaced(self, session: str) -> bool:
        return session in self._replaced

    def heard(self, member: Member, now: float) -> None:
        if now - member.heard_at > _CHALLENGE_BEATS * self.beat_interval:
            member.live_since = now
        if member.lost:
            self._say(f"{member.name} is back.")
        self.needs_plan |= member.dropped
        member.heard_at, member.lost, member.dropped = now, False, False

    def release(self, member: Member) -> None:
        """The agent has left. Before the start, that frees its place for any other."""
        self.sessions.pop(member.session or "", None)
        member.session = member.summary = None
        member.planned = False
        if not self.closed:
            del self.members[member.name]

    def leave(self, member: Member) -> None:
        member.has_left = True
        if self.closed:
            self.release(member)
        self.lose(member, "it was stopped on its own host")

    def lose(self, member: Member, reason: str) -> None:
        member.lost = True
        if not self.closed:
            self.release(member)
            self._say(f"{member.name} left before the start: {reason}.")
        elif self.settings.on_loss == "wait":
            self._say(f"{member.name} is lost: {reason}. The run waits for it to come back.")
        else:
            self._say(f"{member.name} is lost: {reason}.")

    def check_pulses(self, now: float) -> None:
        limit = self.settings.lost_after
        for member in self.active:
            if not member.lost and now - member.heard_at > limit:
                self.lose(member, f"nothing came from it for {limit:g} s")
        # If nobody is heard, it is more likely the coordinator that is cut off.
        # When that ends, the others get the full time to call again.
        recent = (m.session and not m.lost and now - m.heard_at < limit / 2 for m in self.active)
        if self.closed and not any(recent):
            self._alone_at = now
        if self.settings.on_loss == "drop" and now - self._alone_at > limit:
            for member in (m for m in self.active if m.lost):
                if member.has_left and now - member.heard_at <= limit:
                    continue  # it may only be restarting, and a crash would get this long too
                member.dropped = True
                self.needs_plan = True
                rows = f" and its {member.rows:,} rows" if member.rows else ""
                self._say(f"Going on without {member.name}{rows}.")

    def compare_paces(self, now: float) -> None:
        present = [member for member in self.active if not member.lost]
        typical = statistics.median([member.pace.rate for member in present] or [0.0])
        for member in present:
            silent = now - member.heard_at > _CHALLENGE_BEATS * self.beat_interval
            member.pace.compare(typical, now, silent=silent)

    def excuse(self, seconds: float) -> None:
        """The coordinator itself did not listen for this long."""
        for member in self.members.values():
            member.heard_at += seconds
            member.live_since = member.heard_at

    def dead_links(self, now: float, known: frozenset[Edge]) -> frozenset[Edge]:
        """Links that are silent though both ends have long been alive, or were so before."""
        settled = self.settings.lost_after / 2
        steady = {
            m.name
            for m in self.active
            if now - m.live_since > settled and now - m.heard_at < settled
        }
        planned = {m.name for m in self.active if m.planned}
        reported = {(min(m.name, j), max(m.name, j)) for m in self.active for j in m.silent}
        reported = set(filter(planned.issuperset, reported))
        return frozenset(link for link in reported if link in known or steady.issuperset(link))

    def named_graph(self) -> Graph:
        """Agents take the nodes with their names, or else numbered nodes in natural order."""
        graph = self._graph
        if set(self.members) != set(graph.names):
            graph = graph.renamed(natural_order(self.members))
        if self.settings.topology == BY_NAMES:
            present = {member.name: member.uses for member in self.active}
            return graph_by_names({name: present.get(name, ()) for name in graph.names})
        return graph

    def awaited(self) -> str | None:
        """Whom the run is waiting for, in words."""
        if not self.full:
            if self.node_names:
                return list_names([name for name in self.node_names if name not in self.members])
            joined = list_names(natural_order(self.members)) or "none"
            more = len(self._graph.names) - len(self.members)
            return f"{more} more of {len(self._graph.names)} agents (joined: {joined})"
        absent = (member.name for member in self.active if member.lost or not member.summary)
        return list_names(natural_order(absent)) or None

    def _has_named_nodes(self) -> bool:
        return not all(name.isdecimal() for name in self._graph.names)

    def _check_node(self, name: str) -> None:
        if self.node_names and name not in self.node_names:
            raise InputError(
                f"The graph has no node {name!r}. Choose a --name from: "
                f"{list_names(list(self.node_names))}."
            )

    def _check_place(self, name: str) -> None:
        self._check_node(name)
        if self.full:
            raise InputError(
                f"The run has all its agents ({list_names(natural_order(self.members))}), and "
                f"{name} is not one of them. To replace one, use its --name."
            )

    def _is_gone(self, holder: Member, session: str, now: float) -> bool:
        """A killed agent and a live one look alike at first, so a newcomer waits to see."""
        if self._challenges.get(holder.name, ("", 0.0))[0] != session:
            self._challenges[holder.name] = session, now
        # Not by `heard_at`, since what a killed agent has sent may still be on its way.
        if self._born + holder.echo > self._challenges[holder.name][1]:
            raise InputError(
                f"A live agent already has the name {holder.name}. Choose another --name, or stop "
                "that agent first."
            )
        return now - holder.heard_at > _CHALLENGE_BEATS * self.beat_interval
