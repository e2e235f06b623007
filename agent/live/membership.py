"""Which of its planned links an agent uses, and on which terms.

A coordinator may die while it hands out plans, so two neighbours need not have the same one. Each
tells the other its stance, and both draw the same conclusion from the two.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from anylag.optim.admm.local import Coupling
from anylag.protocol.live_messages import Detour, Presence, Stance
from anylag.protocol.messages import LinkTerms, Neighbour, Plan


@dataclass(frozen=True)
class Agreement:
    links: Mapping[str, LinkTerms]
    """Those in use, by neighbour."""
    stances: Mapping[str, Stance]
    """Towards each planned neighbour."""


class Membership:
    """It outlasts plans and epochs. Neighbours go by their keys, since a name can be taken over.

    Its tables are replaced and never changed, since a job reads them on another thread.
    """

    def __init__(self) -> None:
        self.heard: Mapping[str, Presence] = {}
        self.silent: frozenset[str] = frozenset()
        self.revision = self.serial = 0

    def keep_only(self, neighbours: Collection[Neighbour]) -> None:
        keys = {peer.key for peer in neighbours}
        self.heard = {key: presence for key, presence in self.heard.items() if key in keys}
        self.silent &= keys

    def note(self, key: str, new: Presence) -> bool:
        """False if a later one has come before it."""
        old = self.heard.get(key)
        if old and (old.incarnation, old.serial) >= (new.incarnation, new.serial):
            return False
        self.heard = {**self.heard, key: new}
        return True

    def agree(self, plan: Plan) -> Agreement:
        assert plan.live is not None
        heard, silent = self.heard, self.silent
        planned = {peer.name: plan.terms_with(peer) for peer in plan.neighbours}
        theirs: dict[str, Stance] = {}
        for peer in plan.neighbours:
            # A new neighbour is taken to agree, until it is heard or has been silent for too long.
            presence = heard.get(peer.key)
            stance = (
                presence.stance if presence else Stance(True, plan.basis, planned[peer.name], ())
            )
            if peer.key not in silent and stance.hears and stance.basis == plan.basis:
                theirs[peer.name] = stance
        detours = _detours(planned, theirs, plan.live.agents)
        stances = {
            peer.name: Stance(peer.key not in silent, plan.basis, planned[peer.name], detours)
            for peer in plan.neighbours
        }
        return Agreement({name: _terms(stances[name], theirs[name]) for name in theirs}, stances)


def _detours(
    planned: Mapping[str, LinkTerms], theirs: Mapping[str, Stance], agents: int
) -> tuple[Detour, ...]:
    """Without them, two holders of a name might be connected and yet not know of each other."""
    hops: dict[Coupling, int] = {}
    for stance in theirs.values():
        for detour in stance.detours:
            hops[detour.coupling] = max(hops.get(detour.coupling, 0), detour.hops - 1)
    for name, terms in planned.items():
        working = theirs[name].planned.route if name in theirs else ()
        hops |= dict.fromkeys(set(terms.route).difference(working), agents)
    return tuple(Detour(coupling, hops[coupling]) for coupling in _in_order(hops) if hops[coupling])


def _terms(ours: Stance, theirs: Stance) -> LinkTerms:
    """The smaller weight keeps W symmetric, and leaves the rest on its diagonal."""
    route = set(ours.planned.route).intersection(theirs.planned.route)
    route.update(detour.coupling for detour in (*ours.detours, *theirs.detours))
    return LinkTerms(min(ours.planned.weight, theirs.planned.weight), tuple(_in_order(route)))


def _in_order(couplings: Collection[Coupling]) -> list[Coupling]:
    return sorted(couplings, key=lambda coupling: (coupling.name, coupling.role, coupling.shape))
