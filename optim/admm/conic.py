"""The local solver for a compiled subproblem. It needs Clarabel, but not CVXPY."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from anylag.common.arrays import Indices, Vector
from anylag.common.errors import InputError, RunError
from anylag.optim.admm.active_set import ActiveSet
from anylag.optim.admm.faces import Stuck
from anylag.optim.admm.interior import Answer, attempts, best_of, is_unbounded, minimise
from anylag.optim.admm.local import Coupling, LocalSolver, Solution
from anylag.optim.admm.program import Affine, Program, largest
from anylag.optim.admm.rotated import RotatedCones
from anylag.optim.admm.semismooth import Semismooth

_Warm = ActiveSet | Semismooth
_MOST_REBALANCINGS = 6
_UNSOLVED = "its subproblem could not be solved accurately; rescale its data"


class Epigraph:
    """Evaluates a convex expression as the least level that its conic form allows."""

    def __init__(self, program: Program, inputs: Affine, units: Vector, arguments: Affine) -> None:
        """The levels ÷ `units` come first in `program`.

        `inputs` gives the user's variables from its x, and `arguments` from the subproblem's.
        """
        slope = (np.arange(len(program.slope)) < len(units)).astype(float)
        self._cones, self._units = RotatedCones(replace(program, slope=slope)), units
        # Each entry of a user's variable is a multiple of one column, or is always 0.
        entries = inputs.matrix.tocoo()
        self._columns, first = np.unique(entries.col, return_index=True)
        self._arguments, self._multiples = arguments.rows(entries.row[first]), entries.data[first]

    def __call__(self, x: Vector) -> Vector:
        point = np.zeros_like(self._cones.program.slope)
        point[self._columns] = self._arguments(x) / self._multiples
        for _ in range(_MOST_REBALANCINGS):
            start = point / self._cones.units
            program, free = self._cones.program.pinned(self._columns, start[self._columns])
            answer = minimise(program, start[free])
            if not answer.is_usable:
                break
            point[free] = answer.x * self._cones.units[free]
            if not self._cones.rebalance(point):
                return point[: len(self._units)] * self._units
        return np.full(len(self._units), np.inf)


class ConicSolver(LocalSolver):
    """Each solve starts from the last if it can. Otherwise Clarabel finds a new start.

    The program's first variables are the terms ÷ `units`.
    """

    def __init__(
        self,
        program: Program,
        units: Vector,
        couplings: tuple[Coupling, ...],
        limits: list[tuple[Indices, Affine | Epigraph]],
        readout: Affine,
        layout: dict[str, Indices],
        owner: str,
    ) -> None:
        self.couplings = couplings
        # Any solve may need Clarabel, so this is the work of a cold one.
        blocks = sum(cone.size**2 for cone in program.cones)
        self.work = 1.5e4 * (program.matrix.nnz + program.hessian.nnz) + 1e3 * blocks
        self._program, self._limits, self._readout, self._layout = program, limits, readout, layout
        self._terms, self._units, self._first_units = len(units), units, units
        self._weights, self._given_weights = np.zeros(0), b""
        self._warm: _Warm | None = None
        self._cones = RotatedCones(program) if program.cones else None
        self._x = self._feasible_point(owner)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_warm": None}  # factors do not pickle

    def solve(self, targets: Vector, weights: Vector) -> Solution:
        if self._cones is None:
            return self._solve(targets, weights)
        solution = None
        for _ in range(_MOST_REBALANCINGS):
            try:
                solution = self._solve(targets, weights)
            except RunError:
                if not self._rebalance(self._cones):
                    raise
                continue
            solution.variables = solution.variables * self._cones.units
            if not self._rebalance(self._cones):
                break
        if solution is None:
            raise RunError(_UNSOLVED)
        return solution

    def lagrangian(self, prices: Vector) -> float:
        slope = self._program.slope.copy()
        slope[: self._terms] -= prices * self._units
        answer = minimise(replace(self._program, slope=slope), self._x)
        return answer.lower_bound if answer.status == "solved" else -math.inf

    def support(self, direction: Vector, radius: Vector) -> float:
        slope = np.zeros_like(self._x)
        slope[: self._terms] = -direction * self._units
        program = self._program.with_linear_cost(slope)
        box = super().support(direction, np.where(direction == 0, 0, radius))
        # A wide box blurs the solve, so it is added only where the constraints leave room.
        if (answer := minimise(program, self._x)).status == "solved":
            return min(box, -answer.lower_bound)
        bounded = np.flatnonzero(np.isfinite(radius))
        rows = sparse.eye_array(len(slope), format="csr")[bounded]
        program = program.with_inequalities(
            sparse.vstack([rows, -rows]), np.tile((radius / self._units)[bounded], 2)
        )
        answer = minimise(program, self._x)
        return min(box, -answer.lower_bound) if answer.status == "solved" else box

    def expressions(self, solution: Solution) -> Vector:
        values = solution.terms.copy()
        for places, evaluate in self._limits:
            # The allowance is at least the expression, and stands in if a solve fails.
            values[places] = np.minimum(values[places], evaluate(solution.variables))
        return values

    def unpack(self, solution: Solution) -> dict[str, Vector]:
        values = self._readout(solution.variables)
        return {name: np.asarray(values[entries]) for name, entries in self._layout.items()}

    def _solve(self, targets: Vector, weights: Vector) -> Solution:
        if weights.tobytes() != self._given_weights:
            self._weights, self._given_weights = weights * self._units**2, weights.tobytes()
        targets = targets / self._units
        try:
            x = self._warm.solve(targets, self._weights) if self._warm else None
        except Stuck:
            x = None
        self._x = x = self._solve_afresh(targets, self._weights) if x is None else x
        return Solution(x[: self._terms] * self._units, self._program.cost(x), x)

    def _rebalance(self, cones: RotatedCones) -> bool:
        x = self._x * cones.units
        if not cones.rebalance(x):
            return False
        self._program, self._x, self._warm = cones.program, x / cones.units, None
        self._units, self._given_weights = self._first_units * cones.units[: self._terms], b""
        return True

    def _feasible_point(self, owner: str) -> Vector:
        origin = np.zeros_like(self._program.slope)
        answer = minimise(self._program.with_linear_cost(origin), origin)
        if answer.status == "infeasible":
            raise InputError(
                f"The subproblem of {owner} is infeasible by itself: no values meet all of its "
                "constraints and bounds. Relax one of them."
            )
        x = answer.x if answer.is_usable else origin
        program, free = self._program.pinned(np.arange(self._terms), x[: self._terms])
        if len(free) and is_unbounded(program, x[free]):
            raise InputError(
                f"The subproblem of {owner} is unbounded by itself: its cost falls without end, "
                "even with its coupled terms held in place. Bound its variables."
            )
        return x

    def _solve_afresh(self, targets: Vector, weights: Vector) -> Vector:
        self._warm = None
        if not (np.isfinite(targets).all() and np.isfinite(weights).all()):
            raise RunError("its subproblem was given targets or weights that are not finite")
        program, tried = self._program.penalised(targets, weights), []
        for answer in attempts(program, self._x):
            tried.append(answer)
            with suppress(Stuck):
                self._warm, x = self._polished(answer, targets, weights)
                return x
        answer = best_of(tried)
        x = answer.x if answer.is_usable else self._x
        slope = largest(self._program.slope + self._program.hessian @ x)
        pull = largest(weights * np.maximum(abs(targets - x[: self._terms]), 1))
        if 0 < 100 * slope < pull:  # the penalty hides the cost from Clarabel
            with suppress(Stuck):
                self._warm, x = self._by_rising_weights(x, targets, weights, slope / pull)
                return x
        if not answer.is_usable:
            if answer.status == "failed" and np.isfinite(answer.x).all():
                self._x = answer.x  # it still shows how large the variables are
            raise RunError(_UNSOLVED)
        return self._with_least_cost(x, slope) if 0 < 1e5 * slope < pull else x

    def _polished(self, answer: Answer, targets: Vector, weights: Vector) -> tuple[_Warm, Vector]:
        if not answer.is_usable:
            raise Stuck
        warm: _Warm
        if not self._program.cones:
            with suppress(Stuck):
                warm = ActiveSet(self._program, answer, weights)
                return warm, warm.solve(targets, weights)
        warm = Semismooth(self._program, answer, weights)
        return warm, warm.solve(targets, weights)

    def _with_least_cost(self, x: Vector, slope: float) -> Vector:
        """The same terms, and the other variables from a solve that stays close to them."""
        terms = x[: self._terms]
        nearby = minimise(self._program.penalised(terms, np.full(len(terms), 1e6 * slope)), x)
        return np.append(terms, nearby.x[self._terms :]) if nearby.is_usable else x

    def _by_rising_weights(
        self, x: Vector, targets: Vector, weights: Vector, share: float
    ) -> tuple[_Warm, Vector]:
        """Solve with a share of the weights, and follow the answer as that rises to 1."""
        rise = 4.0
        answer = minimise(self._program.penalised(targets, share * weights), x)
        warm, x = self._polished(answer, targets, share * weights)
        for _ in range(60):
            try:
                x = warm.solve(targets, min(1, share * rise) * weights)
            except Stuck:
                if (rise := math.sqrt(rise)) < 1.2:
                    break
                continue
            if (share := share * rise) >= 1:
                return warm, x
            rise = min(2 * rise, 30)
        raise Stuck
