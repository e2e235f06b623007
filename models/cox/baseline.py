"""Completes a Cox model's sums: at each agent for a baseline of its own, or else at the root."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from anylag.common.arrays import Indices, Vector
from anylag.common.terms import Sizes
from anylag.models.cox.hazard import Hazard
from anylag.models.cox.risk_sums import RISK, WHOLE_RISK, RiskSums, moment_count, risk_sizes
from anylag.models.frame import Frame
from anylag.optim.blocks import CurvatureRequest, CurvatureSums, pack_upper, root_sums
from anylag.optim.sums import HUGE_LOSS, Query, Sums, undefined_sums

_FLAT = 1e-13  # of a column's second moment, which its information is a difference of


@dataclass(frozen=True, eq=False)
class Baseline:
    """The event times of one baseline hazard, in order within each stratum."""

    strata: Indices
    times: Vector
    ties: str
    width: int
    all_weight: float

    @classmethod
    def of(cls, frame: Frame, by_stratum: Mapping[str, Vector], ties: str) -> "Baseline":
        strata = np.repeat(np.arange(len(by_stratum)), list(map(len, by_stratum.values())))
        times = np.concatenate(list(by_stratum.values()))
        return cls(strata, times, ties, frame.space.width + frame.intercept, frame.totals.weight)

    @property
    def most_entries(self) -> int:
        return len(self.times) * (2 * moment_count(self.width, 2) + 11)

    def answer_sizes(self, query: Query) -> Sizes:
        if query.known:
            return query.answer_sizes(1)
        times, moments = len(self.times), moment_count(self.width, 2 if query.curvature else 1)
        sizes = replace(query, curvature=None, ray=None).answer_sizes(1)
        sizes |= risk_sizes(RISK, times, moments, query.ray is not None)
        return sizes if query.fold is None else sizes | risk_sizes(WHOLE_RISK, times, 1, False)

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
        """`sums` has only the events' own margins so far. Its risk sums are kept."""
        if (risk := RiskSums.among(sums.parts, RISK)) is None:
            return sums
        hazard, weight, parts = self.hazard(risk), self.all_weight, dict(sums.parts)
        gradient, curvature = sums.gradient + hazard.gradient / weight, CurvatureSums()
        moments = second_moments(hazard) if query.curvature else np.zeros(0)
        if not math.isfinite(hazard.total + gradient.sum() + moments.sum()):
            return undefined_sums(self.width)
        if query.curvature:
            hessian = moments - hazard.squared_means()
            flat = hessian.diagonal() <= _FLAT * moments.diagonal()
            hessian[flat] = hessian[:, flat] = 0.0
            curvature = _curvature(hessian, query.curvature, weight)
        if query.ray is not None:
            parts["ray"] = np.array(hazard.sides(), np.float64)
        if query.statistics:
            parts["statistics"] = np.array([0.0, hazard.constant])
        if whole := RiskSums.among(parts, WHOLE_RISK):
            # What the fold adds to the others' loss (Verweij and van Houwelingen, 1993).
            added = (self.hazard(whole).total - hazard.total) / weight
            parts["fold"] = np.fmin(parts["fold"] + np.array([added, 0.0]), HUGE_LOSS)
        value = max(sums.value + hazard.total / weight, 0.0)
        return Sums(value, sums.rounding + hazard.rounding / weight, gradient, curvature, parts)


def _curvature(hessian: Vector, request: CurvatureRequest, weight: float) -> CurvatureSums:
    diagonal = None if request.columns is None else hessian.diagonal() / weight
    if request.form == "factor":
        return root_sums(_square_root(hessian), request, weight, diagonal)
    columns = request.positions(len(hessian))
    packed = pack_upper(hessian[np.ix_(columns, columns)]) / weight if len(columns) else np.zeros(0)
    return request.answered_by(packed, diagonal)


def _square_root(matrix: Vector) -> Vector:
    """Rows whose outer products sum to it, without the directions that are only rounding."""
    scale = np.sqrt(matrix.diagonal())
    divisor = np.where(scale > 0, scale, 1.0)
    root, order, rank, _ = lapack.dpstrf(matrix / divisor / divisor[:, None], tol=_FLAT)
    rows = np.zeros_like(matrix)
    rows[:rank, order - 1] = np.triu(root)[:rank]
    return np.asarray(rows * scale)
