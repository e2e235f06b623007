"""Completes a Cox model's sums: at each agent for a baseline of its own, or else at the root."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from anylag.common.arrays import Indices, Vector
from anylag.optim.hessian import root_sums
from anylag.optim.sums import HUGE_LOSS, CurvatureRequest, Query, Sums, pack_upper, undefined_sums
from anylag.optim.survival.hazard import Hazard
from anylag.optim.survival.risk_sums import RiskSums

_FLAT = 1e-13  # of a column's second moment, which its information is a difference of


@dataclass(frozen=True, eq=False)
class Baseline:
    """The event times of one baseline hazard, in order within each stratum."""

    strata: Indices
    times: Vector
    ties: str
    width: int
    all_weight: float

    def place(self, strata: Indices, times: Vector) -> Indices:
        """For each row, the last event time at which it is at risk, or −1."""
        distinct, ranks = np.unique(np.concatenate([self.times, times]), return_inverse=True)
        keys = np.concatenate([self.strata, strata]) * len(distinct) + ranks
        last = np.searchsorted(keys[: len(self.times)], keys[len(self.times) :], "right") - 1
        return np.where((last >= 0) & (self.strata[last] == strata), last, -1)

    def hazard(self, risk: RiskSums) -> Hazard:
        return Hazard(risk, self.strata, self.ties, self.width)

    @np.errstate(all="ignore")
    def complete(
        self,
        query: Query,
        sums: Sums,
        second_moments: Callable[[Hazard], Vector] = Hazard.second_moments,
    ) -> Sums:
        """`sums` has only the events' own margins so far. Its `risk` is kept."""
        if sums.risk is None:
            return sums
        hazard, weight = self.hazard(sums.risk), self.all_weight
        parts: dict[str, Any] = {"gradient": sums.gradient + hazard.gradient / weight}
        moments = second_moments(hazard) if query.curvature else np.zeros(0)
        if not math.isfinite(hazard.total + parts["gradient"].sum() + moments.sum()):
            return undefined_sums(self.width)
        if query.curvature:
            hessian = moments - hazard.squared_means()
            flat = hessian.diagonal() <= _FLAT * moments.diagonal()
            hessian[flat] = hessian[:, flat] = 0.0
            parts |= _curvature(hessian, query.curvature, weight)
        if query.ray is not None:
            parts["against"], parts["favoured"] = hazard.sides()
        if query.statistics:
            parts["statistics"] = np.array([0.0, hazard.constant])
        if sums.whole_risk and sums.held_out is not None:
            # What the fold adds to the others' loss (Verweij and van Houwelingen, 1993).
            added = (self.hazard(sums.whole_risk).total - hazard.total) / weight
            parts["held_out"] = np.fmin(sums.held_out + np.array([added, 0.0]), HUGE_LOSS)
        value = max(sums.value + hazard.total / weight, 0.0)
        rounding = sums.rounding + hazard.rounding / weight
        return dataclasses.replace(sums, value=value, rounding=rounding, **parts)


def _curvature(hessian: Vector, request: CurvatureRequest, weight: float) -> dict[str, Any]:
    parts = {} if request.columns is None else {"diagonal": hessian.diagonal() / weight}
    if request.form == "factor":
        return parts | root_sums(_square_root(hessian), request, weight)
    columns = request.positions(len(hessian))
    packed = pack_upper(hessian[np.ix_(columns, columns)]) / weight if len(columns) else np.zeros(0)
    return parts | (
        {"rough_triangles": packed.astype(np.float32)} if request.single else {"triangles": packed}
    )


def _square_root(matrix: Vector) -> Vector:
    """Rows whose outer products sum to it, without the directions that are only rounding."""
    scale = np.sqrt(matrix.diagonal())
    divisor = np.where(scale > 0, scale, 1.0)
    root, order, rank, _ = lapack.dpstrf(matrix / divisor / divisor[:, None], tol=_FLAT)
    rows = np.zeros_like(matrix)
    rows[:rank, order - 1] = np.triu(root)[:rank]
    return np.asarray(rows * scale)
