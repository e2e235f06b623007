"""gradient-tracking's side at the coordinator: it shortens a step that the delays make unstable."""

import dataclasses
import math

from anylag.common.arrays import Vector
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.method import Evaluated, MethodReport
from anylag.coordinator.rules.side import RuleSide
from anylag.coordinator.rules.stopping import Look, RuleGeometry

_GROWTH = 100.0
_FIRST_SPAN = 200  # passes
_CUT = 3
_MOST_CUTS = 12


class _Watch:
    """The looks under one plan."""

    def __init__(self) -> None:
        self._least_error = math.inf
        self._due_at, self._widest, self._earlier_widest = _FIRST_SPAN, 0.0, math.inf

    def has_grown(self, look: Look, best: Look) -> bool:
        error = look.objective - best.objective + look.spread
        self._least_error = min(self._least_error, max(error, look.tol))
        return error > _GROWTH * self._least_error

    def rings(self, look: Look, passes: int) -> bool:
        """At the edge of stability, the agents swing about an average that is nearly right.

        Then their spread is most of the error, and does not halve while the passes double.
        """
        self._widest = max(self._widest, look.spread)
        if passes < self._due_at:
            return False
        persists = look.spread > max(self._earlier_widest / 2, look.gap or 0.0, look.tol)
        self._due_at, self._widest, self._earlier_widest = 2 * passes, 0.0, self._widest
        return persists


class TrackingSide(RuleSide):
    _divergence_remedy = "Its step depends on the delays. Give a shorter --step, or none."
    _cuts = 0
    _watch: _Watch

    def report(self, evaluated: Evaluated | None) -> MethodReport:
        report = super().report(evaluated)
        caveat = (
            "gradient-tracking needs a step that depends on the delays, and none is proven safe."
        )
        return dataclasses.replace(report, notes=(*report.notes, caveat))

    def _measure(self, x: Vector | None, theta: float) -> Dialogue[RuleGeometry]:
        geometry = yield from super()._measure(x, theta)
        self._watch = _Watch()
        return dataclasses.replace(geometry, steps=geometry.steps / _CUT**self._cuts)

    def _retreat(self, look: Look, passes: int) -> Vector | None:
        assert self._assessor is not None and self.safe is not None
        if (best := self._assessor.best) is None or self.settings.step or self._cuts == _MOST_CUTS:
            return None
        if not (self._watch.has_grown(look, best) or self._watch.rings(look, passes)):
            return None
        self._cuts, self._watch = self._cuts + 1, _Watch()
        self.safe = dataclasses.replace(self.safe, steps=self.safe.steps / _CUT)
        step = f"the step {self.safe.steps[0]:.3g}"
        self.planner.log.say(f"The error did not fall, so the agents start again with {step}.")
        return best.x
