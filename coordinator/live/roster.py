"""Who is in a live run, and the graph among them. Whoever leaves is forgotten."""

from collections.abc import Callable, Collection

from anylag.common.arrays import MAX_AGENTS
from anylag.common.errors import InputError
from anylag.common.names import list_names
from anylag.common.resources import ensure_open_files
from anylag.coordinator.roster import Member, Roster
from anylag.protocol.messages import Description
from anylag.topologies.families import BY_NAMES, has_any_size, make_graph
from anylag.topologies.graph import Edge, Graph, natural_order
from anylag.topologies.routes import graph_by_names


class LiveRoster(Roster):
    on_departure: Callable[[str], None]
    _longest_beat = 1.0
    _linked: Graph | None = None
    """The last graph that `link` made."""

    @property
    def full(self) -> bool:
        return self.closed or len(self.members) >= (self.settings.agents or 1)

    def named_graph(self) -> Graph:
        return self._linked or self._graph

    def link(self, names: Collection[str]) -> Graph:
        """A family is drawn afresh. A given graph only loses the nodes that nobody has taken."""
        settings, ordered = self.settings, natural_order(names)
        if self.node_names:
            self._linked = self._graph.without(agents=set(self.node_names).difference(names))
        elif settings.topology == BY_NAMES:
            self._linked = graph_by_names({name: self.members[name].uses for name in ordered})
        else:
            self._linked = make_graph(settings.topology, len(names), settings.seed).renamed(ordered)
        return self._linked

    def described(self, member: Member, description: Description) -> None:
        member.rows, member.checksum = 0, None  # other rows are no news here
        super().described(member, description)

    def release(self, member: Member) -> None:
        self.sessions.pop(member.session or "", None)
        self._challenges.pop(member.name, None)
        del self.members[member.name]
        self.needs_plan = True
        self.on_departure(member.name)

    def leave(self, member: Member) -> None:
        self.dismiss(member, "it was stopped on its own host")

    def dismiss(self, member: Member, reason: str) -> None:
        self.release(member)
        self._say(f"{member.name} has left: {reason.rstrip('.')}.")

    def check_pulses(self, now: float) -> None:
        """An agent stays while a neighbour still hears it, or while nobody at all is heard."""
        limit, members = self.settings.lost_after, list(self.members.values())
        if self.closed and not any(m.session and now - m.heard_at < limit / 2 for m in members):
            self._alone_at = now
        for member in members:
            member.lost = now - member.heard_at > limit
        standings = (m.standing for m in members if m.standing and not m.lost)
        relied_on = {name for standing in standings for name in standing.neighbours}
        for member in (m for m in members if m.lost):
            is_in_use = member.hello and member.name in relied_on
            if now - self._alone_at > limit and not is_in_use:
                self.dismiss(member, f"nothing came from it for {limit:g} s")

    def compare_paces(self, now: float) -> None:
        """Agents rest whenever they have settled, so a rate says little."""

    def dead_links(self, now: float, known: frozenset[Edge]) -> frozenset[Edge]:
        """Their ends leave them out by themselves."""
        return frozenset()

    def awaited(self) -> str | None:
        if self.full:
            return None if self.members else "an agent"
        joined, first = list_names(natural_order(self.members)) or "none", self.settings.agents or 1
        return f"{first - len(self.members)} more of {first} agents (joined: {joined})"

    def _has_named_nodes(self) -> bool:
        return not has_any_size(self.settings.topology)

    def _check_place(self, name: str) -> None:
        self._check_node(name)
        if (count := len(self.members) + 1) > MAX_AGENTS:
            raise InputError(f"A run has at most {MAX_AGENTS:,} agents.")
        ensure_open_files(count, f"A coordinator of {count:,} agents")
