"""Between the agents of admm, and between them and the coordinator."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from anylag.common.arrays import Vector
from anylag.optim.admm.links import Pair
from anylag.optim.admm.local import Coupling
from anylag.optim.metric import MetricKind
from anylag.protocol.messages import Counters, Inquiry, LinkTerms, Neighbour, Plan, Reply


@dataclass(frozen=True)
class AdmmPlan(Plan):
    routes: dict[str, tuple[str, ...]]
    """The names on the link to each neighbour."""
    metric: MetricKind = "identity"
    entries: Vector | None = None
    origin: Vector | None = None
    """For rows, these three give the coordinates of the links' values."""
    carried: tuple[Coupling, ...] = ()
    """In a live run, the names in `routes`, since its problem has only the agent's own."""

    def terms_with(self, neighbour: Neighbour) -> LinkTerms:
        names = set(self.routes.get(neighbour.name, ()))
        return LinkTerms(neighbour.weight, tuple(c for c in self.carried if c.name in names))

    def with_links(self, links: Mapping[str, LinkTerms]) -> Self:
        used = {name: terms.route for name, terms in links.items() if terms.route}
        return replace(
            super().with_links(links),
            routes={name: tuple(c.name for c in route) for name, route in used.items()},
            carried=tuple(dict.fromkeys(c for route in used.values() for c in route)),
        )


@dataclass(frozen=True, slots=True)
class Offer:
    """What a link carries after each update."""

    pair: Pair
    born: float
    """On the coordinator's clock."""
    seconds_left: float
    """A restarted agent does not know how long it was away, and would outlive the others."""
    round: int
    calm: int
    """Both are the safeguard's."""

    @property
    def nbytes(self) -> int:
        return 2 * self.pair.values.nbytes + self.pair.proposals.nbytes


@dataclass(frozen=True)
class LatestUpdate(Reply):
    """Answers a Poll. Each vector has the entries of the agent's couplings, end to end."""

    terms: Vector
    allowances: Vector | None
    """In place of `terms` for a limit. None if the agent has no limit."""
    prices: Vector
    weights: Vector
    cost: float
    counters: Counters
    is_guarded: bool
    """Whether the safeguard is acting."""
    is_at_rest: bool = False
    """Whether only rounding still moves it."""


@dataclass(frozen=True)
class AskLagrangian(Inquiry):
    """Asks for a lower Bound on the agent's cost, less its terms at these prices."""

    prices: Vector


@dataclass(frozen=True)
class AskSupport(Inquiry):
    """Asks for an upper Bound on direction·terms, within the agent's constraints and the radius."""

    direction: Vector
    radius: float


@dataclass(frozen=True)
class Bound(Reply):
    value: float | None
    """None if it knows of no finite one."""
