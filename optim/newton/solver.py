"""newton's checkpoints: what to ask all agents next, and when their sums prove the answer."""

import dataclasses
import math
from typing import Literal

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import TooLarge
from anylag.optim.blocks import CurvatureRequest, CurvatureSums
from anylag.optim.duality import attainable, gap_above, has_tangent_gap, tangent_gap
from anylag.optim.findings import (
    NOISY,
    NOT_CONVEX,
    Finding,
    FindingKind,
    may_separate,
    perfect_separation,
    separating_ray,
)
from anylag.optim.newton.descent import Descent
from anylag.optim.newton.proof import decrement_noise, least_curvature, newton_gap
from anylag.optim.newton.schedule import Schedule, Workload
from anylag.optim.objective import Objective, Point
from anylag.optim.sums import Move, Query, Sums

Verdict = Literal["proven", "estimated", "stuck", "unbounded"]

_CAUTION = 100.0
_DEEP = 1e-12  # in tolerances
_NEARLY_DEPENDENT = 1e-14
_PATIENCE = 30
_COUPLING_ROUNDS = 4
_NEAR = 100.0  # in tolerances
_CHEAP_FACTOR_ROUNDS = 20.0
_SINGULAR_ROUNDS = 8


class Newton:
    """Give `tell` all agents' sums for `query`, until there is a `verdict`.

    On users' own costs, a verdict stands only once a `Probe` has reviewed it.
    """

    def __init__(self, objective: Objective, workload: Workload, tol: float, start: Vector) -> None:
        self.objective, self.workload, self._tol = objective, workload, tol
        self.descent = Descent(objective, workload.smoothness)
        self._schedule = Schedule(objective, workload)
        self._tangent = has_tangent_gap(objective)
        if objective.penalty:
            start = objective.penalty.clip(start)
        elif objective.compares_outputs:
            start = (objective.table(start) - objective.table(start).mean(axis=0)).ravel()
        self.query = Query(start, self._schedule.first())
        self.verdict: Verdict | None = None
        self.finding: Finding | None = None
        self.rounds = self.renewals = 0
        self.lower = 0.0 if objective.traits.is_trusted else -math.inf
        """A proven lower bound on f*."""
        self.estimate = math.inf
        self.tol = tol
        """Raised where rounding cannot show the one that was asked for."""
        self.whole_curvature: CurvatureSums | None = None
        """The summed triangle at the best point, if it is cheap to take again."""
        self.settled_x: Vector | None = None
        """For users' own costs, the point from which the objective has hardly fallen."""
        self.levels_off = self.is_noisy = False
        self._claim = -math.inf
        """A lower bound on f* that holds if the step takes no row too far."""
        self._proposed = self.proposal_fell_short = self._resuming = False
        self._scales, self._least, self._may_be_dependent = np.ones(1), 1.0, False
        self._doubted = False
        self._settled_at: int | None = None
        self._progress = (0, math.inf, math.inf)
        self._singular_rounds = 0

    @property
    def gap(self) -> float:
        """Proven, and infinite if nothing is."""
        return gap_above(self.lower, self.descent.best)

    @property
    def reported_gap(self) -> tuple[float | None, bool]:
        """The gap if anything is known of it, and whether it is proven."""
        if self.verdict == "unbounded" or not self.descent.convex:
            return None, False
        if self.verdict == "estimated":
            return min(self.estimate + self.descent.best.rounding, self.tol), False
        if math.isfinite(self.gap):
            return self.gap, True
        refuted = self.verdict == "stuck" and self.estimate <= self.tol
        return self.estimate if math.isfinite(self.estimate) and not refuted else None, False

    @property
    def findings(self) -> tuple[Finding, ...]:
        concave = None if self.descent.convex else NOT_CONVEX
        level = Finding("levels-off") if self.levels_off and self.verdict == "estimated" else None
        return tuple(filter(None, (self.finding, concave, level, NOISY if self.is_noisy else None)))

    @property
    def gains_from_guesses(self) -> bool:
        """Not if the solver's own next point is exact, or is all that the proof lacks."""
        descent = self.descent
        exact = self.objective.traits.quadratic and descent.exact
        return not (exact or self._resuming) and descent.promise > self.tol

    def propose(self, x: Vector) -> None:
        """Evaluate x next. If it gains too little, the solver's own point follows."""
        self._proposed, self.query = True, dataclasses.replace(self.query, x=x)

    def tell(self, sums: Sums) -> bool:
        """True if the query's point is accepted as the best so far."""
        query, descent = self.query, self.descent
        proposed, self._proposed = self._proposed, False
        self.rounds += 1
        point = self.objective.point(query.x, sums)
        if sums.noise:  # a tangent bounds nothing then
            self.is_noisy, self._tangent, self.lower = True, False, -math.inf
        if sums.undefined and not descent.started:
            raise TooLarge
        confirmed = query.move is not None and not (sums.undefined or sums.parts["move"].any())
        if confirmed:
            self.lower = max(self.lower, self._claim)
        self._doubted |= query.move is not None and not confirmed
        against, favoured = sums.parts.get("ray", (0, 0))
        if query.ray is not None and favoured and not against:
            self.finding = Finding.of("separated", self.objective, np.abs(query.ray) * self._scales)
        if not self.objective.traits.is_trusted and descent.started:
            descent.shape.compare(descent.best, point)
        self.proposal_fell_short = proposed and not descent.rivals(point)
        resuming, self._resuming = self._resuming and not sums.undefined, False
        if accepted := resuming or descent.accepts(point):
            self._move_to(point, query, sums)
        elif not proposed:
            descent.backtrack(point)
        self._judge()
        if self.verdict is None:
            self.query = self._next_query()
        return accepted

    def resume(self, x: Vector) -> None:
        """Withdraw the verdict, and go on from a lower point that the model did not foresee."""
        self.verdict = self._settled_at = None
        self._progress = (self.rounds, math.inf, math.inf)
        self.descent.forget()
        self.estimate, self.lower, self._resuming = math.inf, -math.inf, True
        self.query = Query(x, self.descent.model.standin.request, is_trial=True)

    def settle_at(self, x: Vector, sums: Sums) -> bool:
        """After the verdict, take one more point as the best, if it is no worse."""
        descent, point = self.descent, self.objective.point(x, sums)
        if accepted := descent.accepts(point):
            descent.best = dataclasses.replace(point, value=min(point.value, descent.best.value))
        return accepted

    def _move_to(self, point: Point, query: Query, sums: Sums) -> None:
        descent, objective = self.descent, self.objective
        whole = descent.length == 1
        descent.move_to(point, query.curvature, sums)
        self._schedule.accepted(descent, query.curvature, sums.curvature.diagonal, whole)
        self.renewals += query.curvature is not None
        self.whole_curvature = None
        if query.curvature and self._schedule.is_cheap_and_whole(query.curvature):
            self.whole_curvature = sums.curvature
        if self.rounds == 1:
            self._note_the_columns()
        best, self._least = descent.best, least_curvature(descent)
        self.tol = max(attainable(self._tol, best), 8 * decrement_noise(descent, self._least))
        if self._tangent:
            gap = tangent_gap(objective, point, sums.parts.get("coupling"))
            # A user's values may be noisy, so each of their points stands on its own gradient.
            bound = point.value - point.rounding - gap
            self.lower = max(self.lower, bound) if objective.traits.is_trusted else best.value - gap
        self._claim = -math.inf
        if descent.exact and objective.traits.is_trusted:
            gap = newton_gap(descent, sums.gradient, self._least)
            self._claim = point.value - point.rounding - gap
            if objective.traits.quadratic or not descent.step.any():  # no row can move too far
                self.lower = max(self.lower, self._claim)

    def _note_the_columns(self) -> None:
        """At the start all rows have curvature, so it shows the columns' scales and dependence."""
        objective, standin = self.objective, self.descent.model.standin
        if may_separate(objective):
            self._scales = np.sqrt(standin.diagonal)
        self._may_be_dependent = standin.singular or not standin.blocks

    def _judge(self) -> None:
        descent, traits = self.descent, self.objective.traits
        settled = descent.promise <= self.tol
        since = self._settled_at = (self._settled_at or self.rounds) if settled else None
        if traits.is_trusted:
            unknown = descent.model.standin.floored or (descent.exact and descent.drifts)
        else:
            unknown = descent.extends
            self._mind_the_shape()
        self.estimate = math.inf if unknown else _CAUTION * descent.promise
        if self.is_noisy:
            self.estimate = max(self.estimate, descent.shape.gap_in_noise(descent.best))
        # A Newton step doubles the correct digits, and least squares gets the last for one round.
        unrefined = bool(traits.quadratic and descent.exact and descent.step.any())
        unrefined &= since is None or since == self.rounds
        if not traits.is_trusted and descent.shape.is_out_of_range(descent.best):
            self.verdict = "unbounded"
        elif self.gap <= self.tol and not unrefined:
            self.verdict = "proven"
            self._note_what_the_proof_hides()
        elif not traits.is_trusted and settled and not self.is_noisy and self._is_level():
            self.verdict, self.estimate = "estimated", min(self.estimate, self.tol)
        elif settled and since is not None:
            self.verdict = self._without_proof(since)
        if self.verdict is None and self._is_stuck():
            self.verdict = "estimated" if self.estimate <= self.tol else "stuck"

    def _is_level(self) -> bool:
        """A slope that is only rounding must not be followed across a plateau."""
        descent = self.descent
        return descent.promise <= descent.shape.rounding_along(descent.best, descent.step)

    def _mind_the_shape(self) -> None:
        descent = self.descent
        if not descent.shape.convex:  # a tangent bounds nothing then
            self._tangent, self.lower = False, -math.inf
        if descent.promise > self.tol:
            self.settled_x = None
        elif self.settled_x is None and _CAUTION * descent.promise <= self.tol:
            self.settled_x = descent.best.x

    def _note_what_the_proof_hides(self) -> None:
        best = self.descent.best
        self.finding = perfect_separation(self.objective, best, self._scales)
        if self.finding is None and self.tol > self._tol and self._least < _NEARLY_DEPENDENT:
            self._note_weakest("nearly-dependent")

    def _without_proof(self, since: int) -> Verdict | None:
        """The model promises no more. Ask for what a proof lacks, or else settle for less."""
        descent, schedule, waited = self.descent, self._schedule, self.rounds - since
        request = descent.model.standin.request
        if self.finding and self.finding.kind == "separated":
            return "estimated"
        if (
            descent.exact
            and request
            and request.columns is None
            and self.objective.traits.is_trusted
        ):
            if not descent.model.standin.singular or self._claim >= descent.best.value - self.tol:
                return None
            if request.form != "factor":
                schedule.demand_factor()
            elif waited >= 2 and not (self._doubted or descent.drifts):
                if self._may_be_dependent:
                    self._note_weakest("dependent")
                return "estimated"
            return None
        if self._tangent and waited < max(2.0, schedule.rounds(CurvatureRequest())):
            return None
        if schedule.demand_exact() or self._tangent:
            return None
        # A flat direction can hide behind steep ones, until those are as good as solved.
        deep = descent.promise <= _DEEP * self.tol and (waited >= 3 or descent.promise == 0)
        slow = waited >= max(_PATIENCE, since) and self.rounds - self._progress[0] > _PATIENCE / 3
        return "estimated" if (deep or slow) and self.estimate <= self.tol else None

    def _is_stuck(self) -> bool:
        """Whether neither the objective nor the decrement has fallen for many rounds."""
        descent, (at, value, decrement) = self.descent, self._progress
        best = descent.best
        if best.value < value - 4 * best.rounding or descent.promise < decrement / 2:
            self._progress = self.rounds, best.value, descent.promise
        elif self.rounds - at == _PATIENCE:
            self._schedule.demand_exact()
            descent.forget()
        return self.rounds - self._progress[0] >= 2 * _PATIENCE

    def _next_query(self) -> Query:
        descent, schedule, objective = self.descent, self._schedule, self.objective
        self._mind_conditioning()
        near = descent.decrement <= _NEAR * self.tol
        decisive = self._claim >= descent.best.value - self.tol
        useful = self._claim > self.lower and (near or not self._tangent)
        suspect = descent.exact and descent.decrement <= self.tol and objective.traits.is_trusted
        move = Move(descent.best.x, descent.step) if useful or suspect else None
        if objective.traits.quadratic:
            move = None
        ray = None
        if (
            may_separate(objective)
            and descent.decrement <= self.tol
            and (self._doubted or not move)
        ):
            ray = separating_ray(objective, descent.step, self._scales, coarse=self.rounds % 2 == 0)
        request = None if decisive and not self._doubted else schedule.next(descent, self.tol)
        slight = request is not None and request.exact  # beside a whole Hessian
        coupling = near or slight or self.rounds % _COUPLING_ROUNDS == 0
        if move:
            self._doubted = False
        coupling &= self._tangent and objective.intercept
        return Query(descent.trial(), request, coupling, move, ray, is_trial=True)

    def _mind_conditioning(self) -> None:
        """A singular Gram matrix may hide a direction that its square root would show."""
        descent, schedule = self.descent, self._schedule
        request = descent.model.standin.request
        if descent.model.standin.singular and request and request.columns is None:
            self._singular_rounds += 1
            cheap = schedule.rounds(CurvatureRequest("factor")) <= _CHEAP_FACTOR_ROUNDS
            slow = self._singular_rounds > _SINGULAR_ROUNDS
            if request.damping or not ((cheap and not self.objective.penalty) or slow):
                return
            if descent.exact:
                schedule.demand_factor()
            else:
                schedule.demand_exact()

    def _note_weakest(self, kind: FindingKind) -> None:
        involved = np.zeros(self.objective.dimension)
        for places, block in self.descent.model.standin.blocks:
            involved[places] = block.weakest()
        self.finding = Finding.of(kind, self.objective, involved)
