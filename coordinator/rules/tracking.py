"""gradient-tracking's side at the coordinator: it shortens a step that the delays make unstable."""

import dataclasses
import math

from anylag.common.arrays import Vector
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.method import Evaluated, MethodReport
from anylag.coordinator.rules.side import RuleSide
from anylag.coordinator.rules.stopping import Look, RuleGeometry

_GROWTH = 100.0
_CUT = 3
_MOST_CUTS = 12


class TrackingSide(RuleSide):
    _divergence_remedy = "Its step depends on the delays. Give a shorter --step, or none."
    _cuts = 0
    _least_error = math.inf
    """Under the plan that is running."""

    def report(self, evaluated: Evaluated | None) -> MethodReport:
        report = super().report(evaluated)
        caveat = (
            "gradient-tracking needs a step that depends on the delays, and none is proven safe."
        )
        return dataclasses.replace(report, notes=(*report.notes, caveat))

    def _measure(self, x: Vector | None, theta: float) -> Dialogue[RuleGeometry]:
        geometry = yield from super()._measure(x, theta)
        self._least_error = math.inf
        return dataclasses.replace(geometry, steps=geometry.steps / _CUT**self._cuts)

    def _retreat(self, look: Look) -> Vector | None:
        assert self._assessor is not None and self.safe is not None
        if (best := self._assessor.best) is None or self.settings.step:
            return None
        error = look.objective - best.objective + look.spread
        self._least_error = min(self._least_error, max(error, look.tol))
        if error <= _GROWTH * self._least_error or self._cuts == _MOST_CUTS:
            return None
        self._cuts, self._least_error = self._cuts + 1, math.inf
        self.safe = dataclasses.replace(self.safe, steps=self.safe.steps / _CUT)
        self.planner.log.say(
            f"The error grew, so the agents start again with the step {self.safe.steps[0]:.3g}."
        )
        return best.x
