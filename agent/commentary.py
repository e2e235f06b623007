"""Tells an agent's own user what it is doing, so that no wait goes unexplained."""

from collections.abc import Callable, Iterator

from anylag.agent.core import Agent
from anylag.agent.network import Network
from anylag.common.names import list_names

_QUIET_SECONDS = 3.0


class Commentary:
    def __init__(self, agent: Agent, network: Network, say: Callable[[str], None]) -> None:
        self._agent, self._network, self._say = agent, network, say
        self._lines: list[str] = []

    def tick(self, now: float) -> None:
        """Says each line once, for as long as it holds."""
        lines, ending = list(self._agent.source.notes), self._agent.ending
        if ending is None:
            lines += self._situation(now)
        elif ending.finish:
            lines += ending.finish.notes
        for line in lines:
            if line not in self._lines:
                self._say(line)
        self._lines = lines

    def _situation(self, now: float) -> Iterator[str]:
        agent, contact = self._agent, self._agent.contact
        iteration, saved, silence = agent.iteration, agent.saved_plan, now - contact.heard_at
        if iteration is None or saved is None:
            if silence > _QUIET_SECONDS:
                yield f"No coordinator has answered yet{contact.cause}. Still calling."
            elif contact.admitted and agent.gate.analysis == "fit":
                yield "Joined. Waiting for the plan, which comes when all agents have joined."
            return
        names = ", ".join(iteration.links) or "no neighbours"
        yield f"Optimising by {saved.method}, with {names}."
        if alone := silence > iteration.plan.lost_after:
            course = "Waiting for" if agent.neighbourhood.forwarded else "Going on without"
            yield f"The coordinator is silent{contact.cause}. {course} it."
        if alone and (estranged := agent.neighbourhood.estranged):
            yield (
                f"This agent has missed a change of the graph or the rows, which "
                f"{list_names(sorted(estranged))} has seen. Only the coordinator can mend that."
            )
        silent = agent.neighbourhood.silent(now, iteration.plan.lost_after)
        if iteration.plan.live and (left_out := iteration.left_out):
            yield f"Leaving out {list_names(left_out)}, until the link works again."
        if iteration.diverged:
            yield (
                f"The prices or values of {iteration.diverged!r} grew without bound, so the agents "
                "that are connected seem to have no solution. Resting until something changes."
            )
        for name, peer in self._network.peers.items():
            place = f" at {peer.neighbour.address}" * bool(peer.neighbour.address)
            cause = f": {peer.dialer.trouble}" if peer.dialer and peer.dialer.trouble else ""
            if name in silent:
                yield f"{agent.hello.name} cannot reach {name}{place}{cause}."
            elif peer.is_forwarded:
                why = f"cannot be called{place}{cause}" if place else "opens no port"
                yield f"{name} {why}. The link goes through the coordinator, sealed."
