"""Edge-wise ADMM at one agent (Bastianello, Carli, Schenato and Todescato, 2021).

For each name on each link, the agent has a value u and a price g. The link's other end has u' and
g'. At the optimum u = s·u' and g = −s·g', where s is +1 for a shared value, and −1 for a flow. An
agent's flows add up to its term of a balance or a limit. One update is:

    z = u + g/ρ
    z ← ½z + ½s(u' − g'/ρ), once for each new message
    u = argmin f + Σ (ρ/2)‖u − z‖²,   g = ρ(z − u)
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Indices, Vector, spans
from anylag.optim.admm.damping import Damping
from anylag.optim.admm.local import Coupling, Solution
from anylag.optim.admm.mismatch import Mismatch
from anylag.optim.admm.penalties import Proposals

ITSELF = ""
"""A name with no link goes on one from the agent to itself, which holds a lone balance at 0."""


@dataclass(frozen=True, slots=True)
class Pair:
    """One end's view of a link."""

    values: Vector
    prices: Vector
    proposals: Vector
    """Its ρ for each name."""
    sizes: Vector | None = None
    """In a live run, the Mismatch's for each name."""


@dataclass(frozen=True, slots=True)
class Update:
    solution: Solution
    prices: Vector
    """A subgradient of the agent's cost at the solution's terms."""
    weights: Vector


