"""pg-extra's side at the coordinator: its relaxation follows from a bound on the delays."""

import dataclasses

import numpy as np

from anylag.common.arrays import Vector
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.method import Evaluated, MethodReport
from anylag.coordinator.rules.side import RuleSide
from anylag.coordinator.rules.stopping import RuleGeometry
from anylag.optim.rules import theory

_PILOT_UPDATES, _PILOT_SECONDS = 200, 2.0
_PILOT_DELAY = 100  # updates for each agent
INSIDE_RANGE = 0.99


class PgExtraSide(RuleSide):
    _max_delay: float | None = None
    _divergence_remedy = "Give a larger --max-delay, or check each cost's smoothness."

    def report(self, evaluated: Evaluated | None) -> MethodReport:
        report = super().report(evaluated)
        known = report.theory and dataclasses.replace(report.theory, max_delay=self._max_delay)
        return dataclasses.replace(report, theory=known)

    def _begin(
        self, safe: RuleGeometry, start: Vector | None, *, afresh: bool = False
    ) -> Dialogue[None]:
        if self.settings.sync:
            yield from self._plan(safe, start, afresh=afresh)
            return
        agents, stated = len(safe.steps), self.settings.max_delay
        given = self.settings.update_shares
        shares = np.array(given) if len(given) == agents else np.ones(agents)
        delay = _PILOT_DELAY * agents if stated is None else stated
        yield from self._plan(safe, start, self._relaxations(safe, shares, delay), afresh=afresh)
        if stated is not None:
            return
        snapshots = yield from self._poll(_PILOT_UPDATES, _PILOT_SECONDS)
        shares = np.array([max(1, snapshot.plan_updates) for snapshot in snapshots], dtype=float)
        longest = max(snapshot.counters.delay_max for snapshot in snapshots)
        delay = longest * float(shares.sum()) / (self.planner.seconds() - self._planned_at)
        self.planner.log.say(
            f"pg-extra is set for the largest delay measured: {delay:.0f} updates."
        )
        yield from self._plan(safe, None, self._relaxations(safe, shares, delay))

    def _relaxations(self, safe: RuleGeometry, shares: Vector, delay: float) -> Vector:
        self._max_delay, weights = delay, safe.network.weights
        return INSIDE_RANGE * theory.pg_extra_relaxation_limits(
            weights, shares / shares.sum(), delay
        )
