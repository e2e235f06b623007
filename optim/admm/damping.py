"""Damps the slow spirals that ADMM makes on linear programmes.

Each update is drawn a little towards the recent average, which lies near a spiral's centre. That
moves no fixed point. It can halve the pace along a straight path, so it starts late.
"""

from anylag.common.arrays import Vector

_FIRST_UPDATE = 150
_RECENT = 0.07
"""The share of the updates so far that the average remembers."""


class Damping:
    def __init__(self) -> None:
        self._updates = 0
        self._average: Vector | None = None

    def drawn_in(self, state: Vector) -> Vector:
        """Called once for each update."""
        self._updates += 1
        if self._updates < _FIRST_UPDATE:
            return state
        pull = 1 / (_RECENT * self._updates)
        average = state if self._average is None else self._average
        self._average = average = average + pull * (state - average)
        return state + pull * (average - state)