class Exchange:
    """The links' entries lie end to end, so that an update is a few operations on vectors."""

    def __init__(
        self,
        held: Sequence[Coupling],
        routes: Mapping[str, Sequence[Coupling]],
        memory: Mapping[str, Vector],
        *,
        is_plain: bool = False,
        tol: float | None = None,
    ) -> None:
        """`routes` has the names on each link. Those that are not `held` are only carried.

        A plain exchange neither revises ρ nor damps, as the proof of convergence needs.
        With a `tol`, it can tell whether its links fit.
        """
        self._is_plain, self._damping = is_plain, Damping()
        linked = dict.fromkeys(coupling for route in routes.values() for coupling in route)
        if lone := [coupling for coupling in held if coupling not in linked]:
            routes = {**routes, ITSELF: lone}
        self._couplings = couplings = list(dict.fromkeys([*held, *linked]))
        number = {coupling: at for at, coupling in enumerate(couplings)}
        terms = spans(coupling.size for coupling in couplings)
        lanes = [(link, coupling) for link, route in routes.items() for coupling in route]
        sizes = [coupling.size for _, coupling in lanes]
        self._held_size = sum(coupling.size for coupling in held)
        self._entries = _by_link(routes, [sum(c.size for c in route) for route in routes.values()])
        self._lanes = _by_link(routes, map(len, routes.values()))
        self._lane_name = _indices(number[coupling] for _, coupling in lanes)
        self._lane = np.repeat(np.arange(len(lanes)), sizes)
        self._term = _indices(
            at for _, c in lanes for at in range(terms[number[c]].start, terms[number[c]].stop)
        )
        self._is_flow = np.repeat([c.role != "shared" for _, c in lanes], sizes).astype(bool)
        self._term_is_flow = np.bincount(self._term, self._is_flow) > 0
        self._sign = np.where(self._is_flow, -1.0, 1.0)
        keys = (repr((link, coupling.name)) for link, coupling in lanes)
        self._places = dict(zip(keys, spans(sizes), strict=True))
        self._values, self._prices, self._rho = (np.full(sum(sizes), v) for v in (0.0, 0.0, 1.0))
        self._recall(memory, lanes)
        lane_rho = self._rho[_indices(place.start for place in self._places.values())]
        self._proposals = Proposals(self._lane_name, self._lane, lane_rho)
        self._their_proposals = lane_rho**2 / self._proposals.by_lane
        self._their_values, self._their_prices = (
            self._sign * self._values,
            -self._sign * self._prices,
        )
        self._set_penalties()
        self._mismatch = None if tol is None else Mismatch(couplings, self._lane_name, tol)

    @property
    def has_lone_names(self) -> bool:
        return ITSELF in self._entries

    @property
    def memory(self) -> dict[str, Vector]:
        """By link and name, so that it fits any later graph."""
        state = np.array([self._values, self._prices, self._rho])
        return {key: state[:, place].ravel() for key, place in self._places.items()}

    @property
    def extent(self) -> Vector:
        """The largest value, and the largest price."""
        return np.asarray(np.abs([self._values, self._prices]).max(axis=1, initial=0.0))

    def largest_name(self) -> str:
        entry = np.maximum(abs(self._values), abs(self._prices)).argmax()
        return self._couplings[int(self._lane_name[self._lane[entry]])].name

    def move_to(self, terms: Vector) -> None:
        """Go on from these shared values, with the prices as they are."""
        self._values, self._their_values = terms[self._term], terms[self._term]

    def pair(self, link: str) -> Pair:
        entries, lanes = self._entries[link], self._lanes[link]
        sizes = self._mismatch.sizes[lanes] if self._mismatch else None
        return Pair(
            self._values[entries], self._prices[entries], self._proposals.by_lane[lanes], sizes
        )

    def note_change(self) -> None:
        """The optimum has moved, so what was learnt on the way to the old one counts for less."""
        self._damping = Damping()
        self._proposals.note_change()

    def aim(self, news: Iterable[tuple[str, Pair]]) -> tuple[Vector, Vector]:
        """Take in the messages since the last update. Gives the solver's targets and weights."""
        news = [*news, (ITSELF, self.pair(ITSELF))] if self.has_lone_names else list(news)
        for link, pair in news:
            self._their_proposals[self._lanes[link]] = pair.proposals
            if self._mismatch:
                self._mismatch.their_sizes[self._lanes[link]] = pair.sizes
        if (self._their_proposals * self._proposals.by_lane).tobytes() != self._products:
            self._set_penalties()
        rho, sign = self._rho, self._sign
        state = np.array([self._values, self._prices])
        values, prices = state if self._is_plain else self._damping.drawn_in(state)
        z = values + prices / rho
        for link, pair in news:
            at = self._entries[link]
            z[at] = (z[at] + sign[at] * (pair.values - pair.prices / rho[at])) / 2
            self._their_values[at], self._their_prices[at] = pair.values, pair.prices
        self._z, self._targets = z, np.asarray(np.bincount(self._term, self._mix * z), np.float64)
        return self._targets[: self._held_size], self._held_weights

    def settle(self, solution: Solution, rounds: float = 1.0) -> Update:
        """Take the solver's answer to the last `aim`, which came `rounds` after the one before."""
        targets, terms, held = self._targets, solution.terms, self._held_size
        if held < len(targets):  # a carried value is free, and a carried flow passes through
            terms = np.append(terms, np.where(self._term_is_flow, 0.0, targets)[held:])
        prices, z, rho = self._weights * (targets - terms), self._z, self._rho
        self._values = np.where(self._is_flow, z - prices[self._term] / rho, terms[self._term])
        self._prices = rho * (z - self._values)
        if not self._is_plain:
            self._proposals.observe(self._values, self._prices, self._lane_rho, rounds)
        if self._mismatch:
            self._mismatch.observe(terms, prices, self._lane_rho)
        return Update(solution, prices[:held], self._held_weights)

    def fits(self, unused: Iterable[tuple[str, Pair]]) -> bool:
        """Whether each link's two ends agree, also by the messages that no update has used."""
        assert self._mismatch is not None
        values, prices = self._their_values.copy(), self._their_prices.copy()
        for link, pair in unused:
            values[self._entries[link]], prices[self._entries[link]] = pair.values, pair.prices
        apart = self._values - self._sign * values, self._prices + self._sign * prices
        return self._mismatch.allows(*apart, self._lane)

    def residual(self) -> tuple[float, float]:
        """How far the links' two ends are apart, and the size of this end, in ρ's norm, squared."""
        values = self._values - self._sign * self._their_values
        prices = self._prices + self._sign * self._their_prices
        return self._squared(values, prices), self._squared(self._values, self._prices)

    def surprise(self, link: str, pair: Pair) -> float:
        """How far a message is from the one before it, in the same norm."""
        at = self._entries[link]
        values, prices = pair.values - self._their_values[at], pair.prices - self._their_prices[at]
        return self._squared(values, prices, at)

    def _squared(self, values: Vector, prices: Vector, at: slice = slice(None)) -> float:
        rho = self._rho[at]
        return float(values.dot(rho * values) + prices.dot(prices / rho))

    def _set_penalties(self) -> None:
        """A link's ρ is the geometric mean of its ends' proposals, so both ends have the same."""
        products = self._their_proposals * self._proposals.by_lane
        self._products, self._lane_rho = products.tobytes(), np.sqrt(products)
        self._rho = rho = self._lane_rho[self._lane]
        # Links add up like springs: side by side for a shared value, and in a row for flows.
        total = np.bincount(self._term, np.where(self._is_flow, 1 / rho, rho))
        self._weights = np.where(self._term_is_flow, 1 / total, total)
        self._held_weights = self._weights[: self._held_size]
        self._mix = np.where(self._is_flow, 1.0, rho / total[self._term])

    def _recall(self, memory: Mapping[str, Vector], lanes: Sequence[tuple[str, Coupling]]) -> None:
        """A new lane takes ρ, and the shared value or the price, from an old one of its name."""
        for (key, place), (_, coupling) in zip(self._places.items(), lanes, strict=True):
            ending = f", {coupling.name!r})"
            known = key if key in memory else next((k for k in memory if k.endswith(ending)), key)
            if len(state := memory.get(known, np.zeros(0))) == 3 * coupling.size:
                self._values[place], self._prices[place], self._rho[place] = state.reshape(3, -1)
                if known != key:
                    (self._prices if coupling.role == "shared" else self._values)[place] = 0.0


def _by_link(routes: Iterable[str], sizes: Iterable[int]) -> dict[str, slice]:
    return dict(zip(routes, spans(sizes), strict=True))


def _indices(numbers: Iterable[int]) -> Indices:
    return np.fromiter(numbers, np.intp)
