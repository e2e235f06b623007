"""Whether an agent that follows a rule in a live run has come to rest.

A rule has no measure of its error but its moves, and a slow one is still far off when those are
small. So they must be below the square of the tolerance, and smaller still if the step is short.
"""

import math
from collections.abc import Mapping

import numpy as np

from anylag.agent.link import Link
from anylag.agent.rules.calls import squared_length
from anylag.common.arrays import Vector
from anylag.optim.rules.rule import State
from anylag.protocol.messages import Value

_ROUNDING = 1e-14
_LEAST_SIZE = 1e-6
"""Stands in for the size of a fixed point at 0."""
_LEEWAY = 10.0
"""For an agent that is still already, or `settled` would flicker as the moves die away."""


class Steadiness:
    def __init__(self, tol: float, links: Mapping[str, Link]) -> None:
        self._tol, self._links = tol, links
        self._allowed = 0.0
        self._is_still, self._has_unsent_move = False, True
        self._used: Mapping[str, Value] = {}
        self._last_move: dict[str, int] = {}
        """On each link, the value that told of the last large move."""

    def note_update(
        self,
        before: State,
        after: State,
        used: Mapping[str, Value],
        pace: float,
        recent_move: float,
    ) -> None:
        """`pace` is the step times the cost's smoothness."""
        size = max(_LEAST_SIZE, _length(after.x), *(_length(v.vector) for v in used.values()))
        self._allowed = max(self._tol**2 * min(pace, 1.0), _ROUNDING) * size
        self._allowed *= _LEEWAY if self._is_still else 1.0
        self._is_still = recent_move <= self._allowed and self._are_near(before.x, after.x)
        self._is_still = self._is_still and self._are_near(before.shared, after.shared)
        self._has_unsent_move |= not self._is_still
        self._used = used

    def note_offered(self) -> None:
        if self._has_unsent_move:
            self._last_move = {name: link.last_offered for name, link in self._links.items()}
            self._has_unsent_move = False

    def note_new_cost(self) -> None:
        self._is_still = False

    def holds(self, latest: Mapping[str, Value]) -> bool:
        """Not while a move is on its way to a neighbour, or has come and waits for an update."""
        return (
            self._is_still
            and all(self._links[name].has_delivered(at) for name, at in self._last_move.items())
            and all(self._are_near(self._used[j].vector, new.vector) for j, new in latest.items())
        )

    def _are_near(self, old: Vector, new: Vector) -> bool:
        return old is new or _length(np.subtract(new, old, dtype=np.float64)) <= self._allowed


def _length(vector: Vector) -> float:
    return math.sqrt(squared_length(vector))
