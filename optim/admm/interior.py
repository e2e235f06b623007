"""Solving a conic program with Clarabel, in units that suit it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import clarabel
import numpy as np
from scipy import sparse

from anylag.common.arrays import Vector
from anylag.optim.admm.program import Cone, Program, largest

Status = Literal["solved", "rough", "infeasible", "unbounded", "failed"]
_STATUS: dict[str, Status] = {
    "Solved": "solved",
    "AlmostSolved": "rough",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
}


_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Answer:
    status: Status
    x: Vector
    slack: Vector
    dual: Vector
    lower_bound: float
    length: float
    """The unit of x in the solve."""
    worth: float
    """The unit of the cost in the solve."""

    @property
    def is_usable(self) -> bool:
        return self.status in ("solved", "rough")


def minimise(program: Program, centre: Vector) -> Answer:
    return best_of(list(attempts(program, centre)))


def is_unbounded(program: Program, feasible: Vector) -> bool:
    if program.cones:
        # A cost such as −log x falls along no ray. Clarabel gives up far out, and calls it solved.
        answer = minimise(program, feasible)
        has_run_off = largest(answer.x) > 1e10 * max(1, largest(feasible))
        return answer.status == "unbounded" or (answer.is_usable and has_run_off)
    if not program.slope.any():
        return False
    # Look only for a ray without curvature, so that steep parts of the cost cannot hide it.
    diagonal = program.hessian.diagonal()
    curved = np.flatnonzero(diagonal)
    rows = sparse.diags_array(1 / diagonal[curved]) @ program.hessian[curved]
    rays = replace(program.with_linear_cost(program.slope), bound=np.zeros_like(program.bound))
    rays = rays.with_inequalities(sparse.vstack([rows, -rows]), np.zeros(2 * len(curved)))
    return _solve(rays, np.zeros_like(feasible), 1.0).status == "unbounded"


def best_of(answers: list[Answer]) -> Answer:
    """The last accurate answer, or else a rough one, or else the most frequent verdict."""
    statuses = [answer.status for answer in answers]
    return max(
        reversed(answers),
        key=lambda answer: (
            answer.status == "solved",
            answer.is_usable,
            answer.status != "failed",
            statuses.count(answer.status),
        ),
    )


def attempts(program: Program, centre: Vector) -> Iterator[Answer]:
    """Answers in one unit of length after another, until one is accurate and suits its unit."""
    bounds = np.sort(abs(program.bound[program.bound != 0]))
    curvature = largest(program.hessian.data)
    step = largest(program.slope + program.hessian @ centre) / curvature if curvature else 0.0
    typical = float(bounds[len(bounds) // 2]) if len(bounds) else step or 1.0
    near = max(largest(centre), min(typical, step or typical))
    for length in dict.fromkeys([near, step or typical, typical, near * 1e4, near * 1e-4, 1.0]):
        yield (answer := _solve(program, centre, length))
        is_solved = answer.status == "solved"
        for _ in range(4):
            if not (answer.is_usable and largest(answer.x) < 1e100):
                break
            size = max(largest(answer.x), 1e-6 * answer.length, 1e-9 * min(typical, near))
            if answer.status == "solved" and 1e-2 < size / answer.length < 1e2:
                return
            yield (answer := _solve(program, answer.x, size))
            is_solved |= answer.status == "solved"
        if is_solved:
            return


def _solve(program: Program, centre: Vector, length: float) -> Answer:
    """Solve for (x − centre)/length."""
    slope = (program.slope + program.hessian @ centre) * length
    hessian = program.upper_hessian.copy()
    hessian.data *= length**2
    worth = max(largest(slope), 1e-4 * largest(hessian.data)) or 1.0
    hessian.data /= worth
    # Clarabel's tolerance is relative to the largest bound, so far-off constraints are shrunk.
    bound = (program.bound - program.matrix @ centre) / length
    shrink = 1 / np.maximum(1, program.peaks(bound))
    shrink[: program.equalities] = 1
    matrix = program.matrix.tocsc()
    matrix.data *= shrink[matrix.indices]

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-7
    cones = [
        clarabel.ZeroConeT(program.equalities),
        clarabel.NonnegativeConeT(program.inequalities),
    ]
    cones += [_clarabel_cone(cone) for cone in program.cones]
    solver = clarabel.DefaultSolver(hessian, slope / worth, matrix, bound * shrink, cones, settings)
    try:
        found = solver.solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, which cannot be imported
            raise
        return Answer("failed", centre, bound, bound, -math.inf, length, worth)
    status = _STATUS.get(str(found.status), "failed") if np.isfinite(found.x).all() else "failed"
    lowest = min(found.obj_val, found.obj_val_dual)
    margin = (1 + abs(lowest)) * (1e-9 if status == "solved" else 1e-6)
    return Answer(
        status,
        centre + length * np.array(found.x),
        length * np.array(found.s) / shrink,
        worth / length * np.array(found.z) * shrink,
        program.cost(centre) + worth * (lowest - margin),
        length,
        worth,
    )


def _clarabel_cone(cone: Cone) -> Any:
    match cone.kind:
        case "second-order":
            return clarabel.SecondOrderConeT(cone.size)
        case "semidefinite":
            return clarabel.PSDTriangleConeT(math.isqrt(2 * cone.size))
        case "exponential":
            return clarabel.ExponentialConeT()
    if cone.size == 3:
        return clarabel.PowerConeT(cone.powers[0])
    return clarabel.GenPowerConeT(cone.powers, 1)
