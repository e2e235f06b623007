"""When admm falls back to lockstep with a settled ρ, and when it is let go again.

docs/methods.md has the proof. Time is in *rounds*: an agent's round is one more than the least of
its neighbours', so it goes at the pace of the slowest agent, and stands while one is frozen.
"""

import numpy as np

from anylag.common.arrays import Vector

FIRST_WINDOW = 250
_FALL = 0.9
_RELAPSE = 1e3
"""Each further time that it acts, the residuals must fall this much below the last mark."""
_NO_MARK = 1e300
_ROUNDING = 1e-16
"""A squared residual below this share of the squared size counts as 0."""


class Safeguard:
    def __init__(self, agents: int, memory: Vector | None, *, is_guarding: bool) -> None:
        self._agents, self.is_guarding = agents, is_guarding
        mark, recent = (_NO_MARK, _NO_MARK) if memory is None else memory.tolist()
        self._mark = min(mark / _RELAPSE, recent / 2) if is_guarding else mark
        self._window_end = max(FIRST_WINDOW, 2 * agents)
        self._peaks = [0.0]
        """The largest residual in each window. Each window ends at twice the last one's end."""
        self.round = self.calm = 0
        """`calm` is how many hops around this agent the residuals are below their marks."""

    @property
    def memory(self) -> Vector:
        return np.array([self._mark, max(self._peaks[-2:])])

    def should_switch(
        self, residual: float, size: float, least_round: int, least_calm: int
    ) -> bool:
        """Called after each update, with the least round and calm of the neighbours."""
        residual = 0.0 if residual <= _ROUNDING * size else residual
        self.round = min(self.round, least_round) + 1
        self._peaks[-1] = max(self._peaks[-1], residual)
        if self.is_guarding:
            self.calm = min(self.calm, least_calm) + 1 if residual <= self._mark else 0
            return self.calm > self._agents and self.round >= self._window_end
        if self.round < self._window_end:
            return False
        *earlier, latest = self._peaks
        self._window_end *= 2
        self._peaks.append(0.0)
        return len(earlier) >= 2 and latest > _FALL * max(earlier[-2:])
