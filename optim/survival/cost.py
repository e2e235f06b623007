"""One agent's part of a Cox model."""

import dataclasses
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from anylag.common.arrays import EPSILON, Indices, Vector
from anylag.optim.cost import CostProfile, LocalCost
from anylag.optim.hessian import root_sums
from anylag.optim.losses import LabelSummary
from anylag.optim.losses.base import LARGEST_FALL, check_exponents
from anylag.optim.sums import Query, Sums, undefined_sums
from anylag.optim.survival.baseline import Baseline
from anylag.optim.survival.hazard import Hazard
from anylag.optim.survival.risk_sums import NO_ROW, RiskSums


@dataclass(frozen=True, eq=False)
class Cohort:
    features: Vector
    weights: Vector
    offsets: Vector
    events: np.ndarray
    folds: np.ndarray
    last: Indices
    """The last event time at which each row is at risk."""

    def __getitem__(self, rows: np.ndarray) -> "Cohort":
        return Cohort(*(column[rows] for column in vars(self).values()))

    def centred(self, strata: Indices) -> "Cohort":
        """Within each stratum, which changes no likelihood. A constant column becomes exactly 0."""
        _, firsts, own = np.unique(strata[self.last], return_index=True, return_inverse=True)
        table = np.column_stack([self.features, self.offsets])
        table -= table[firsts][own]
        table -= (_adder(own, len(firsts)) @ table / np.bincount(own)[:, None])[own]
        features = np.ascontiguousarray(table[:, :-1])
        return dataclasses.replace(self, features=features, offsets=table[:, -1].copy())


class CoxCost(LocalCost):
    """With a `shared` baseline, its answers are left for the root to complete."""

    def __init__(self, cohort: Cohort, baseline: Baseline, *, shared: bool) -> None:
        self._baseline, self._shared = baseline, shared
        self._rows, self._folds, self._weights = len(cohort.last), cohort.folds, cohort.weights
        cohort = cohort[cohort.last >= 0]
        self._cohort = cohort if shared else cohort.centred(baseline.strata)
        check_exponents(self._cohort.offsets, "the hazard", "Give it as a log hazard ratio.")
        self.work = 4.0 * (cohort.features.size + self._rows)

    def profile(self) -> CostProfile:
        cohort = self._cohort
        labels = LabelSummary(total=float(cohort.weights @ cohort.events))
        return CostProfile(self._rows, cohort.features.size, labels=labels, has_hessian=True)

    @np.errstate(all="ignore")
    def answer(self, query: Query) -> Sums:
        whole, request = self._cohort, query.curvature
        cohort = whole if query.fold is None else whole[whole.folds != query.fold]
        if request and request.of in ("scores", "site-score"):
            scores = self._scores(query, cohort)
            scores = scores if request.of == "scores" else scores.sum(axis=0, keepdims=True)
            parts = root_sums(scores, request, self._baseline.all_weight)
            return Sums(0.0, 0.0, np.zeros(len(query.x)), **parts)
        sums = self._own_sums(query, cohort)
        if self._shared or sums.undefined:
            return sums
        sums = self._baseline.complete(query, sums, partial(_second_moments, cohort, query.x))
        return dataclasses.replace(sums, risk=None, whole_risk=None)

    def _own_sums(self, query: Query, cohort: Cohort) -> Sums:
        weight, order = self._baseline.all_weight, 1 + bool(self._shared and query.curvature)
        margins, counted = _margins(cohort, query.x), cohort.weights * cohort.events / weight
        sizes = np.abs(cohort.features[cohort.events]) @ np.abs(query.x)
        sums = Sums(
            -float(counted @ margins),
            8 * EPSILON * float(counted[cohort.events] @ sizes),
            -(counted @ cohort.features),
            risk=(risk := self._risk_sums(cohort, query.x, order, query.ray)),
        )
        if not np.isfinite(risk.leaving.sum()):
            return undefined_sums(len(query.x))
        if query.move:  # no row then moves further than LARGEST_FALL from its risk set's mean
            near = np.abs(cohort.features @ query.move.step) <= LARGEST_FALL / 2
            sums = dataclasses.replace(sums, too_far=int((~near).sum()))
        if query.statistics:
            sums = dataclasses.replace(sums, statistics=np.zeros(2))
        if query.fold is None:
            return sums
        held = self._cohort[self._cohort.folds == query.fold]
        own = -(held.weights * held.events) @ _margins(held, query.x)
        held_out = np.array([own, self._weights @ (self._folds == query.fold)]) / weight
        whole = self._risk_sums(self._cohort, query.x, 0)
        if not np.isfinite(whole.leaving.sum()):
            return undefined_sums(len(query.x))
        return dataclasses.replace(sums, held_out=held_out, whole_risk=whole)

    def _risk_sums(
        self, cohort: Cohort, x: Vector, order: int, ray: Vector | None = None
    ) -> RiskSums:
        times, features, last = len(self._baseline.times), cohort.features, cohort.last
        risks, events = _risks(cohort, x), cohort.events

        def moments(rows: np.ndarray | slice) -> Vector:
            add, own = _adder(last[rows], times, risks[rows]), features[rows]
            parts = [add @ np.ones((len(own), 1)), *([add @ own] if order else [])]
            if order == 2:
                parts += [add @ (own[:, at:] * own[:, at, None]) for at in range(own.shape[1])]
            return np.hstack(parts).ravel()

        extremes = None
        if ray is not None:
            moves, extremes = features @ ray, np.full((3, times), NO_ROW)
            kinds = moves, -moves, np.where(events, -moves, NO_ROW)
            for largest, values in zip(extremes, kinds, strict=True):
                np.maximum.at(largest, last, values)
        return RiskSums(
            np.bincount(last[events], minlength=times).astype(np.float64),
            np.bincount(last[events], cohort.weights[events], times).astype(np.float64),
            moments(slice(None)),
            moments(events),
            None if extremes is None else extremes.ravel(),
        )

    def _scores(self, query: Query, cohort: Cohort) -> Vector:
        """Each row's part of the gradient: its score residual, as in R's survival."""
        hazard = self._baseline.hazard(query.risk or self._risk_sums(cohort, query.x, 1))
        features, last, events = cohort.features, cohort.last, cohort.events
        met = features * hazard.met_by(last, events) - hazard.met_by(last, events, with_means=True)
        own = (features - hazard.event_means()[last]) * (cohort.weights * events)[:, None]
        return np.asarray(met * _risks(cohort, query.x)[:, None] - own)


def _margins(cohort: Cohort, x: Vector) -> Vector:
    return cohort.features @ x + cohort.offsets


def _risks(cohort: Cohort, x: Vector) -> Vector:
    return np.asarray(cohort.weights * np.exp(_margins(cohort, x)))


def _second_moments(cohort: Cohort, x: Vector, hazard: Hazard) -> Vector:
    expected = _risks(cohort, x) * hazard.met_by(cohort.last, cohort.events)[:, 0]
    return np.asarray((cohort.features.T * expected) @ cohort.features)


def _adder(groups: Indices, count: int, weights: Vector | None = None) -> csr_array:
    """The matrix that sums rows by their group."""
    weights = np.ones(len(groups)) if weights is None else weights
    return csr_array((weights, groups, np.arange(len(groups) + 1)), (len(groups), count)).T
