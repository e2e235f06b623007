"""An agent's rate of updates, and whether it lags behind the others'."""

import math

_MEMORY_SECONDS = 4.0
_LAGS_BELOW, _CATCHES_UP_AT = 1 / 3, 1 / 2
_CHANCE_UPDATES = 2.0  # on slow links updates are rare, and one or two more mean nothing
_LEAST_SECONDS = 3.0


class Pace:
    def __init__(self) -> None:
        self.recent = self._seconds = 0.0
        """Its updates and the time that they took, both fading with their age."""
        self._last: tuple[float, int] | None = None
        self.lags = False
        self._lagged_at = -math.inf

    @property
    def rate(self) -> float:
        return self.recent / self._seconds if self._seconds else 0.0

    def count(self, updates: int, now: float) -> None:
        if self._last:
            seconds, new = now - self._last[0], max(updates - self._last[1], 0)
            kept = math.exp(-seconds / _MEMORY_SECONDS)
            self.recent, self._seconds = kept * self.recent + new, kept * self._seconds + seconds
        self._last = now, updates

    def compare(self, typical: float, now: float, *, silent: bool) -> None:
        """With the median rate. Lagging is harder to end than to start, so nothing flickers."""
        share = _CATCHES_UP_AT if self.lags else _LAGS_BELOW
        behind = share * typical * self._seconds - self.recent
        if silent or behind > _CHANCE_UPDATES / (1 + self.lags):
            self._lagged_at = now
        self.lags = now - self._lagged_at < _LEAST_SECONDS
