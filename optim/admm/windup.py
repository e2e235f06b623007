"""Keeps a live run from winding up while its problem has no solution.

A cut or a change can make the problem infeasible, so that prices grow without bound, or unbounded,
so that values do. Unwinding those later would take as long, and drown the neighbours' numbers in
rounding. So an agent keeps a state from before they grew, and starts its next epoch from that.
"""

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.admm.links import Exchange

NO_BOUND = 1e12
"""A value or a price beyond this is taken to grow for ever."""
_FAR_OUT = 1e6
_WOUND_UP, _SLOW_GROWTH = 1e3, 10.0
_WINDOW = 200
"""In rounds. A run whose problems change all the time never settles, but it may be sound."""


class Windup:
    def __init__(self, exchange: Exchange) -> None:
        self._exchange, self._rounds = exchange, 0.0
        self.note_settled()

    @property
    def is_wound_up(self) -> bool:
        return bool((self._exchange.extent > _WOUND_UP * self._sound[1]).any())

    @property
    def is_far_out(self) -> bool:
        """Whether a solver may fail on these numbers, though its problem is sound."""
        return self.is_wound_up and self._exchange.extent.max() > _FAR_OUT

    @property
    def sound_memory(self) -> dict[str, Vector]:
        if self.is_wound_up:
            return self._sound[0]
        return {} if self.unbounded_name() else self._exchange.memory

    def unbounded_name(self) -> str:
        return "" if self._exchange.extent.max() <= NO_BOUND else self._exchange.largest_name()

    def note_settled(self) -> None:
        self._sound = self._at_window_start = self._state()

    def note_update(self, rounds: float) -> None:
        self._rounds += rounds
        if self._rounds >= _WINDOW:
            earlier, self._at_window_start, self._rounds = self._at_window_start, self._state(), 0.0
            if np.all(self._exchange.extent <= _SLOW_GROWTH * earlier[1]):
                self._sound = earlier

    def _state(self) -> tuple[dict[str, Vector], Vector]:
        return self._exchange.memory, self._exchange.extent
