"""Which graph is usable, given the agents that were dropped and the links that are dead."""

from collections.abc import Callable

from anylag.coordinator.roster import Member, Roster
from anylag.topologies.graph import Edge, Graph


class Routing:
    def __init__(self, roster: Roster, say: Callable[[str], None], *, may_add_links: bool) -> None:
        """A family says nothing about who can reach whom, so it `may_add_links`. A file does."""
        self._roster, self._say, self._may_add_links = roster, say, may_add_links
        self.avoided: frozenset[Edge] = frozenset()
        self.cut: str | None = None
        """How the graph has fallen apart, if it has."""
        self.dead: frozenset[Edge] = frozenset()
        self._forwarded: set[Edge] = set()

    def usable_graph(self) -> Graph | None:
        """None while it is not connected."""
        dropped = [member.name for member in self._roster.members.values() if member.dropped]
        graph = self._roster.named_graph()
        if dropped or self.dead:
            graph = graph.without(agents=dropped)
            graph = (graph.bridged() if self._may_add_links else graph).without(links=self.dead)
        if len(graph.parts()) > 1:
            cut = f"The graph is cut into {graph.describe_parts()}."
            if cut != self.cut:
                self._say(f"{cut} The run waits for it to heal.")
            self.cut = cut
            return None
        self.cut = None
        return graph

    def needs_new_plan(self, now: float) -> bool:
        dead = self._roster.dead_links(now, self.dead)
        if dead == self.dead:
            return False
        for a, b in sorted(dead - self.dead):
            self._say(
                f"{self._with_address(a)} and {self._with_address(b)} cannot reach each other."
            )
        for a, b in sorted(self.dead - dead):
            self._say(f"The link between {a} and {b} is no longer reported dead.")
        self.dead = dead
        return self.usable_graph() is not None and dead != self.avoided

    def note_forwarded(self, member: Member, names: tuple[str, ...]) -> None:
        for name in filter(self._roster.members.__contains__, names):
            a, b = link = min(member.name, name), max(member.name, name)
            if link not in self._forwarded:
                self._forwarded.add(link)
                self._say(
                    f"{self._with_address(a)} and {self._with_address(b)} cannot call each other, "
                    "so the coordinator forwards their link, sealed."
                )

    def forget(self, name: str) -> None:
        self._forwarded = {link for link in self._forwarded if name not in link}

    def adopt(self) -> frozenset[Edge]:
        """Note that a plan is made for the usable graph. Returns the links that it avoids."""
        self.avoided = self.dead
        return self.avoided

    def _with_address(self, name: str) -> str:
        hello = self._roster.members[name].hello
        return f"{name} at {hello.address}" if hello and hello.address else name
