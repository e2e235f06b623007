"""Solving a conic program with Clarabel, in units that suit it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Answer:
    status: Status
    x: Vector
    slack: Vector
    dual: Vector
    lower_bound: float
    balance: float
    """A typical slack ÷ a typical dual value."""


def minimise(program: Program, centre: Vector) -> Answer:
    """The first accurate answer, or else a rough one, or else the most frequent verdict."""
    tried = []
    for answer in attempts(program, centre):
        if answer.status == "solved":
            return answer
        tried.append(answer)
    statuses = [answer.status for answer in tried]
    return max(tried, key=lambda a: (a.status == "rough", statuses.count(a.status)))


def attempts(program: Program, centre: Vector) -> Iterator[Answer]:
    """Answers under one choice of units after another. The optimum may be near `centre`."""
    bounds = np.sort(abs(program.bound[program.bound != 0]))
    curvature = largest(program.hessian.data)
    step = largest(program.slope + program.hessian @ centre) / curvature if curvature else 0.0
    typical = float(bounds[len(bounds) // 2]) if len(bounds) else step or 1.0
    near = max(largest(centre), min(typical, step or typical))
    for length in dict.fromkeys([near, step or typical, typical, near * 1e4, near * 1e-4, 1.0]):
        answer = _solve(program, centre, length)
        if answer.status in ("solved", "rough"):
            size = largest(answer.x)
            if answer.status == "rough" or not 1e-2 < size / length < 1e2:
                better = _solve(program, answer.x, max(size, 1e-8 * length))
                answer = better if better.status == "solved" else answer
        yield answer


def _solve(program: Program, centre: Vector, length: float) -> Answer:
    """Solve for (x − centre)/length."""
    slope = (program.slope + program.hessian @ centre) * length
    hessian = sparse.triu(program.hessian, format="csc") * length**2
    unit = largest(slope) or largest(hessian.data) or 1.0
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-6
    cones = [
        clarabel.ZeroConeT(program.equalities),
        clarabel.NonnegativeConeT(program.inequalities),
    ]
    found = clarabel.DefaultSolver(
        hessian / unit,
        slope / unit,
        program.matrix.tocsc(),
        (program.bound - program.matrix @ centre) / length,
        cones + [_clarabel_cone(cone) for cone in program.cones],
        settings,
    ).solve()
    return Answer(
        _STATUS.get(str(found.status), "failed"),
        centre + length * np.array(found.x),
        length * np.array(found.s),
        unit / length * np.array(found.z),
        program.cost(centre) + unit * (min(found.obj_val, found.obj_val_dual) - 1e-9),
        length**2 / unit,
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
