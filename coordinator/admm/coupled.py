"""Judges a run of subproblems, or of costs with a prox, by the agents' terms and prices."""

import dataclasses
import math
from collections import defaultdict, deque
from collections.abc import Sequence

import numpy as np

from anylag.common.arrays import Vector, spans
from anylag.coordinator.admm.infeasibility import InfeasibilityTest
from anylag.coordinator.admm.judge import Judge, Judgement
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.method import Evaluated
from anylag.coordinator.planner import Planner
from anylag.optim.admm.local import Coupling
from anylag.optim.admm.optimality import Holdings, Tolerance, allowed_gap, by_agent
from anylag.protocol.admm_messages import AskLagrangian, Bound, LatestUpdate
from anylag.runs.problem import Problem
from anylag.runs.result import Status

_RUNAWAY_SIZE, _RUNAWAY_GROWTH = 1e12, 1e6
_EARLIER, _UPDATES_APART = 0.8, 2
_KEPT_SPACING = 1.03  # so that a long run keeps few looks


class CoupledJudge(Judge):
    def __init__(self, planner: Planner, problem: Problem) -> None:
        self._planner, self._problem, self._tol = planner, problem, Tolerance(planner.tol)
        self.held = {name: planner.summaries[name].couplings for name in planner.names}
        self._infeasibility = InfeasibilityTest(planner, self.held, self._tol)
        self._least_size, self._began = math.inf, planner.seconds()
        self._looks: deque[tuple[float, Vector, list[Holdings]]] = deque()
        """The seconds since the start, each agent's count of updates, and what was seen."""

    def look(self, updates: Sequence[LatestUpdate], *, last: bool) -> Dialogue[Judgement]:
        names, costs, tol = self._gather(updates), [update.cost for update in updates], self._tol
        objective, allowed = math.fsum(costs), allowed_gap(names, costs, tol)
        gap = math.fsum(name.gap for name in names)
        look = Evaluated(
            self._problem,
            self._planner.names,
            np.concatenate([name.answer for name in names]),
            objective,
            gap,
            False,
            allowed,
            (),
            max(name.violation for name in names),
            violation={name.coupling.name: name.violation for name in names},
            look=updates[0].serial,
        )
        earlier = self._earlier_look(names, updates)
        if gap <= allowed and all(name.terms_fit(tol) and name.prices_fit(tol) for name in names):
            # Wide constraints can make the bound far looser than the answer is.
            if abs(bound := objective - (yield from self._lower_bound(names))) <= allowed:
                look = dataclasses.replace(look, gap=max(bound, 0.0), proven=True)
            # Where the costs cancel, what is allowed may be more than the whole objective.
            if abs(bound) <= tol.relative * abs(objective) or self._has_settled(names, earlier):
                return look, "converged"
        if explanation := self._runaway(names, objective):
            self.explanation = explanation
            return look, "diverged"
        self.explanation = yield from self._infeasibility.explain(names)
        return look, "infeasible" if self.explanation else None

    def reported(self, latest: Evaluated, status: Status) -> Evaluated:
        """The estimate of the gap holds only near the optimum."""
        if status == "converged":
            return latest
        return dataclasses.replace(latest, gap=None, proven=False)

    def _earlier_look(
        self, names: list[Holdings], updates: Sequence[LatestUpdate]
    ) -> list[Holdings] | None:
        """Keeps this look. Gives the last that is old enough to show whether the agents drift."""
        seconds, looks = self._planner.seconds() - self._began, self._looks
        counts = np.array([update.counters.updates for update in updates], np.float64)

        def is_old(at: int) -> bool:
            then, counted, _ = looks[at]
            return then <= _EARLIER * seconds and bool((counts >= counted + _UPDATES_APART).all())

        while len(looks) > 1 and is_old(1):
            looks.popleft()
        if not looks or seconds > _KEPT_SPACING * looks[-1][0]:
            looks.append((seconds, counts, names))
        return looks[0][2] if is_old(0) else None

    def _has_settled(self, names: list[Holdings], earlier: list[Holdings] | None) -> bool:
        return earlier is not None and all(
            name.has_settled(before, self._tol) for name, before in zip(names, earlier, strict=True)
        )

    def _gather(self, updates: Sequence[LatestUpdate]) -> list[Holdings]:
        rows: dict[Coupling, dict[str, list[Vector]]] = defaultdict(dict)
        for (agent, couplings), update in zip(self.held.items(), updates, strict=True):
            allowances = update.terms if update.allowances is None else update.allowances
            vectors = update.terms, allowances, update.prices, update.weights
            self._planner.check_sizes(vectors, sum(c.size for c in couplings), [agent] * 4)
            for coupling, place in zip(couplings, spans(c.size for c in couplings), strict=True):
                rows[coupling][agent] = [vector[place] for vector in vectors]
        return [
            Holdings(c, tuple(rows[c]), *np.array(list(rows[c].values())).swapaxes(0, 1))
            for c in self._problem.couplings
        ]

    def _lower_bound(self, names: Sequence[Holdings]) -> Dialogue[float]:
        """The Lagrangian at prices that fit together is below the optimum."""
        prices = by_agent([(name, name.matched(name.prices)) for name in names], self.held)
        serial = next(self._planner.serials)
        bounds = yield from self._planner.ask(
            lambda _, agent: AskLagrangian(prices[agent], serial=serial), Bound
        )
        return math.fsum(-math.inf if bound.value is None else bound.value for bound in bounds)

    def _runaway(self, names: Sequence[Holdings], objective: float) -> str:
        largest = max(names, key=lambda name: name.size)
        self._least_size = min(self._least_size, max(largest.size, 1.0))
        is_far = largest.size > max(_RUNAWAY_SIZE, _RUNAWAY_GROWTH * self._least_size)
        if not (is_far and objective < 0 and not all(n.prices_fit(self._tol) for n in names)):
            return ""
        return (
            f"The problem seems unbounded: the cost fell to {objective:.3g}, while "
            f"{largest.coupling.name!r} grew to {largest.size:.3g}. Check the costs' signs, or "
            "add bounds."
        )
