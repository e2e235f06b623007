"""Proves that the agents' constraints cannot all be met (after Banjac et al., 2019).

The prices of such a problem grow along a direction d that fits together as prices do. Any terms y
that fit together have Σ d_i·y_i ≥ 0. So if the most that each agent can make of d_i·y_i within its
own constraints adds up to less than 0, there are none.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.names import list_names
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.planner import Planner
from anylag.optim.admm.local import Coupling
from anylag.optim.admm.optimality import Holdings, Tolerance, by_agent
from anylag.protocol.admm_messages import AskSupport, Bound

_GROWTH = 1.5
"""Of the prices between two attempts, so that a feasible run makes few."""
_SETTLED = 1.1
"""Terms that grow faster than this may be on their way to a solution far off."""
_RADIUS, _NEAR_RADIUS = 1e6, 1e3
"""The proof covers terms up to this many times the largest, since d is never exact."""
_FAR_ATTEMPTS = 20
"""Where terms are free, as angles are, d may not get exact enough for the first radius."""
_SHARES = (1.0, 0.1, 1e-3)

Direction = list[tuple[Holdings, Vector]]


class InfeasibilityTest:
    def __init__(
        self, planner: Planner, held: Mapping[str, Sequence[Coupling]], tol: Tolerance
    ) -> None:
        self._planner, self._held, self._tol = planner, held, tol
        self._before: Sequence[Holdings] = ()
        self._attempts = 0

    def explain(self, names: Sequence[Holdings]) -> Dialogue[str]:
        """The cause in words, or nothing if there is no proof."""
        tol, self._before = self._tol, self._before or names
        pairs = list(zip(names, self._before, strict=True))
        grown = [(now, old) for now, old in pairs if now.price_size > _GROWTH * old.price_size]
        if grown:
            self._before = names
        if not any(now.violation > max(old.violation / 2, tol.zero) for now, old in grown):
            return ""
        if any(now.size > _SETTLED * old.size + tol.zero for now, old in pairs):
            return ""
        self._attempts += 1
        is_near = self._attempts > _FAR_ATTEMPTS
        radius = (_NEAR_RADIUS if is_near else _RADIUS) * max(1.0, *(name.size for name in names))
        direction = [(now, now.matched(now.prices - old.prices)) for now, old in pairs]
        if not (shortfall := (yield from self._shortfall(direction, radius))):
            return ""
        for simpler in _simplified(direction):
            if enough := (yield from self._shortfall(simpler, radius)):
                direction, shortfall = simpler, enough
                break
        scope = f" with terms below {radius:.2g}" if is_near else ""
        return f"There is no solution{scope}. {_in_words(direction, shortfall)}"

    def _shortfall(self, direction: Direction, radius: float) -> Dialogue[float]:
        """How far some entry must stay off, by this direction. 0 if it proves nothing."""
        if not (length := math.fsum(_pull(name, table).sum() for name, table in direction)):
            return 0.0
        vectors = by_agent([(name, table / length) for name, table in direction], self._held)
        serial = next(self._planner.serials)
        bounds = yield from self._planner.ask(
            lambda _, agent: AskSupport(vectors[agent], radius, serial=serial), Bound
        )
        most = [math.inf if bound.value is None else bound.value for bound in bounds]
        doubt = self._tol.negligible * math.fsum(map(abs, most)) + self._tol.zero
        return -math.fsum(most) if math.fsum(most) < -doubt else 0.0


def _pull(name: Holdings, table: Vector) -> Vector:
    """For each entry, what a violation of 1 can add to Σ d_i·y_i."""
    return np.asarray(
        abs(table).sum(axis=0) / 2 if name.coupling.role == "shared" else abs(table[0])
    )


def _simplified(direction: Direction) -> Iterator[Direction]:
    """With only the entries that count most, so that the cause is as short as it can be."""
    effects = [_pull(name, table) * name.excess for name, table in direction]
    largest = max(effect.max() for effect in effects)
    for share in _SHARES:
        yield [
            (name, table * (effect >= share * largest))
            for (name, table), effect in zip(direction, effects, strict=True)
        ]


def _in_words(direction: Direction, shortfall: float) -> str:
    at_fault = [(name, table) for name, table in direction if table.any()]
    entries = [label for name, table in at_fault for label in _labels(name.coupling, table)]
    holders = list_names(list(dict.fromkeys(h for name, _ in at_fault for h in name.holders)))
    opening = f"Within the constraints of {holders}, "
    if len(entries) > 1:
        return f"{opening}{list_names(entries)} cannot be met together."
    name, table = at_fault[0]
    if name.coupling.role == "shared":
        return f"{opening}the values of {entries[0]} stay at least {shortfall:.4g} apart."
    total = f"most {-shortfall:.4g}" if table[0].sum() > 0 else f"least {shortfall:.4g}"
    return f"{opening}the terms of the {name.coupling.role} {entries[0]} add up to at {total}."


def _labels(coupling: Coupling, table: Vector) -> list[str]:
    used = np.argwhere(table.any(axis=0).reshape(coupling.shape or 1))
    if len(used) == coupling.size:
        return [repr(coupling.name)]
    return [f"{coupling.name!r}{index.tolist()}" for index in used]
