"""For users' own costs, newton's rounds look ahead of a rule, whose steps are too short to tell.

They ask for values and gradients only, and change no iterate unless they find a saddle.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from anylag.common.arrays import Vector
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.method import Evaluated
from anylag.coordinator.rules.stopping import Look
from anylag.optim.newton.probe import Probe
from anylag.optim.newton.schedule import Workload
from anylag.optim.newton.solver import Newton
from anylag.optim.objective import Objective, Point
from anylag.optim.shape import Shape
from anylag.optim.sums import Query, Sums

E = TypeVar("E", bound=Evaluated)


class Scout:
    """At each look: `note` the point, `explore` if that is `due`, and `amend` the look."""

    def __init__(
        self, objective: Objective, workload: Workload, tol: float, *, convex: bool
    ) -> None:
        self._objective, self._tol = objective, tol
        self._workload = dataclasses.replace(workload, has_hessian=False)
        self._last: Point | None = None
        self._shape: Shape | None = None
        self._convex, self._crawls, self._is_noisy = convex, False, False
        self._solver: Newton | None = None
        self._way_out: Point | None = None
        self._left_for = math.inf
        """The objective at the last way out that was taken."""

    @property
    def runs_off_to(self) -> Vector | None:
        """The farthest point, if the cost falls without bound."""
        solver = self._solver
        return solver.descent.best.x if solver and solver.verdict == "unbounded" else None

    def note(self, point: Point) -> None:
        last, self._last = self._last, point
        self._is_noisy |= point.noise > 0
        if last is None or self._shape is None:
            self._shape = Shape(self._objective, point)
            return
        self._shape.compare(last, point)
        self._shape.follow(last, point)
        self._convex &= self._shape.convex
        before, now = (np.linalg.norm(self._objective.subgradient(p)) for p in (last, point))
        self._crawls = bool(now > before / 2 and point.value < last.value)

    def due(self, look: Look, *, last: bool) -> bool:
        """Before any ending, and once if the slope does not ease or time is up."""
        if self._is_noisy:  # newton's steps would follow the noise
            return False
        if look.settled or (look.converged and not (self._convex and self._is_above(look))):
            return True
        return self._solver is None and not look.proven and (self._crawls or last)

    def explore(self, ask: Callable[[Query], Dialogue[Sums]], *, ends: bool) -> Dialogue[None]:
        """From the last point, at which the rule `ends` or is only passing."""
        assert self._last is not None
        solver = Newton(self._objective, self._workload, self._tol, self._last.x)
        probe = Probe(solver)
        rounds = probe.solve()
        queries = next(rounds)
        while True:
            answers = []
            for query in queries:
                answers.append((yield from ask(query)))
            try:
                queries = rounds.send(answers)
            except StopIteration:
                break
        self._solver, best = solver, solver.descent.best
        self._is_noisy |= solver.is_noisy
        self._convex &= solver.descent.shape.convex
        # A rule that falls back to the same saddle is not sent off again.
        if ends and probe.left_saddle and best.value < self._left_for - solver.tol:
            self._way_out, self._left_for = best, best.value

    def amend(self, look: Look) -> Look:
        if (solver := self._solver) and self._is_above(look):
            gap = max(look.gap or 0.0, look.objective - solver.descent.best.value)
            shortfall = max(look.shortfall, gap / look.tol) if look.converged else look.shortfall
            look = dataclasses.replace(look, gap=gap, converged=False, shortfall=shortfall)
        if self._way_out or self.runs_off_to is not None:
            look = dataclasses.replace(look, converged=False, settled=False)
        return self.disclaim(look)

    def disclaim(self, evaluated: E) -> E:
        """What is found out about the cost holds for earlier points too."""
        if self._solver:
            evaluated = dataclasses.replace(evaluated, findings=self._solver.findings)
        if self._is_noisy:
            evaluated = evaluated.noisy()
        if self.runs_off_to is not None:
            evaluated = dataclasses.replace(evaluated, gap=None, proven=False)
        return evaluated if self._convex else evaluated.not_convex()

    def take_way_out(self) -> Vector | None:
        """A point below the saddle at which the rule had come to rest."""
        way_out, self._way_out = self._way_out, None
        return way_out.x if way_out else None

    def _is_above(self, look: Look) -> bool:
        """Whether a point that is lower by over the tolerance is known. A proof outranks values."""
        if self._solver is None or (look.proven and self._convex):
            return False
        best, point = self._solver.descent.best, self._last
        assert point is not None
        # The slope bounds a convex cost's fall, where noise in the values overstates it.
        promised = -self._solver.descent.slope(point, point.x, best.x)
        fall = point.value - best.value
        return (min(fall, promised) if self._convex else fall) > look.tol
