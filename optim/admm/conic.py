"""The local solver for a compiled subproblem. It needs Clarabel, but not CVXPY."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from anylag.common.arrays import Indices, Vector
from anylag.common.errors import InputError, RunError
from anylag.optim.admm.active_set import ActiveSet
from anylag.optim.admm.faces import Stuck
from anylag.optim.admm.interior import attempts, minimise
from anylag.optim.admm.local import Coupling, LocalSolver, Solution
from anylag.optim.admm.program import Affine, Program


@dataclass
class Limits:
    """How to get the limits' expressions from a solution."""

    affine_entries: Indices
    affine: Affine
    curved_entries: Indices
    epigraph: Program | None = None
    """Its first variables are the others' values, once `inputs` are pinned to `sources`."""
    inputs: Any = None
    sources: Any = None


class ConicSolver(LocalSolver):
    """The program's first variables are the terms."""

    def __init__(
        self,
        program: Program,
        couplings: tuple[Coupling, ...],
        limits: Limits,
        readout: Affine,
        layout: dict[str, Indices],
        owner: str,
    ) -> None:
        self.couplings = couplings
        self.work = 5e3 * (program.matrix.nnz + program.hessian.nnz)
        self._program, self._limits, self._readout, self._layout = program, limits, readout, layout
        self._terms = sum(coupling.size for coupling in couplings)
        self._warm: ActiveSet | None = None
        self._x = self._feasible_point(owner)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_warm": None}  # factors do not pickle

    def solve(self, targets: Vector, weights: Vector) -> Solution:
        try:
            if self._warm is None:
                raise Stuck
            x = self._warm.solve(targets, weights)
        except Stuck:
            x = self._solve_afresh(targets, weights)
        self._x = x
        return Solution(x[: self._terms], self._program.cost(x), x)

    def lagrangian(self, prices: Vector) -> float:
        slope = self._program.slope.copy()
        slope[: self._terms] -= prices
        answer = minimise(replace(self._program, slope=slope), self._x)
        return answer.lower_bound if answer.status == "solved" else -math.inf

    def support(self, direction: Vector, radius: Vector) -> float:
        slope = np.zeros_like(self._x)
        slope[: self._terms] = -direction
        bounded = np.flatnonzero(np.isfinite(radius))
        rows = sparse.eye_array(len(slope), format="csr")[bounded]
        program = self._with_linear_cost(slope).with_inequalities(
            sparse.vstack([rows, -rows]), np.tile(radius[bounded], 2)
        )
        answer = minimise(program, self._x)
        box = super().support(direction, np.where(direction == 0, 0, radius))
        return min(box, -answer.lower_bound) if answer.status == "solved" else box

    def expressions(self, solution: Solution) -> Vector:
        limits, x, values = self._limits, solution.variables, solution.terms.copy()
        if len(limits.affine_entries):
            values[limits.affine_entries] = limits.affine(x)
        if limits.epigraph is not None:
            program, free = limits.epigraph.pinned(limits.inputs, limits.sources(x))
            allowances, start = values[limits.curved_entries], np.zeros(len(free))
            start[: len(allowances)] = allowances
            answer = minimise(program, start)
            if answer.status in ("solved", "rough"):  # or else the allowance is a safe answer
                values[limits.curved_entries] = np.minimum(allowances, answer.x[: len(allowances)])
        return values

    def unpack(self, solution: Solution) -> dict[str, Vector]:
        values = self._readout(solution.variables)
        return {name: np.asarray(values[entries]) for name, entries in self._layout.items()}

    def _with_linear_cost(self, slope: Vector) -> Program:
        flat = sparse.csr_array(self._program.hessian.shape)
        return replace(self._program, hessian=flat, slope=slope, constant=0.0)

    def _feasible_point(self, owner: str) -> Vector:
        origin = np.zeros_like(self._program.slope)
        answer = minimise(self._with_linear_cost(origin), origin)
        if answer.status == "infeasible":
            raise InputError(
                f"The subproblem of {owner} is infeasible by itself: no values meet all of its "
                "constraints and bounds. Relax one of them."
            )
        x = answer.x if answer.status in ("solved", "rough") else origin
        program, free = self._program.pinned(np.arange(self._terms), x[: self._terms])
        if len(free) and minimise(program, x[free]).status == "unbounded":
            raise InputError(
                f"The subproblem of {owner} is unbounded by itself: its cost falls without end, "
                "even with its coupled terms held in place. Bound its variables."
            )
        return x

    def _solve_afresh(self, targets: Vector, weights: Vector) -> Vector:
        self._warm = None
        if not (np.isfinite(targets).all() and np.isfinite(weights).all()):
            raise RunError("its subproblem was given targets or weights that are not finite")
        best = None
        for answer in attempts(self._program.penalised(targets, weights), self._x):
            if answer.status not in ("solved", "rough"):
                continue
            if not self._program.cones:
                with suppress(Stuck):
                    warm = ActiveSet(self._program, answer, weights)
                    x = warm.solve(targets, weights)
                    self._warm = warm
                    return x
            best = answer
            if answer.status == "solved":
                break
        if best is None:
            raise RunError("its subproblem could not be solved accurately; rescale its data")
        return best.x
