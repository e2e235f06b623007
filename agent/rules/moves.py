"""How far a user's rule has lately moved x, if it may skip updates by chance or by a schedule.

One update of such a rule may change nothing, and yet it is at no fixed point.
"""

import math
from collections import deque

from anylag.agent.rules.states import is_same, is_still, private_of
from anylag.optim.metric import Metric
from anylag.optim.rules.rule import State

_REMEMBERED = 4
_LONGEST_PAUSE = 1000  # updates
_UNKNOWN = 1e100


class RecentMoves:
    def __init__(self) -> None:
        self._moves: deque[float] = deque(maxlen=_REMEMBERED)
        self._pause, self._may_pause = 0, True

    def note_update(self, before: State, after: State, metric: Metric, *, varies: bool) -> None:
        """`varies` says that the rule reads the time or draws random numbers."""
        self._may_pause = varies or bool(private_of(after) and not is_same(before, after))
        if self._may_pause and is_still(before.x, after.x):
            self._pause += 1
        elif self._may_pause:
            self._pause = 0
            self._moves.append(math.sqrt(metric.norm_squared(after.x - before.x)))

    def note_new_cost(self) -> None:
        self._moves.clear()
        self._pause = 0

    @property
    def longest(self) -> float:
        """0 for a rule whose one update tells all."""
        if not self._may_pause or self._pause >= _LONGEST_PAUSE:
            return 0.0
        return max(self._moves, default=_UNKNOWN)
