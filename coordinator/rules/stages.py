"""When to look at the agents next, and when to refresh the metric.

On nearly separable data, the bound H is far above the real Hessian, and steps are too short. A
stage restarts from the best point with (1 − θ)·∇²f + θ·H. Stages with θ < 1 have no guarantee,
so a bad one is rolled back, their number is bounded, and the last has θ = 1.
"""

import math
from dataclasses import dataclass, field

from anylag.coordinator.rules.stopping import Look

_FIRST_LOOK = 10
_SHORTEST_STAGE = 20
_LONGEST_STRETCH = 8
_ROUNDING = 1e-13


@dataclass
class Stage:
    """The progress under one plan. A pass is one update by every agent."""

    tol: float
    theta: float = 1.0
    start_objective: float = math.inf
    refresh_seconds: float | None = None
    """What a new metric costs. None if it may not be refreshed."""
    earlier: "Stage | None" = None
    passes: int = field(default=0, init=False)
    _seconds: float = field(default=0.0, init=False)
    _shortfall: float = field(default=math.inf, init=False)
    _remaining: float = field(default=math.inf, init=False)

    def __post_init__(self) -> None:
        # A refresh that did not halve the remaining passes earns its successor a longer stage.
        self._stretch = 1
        self._inherited = math.inf
        if earlier := self.earlier:
            self._inherited, self.earlier = earlier._remaining, None
            if (
                math.inf > earlier._remaining > earlier._inherited / 2
                and self.theta < earlier.theta
            ):
                self._stretch = min(2 * earlier._stretch, _LONGEST_STRETCH)

    def observe(self, look: Look, passes: int, seconds: float) -> None:
        if passes <= self.passes:
            return
        self._remaining = math.inf
        if self.start_objective == math.inf and not self.passes:
            # Nobody evaluates the start. Its error is taken to be about the objective's size.
            self._shortfall = abs(look.objective) / self.tol
        if look.shortfall <= 1:
            self._remaining = passes / 4  # all that is left is to confirm it
        elif look.shortfall < self._shortfall < math.inf:
            rate = math.log(self._shortfall / look.shortfall) / (passes - self.passes)
            self._remaining = math.log(look.shortfall) / max(rate, 1e-300)
        self.passes, self._seconds, self._shortfall = passes, seconds, look.shortfall

    def passes_to_next_look(self) -> int:
        """A look costs a pass, so it is timed for when the run should be done."""
        # A rate that is known allows a longer stride, though rates tend to slow down.
        stride = self.passes if self._remaining < math.inf else self.passes / 2
        longest = max(_FIRST_LOOK, stride)
        if self.refresh_seconds is not None:
            longest = min(longest, self._length() / 2)
        return math.ceil(min(longest, self._remaining + 1))

    def next_theta(self, look: Look) -> float | None:
        """The θ of a new stage, or None to go on with this one."""
        if self.refresh_seconds is None or self.passes < _FIRST_LOOK:
            return None
        if look.objective > self.start_objective + _ROUNDING * abs(self.start_objective):
            return min(1.0, 100 * self.theta) if self.theta < 1 else None
        worth_it = self.passes >= self._length() and self._remaining > 2 * self._length()
        return self.theta / 10 if worth_it else None

    def _length(self) -> float:
        """A stage lasts at least as long as its metric took to make."""
        cost = (self.refresh_seconds or 0.0) * self.passes / max(self._seconds, 1e-9)
        return max(_SHORTEST_STAGE, self._stretch * cost)
