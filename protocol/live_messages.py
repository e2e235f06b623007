"""Between the neighbours of a live run: which links they use, and how far they have settled."""

from dataclasses import dataclass

from anylag.optim.admm.local import Coupling
from anylag.protocol.messages import LinkTerms


@dataclass(frozen=True)
class Detour:
    """A name that goes over every link, since one of its planned links does not work."""

    coupling: Coupling
    hops: int
    """How much further the word spreads. So it dies out once nobody renews it."""


@dataclass(frozen=True)
class Stance:
    """One end's say on a link of a live run."""

    hears: bool
    """Whether it hears the other end."""
    basis: int
    planned: LinkTerms
    detours: tuple[Detour, ...]


@dataclass(frozen=True)
class Calm:
    """How far around an agent the network is known to be steady."""

    revision: int
    """Goes up with each change of any agent's problem."""
    hops: int
    needed: int
    """So many hops cover the whole network."""
    diverged: str = ""
    """A name that has grown without bound at some agent, in this revision."""


@dataclass(frozen=True)
class Presence:
    """The sign of life in a live run. It is sent when it changes, and then again and again."""

    run: int
    epoch: int
    incarnation: int
    serial: int
    stance: Stance
    calm: Calm
