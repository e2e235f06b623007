"""One agent's part of a Cox model."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from scipy.sparse import csr_array, hstack, issparse

from anylag.common.arrays import EPSILON, Indices, Matrix, Vector
from anylag.common.errors import shareable_error
from anylag.models.cox.baseline import Baseline
from anylag.models.cox.hazard import SLAB_CELLS, Hazard, dense
from anylag.models.cox.risk_sums import NO_ROW, RISK, WHOLE_RISK, RiskSums
from anylag.models.family import LARGEST_FALL, LabelSummary, ModelCost, check_exponents
from anylag.models.frame import Frame
from anylag.optim.blocks import root_sums
from anylag.optim.cost import CostProfile
from anylag.optim.scaling import Scaling
from anylag.optim.sums import Query, Sums, undefined_sums
from anylag.shards import Encoded, Shard
from anylag.shards.features.events import event_times, own_rounding, strata_of


@dataclass(frozen=True, eq=False)
class Cohort:
    features: Matrix
    shift: Vector
    """Still to be subtracted from each row, where doing so would fill a sparse column."""
    weights: Vector
    offsets: Vector
    events: np.ndarray
    folds: np.ndarray
    last: Indices
    """The last event time at which each row is at risk."""
    clusters: Indices

    def __getitem__(self, rows: np.ndarray) -> "Cohort":
        columns = {name: column[rows] for name, column in vars(self).items() if name != "shift"}
        return Cohort(shift=self.shift, **columns)

    def __matmul__(self, x: Vector) -> Vector:
        return np.asarray(self.features @ x - self.shift @ x)

    def entering_after(self, first: Indices) -> "Cohort":
        """A twin of negative weight cancels each row at the event times up to its `first`."""
        rows = np.flatnonzero(first < self.last)
        twins = rows[first[rows] >= 0]
        both = self[np.append(rows, twins)]
        both.weights[len(rows) :] *= -1
        both.events[len(rows) :], both.last[len(rows) :] = False, first[twins]
        return both

    def centred(self, strata: Indices) -> "Cohort":
        """Within each stratum, which changes no likelihood. A constant column becomes exactly 0."""
        _, firsts, groups = np.unique(strata[self.last], return_index=True, return_inverse=True)
        average = _adder(groups, len(firsts), 1 / np.bincount(groups)[groups])

        def centre(table: Matrix) -> Matrix:
            # A column that is mostly 0 in a stratum is near its mean already, and stays sparse.
            full = average @ (table != 0) > 0.5 if issparse(table) else True
            table = table - (table[firsts] * full)[groups]
            return table - (average @ table * full)[groups]

        centred = {"features": centre(self.features), "offsets": centre(self.offsets)}
        return dataclasses.replace(self, shift=np.zeros_like(self.shift), **centred)


def _scaled(matrix: Matrix, scaling: Scaling) -> tuple[Matrix, Vector]:
    """A cohort's features and shift. Columns far from 0 are full, so they are shifted at once."""
    if not issparse(matrix):
        return (matrix - scaling.shift) * scaling.gain, np.zeros(matrix.shape[1])
    now = scaling.shift * (2 * (matrix != 0).sum(axis=0) > matrix.shape[0])
    shifted = matrix - csr_array(now[None])[np.zeros(matrix.shape[0], np.intp)]
    return csr_array(shifted * scaling.gain), (scaling.shift - now) * scaling.gain


class CoxCost(ModelCost):
    """With a `shared` baseline, its answers are left for the root to complete."""

    def __init__(
        self, cohort: Cohort, first: Indices | None, baseline: Baseline, *, shared: bool
    ) -> None:
        """`first` has the last event time before each row is at risk, or −1."""
        self._baseline, self._shared = baseline, shared
        self._rows, self._folds, self._weights = len(cohort.last), cohort.folds, cohort.weights
        cohort = cohort[cohort.last >= 0] if first is None else cohort.entering_after(first)
        self._cohort = cohort if shared else cohort.centred(baseline.strata)
        check_exponents(self._cohort.offsets, "the hazard", "Give it as a log hazard ratio.")
        self._cells = len(cohort.last) * baseline.width  # the risk sets' means are never sparse
        self.work = 4.0 * (self._cells + self._rows)

    def profile(self) -> CostProfile:
        return CostProfile(self._rows, self._cells, has_hessian=True)

    def summarise_labels(self) -> LabelSummary:
        """The weight of the events stands in for the loss, which is a small multiple of it."""
        return LabelSummary(total=float(self._cohort.weights @ self._cohort.events))

    @np.errstate(all="ignore")
    def answer(self, query: Query) -> Sums:
        whole, request = self._cohort, query.curvature
        cohort = whole if query.fold is None else whole[whole.folds != query.fold]
        if request and request.of in ("scores", "cluster-scores", "site-score"):
            scores, zeros = self._scores(query, cohort, request.of), np.zeros((1, len(query.x)))
            parts = (root_sums(slab, request, self._baseline.all_weight) for slab in scores)
            return reduce(Sums.__add__, (Sums(0.0, 0.0, zeros[0], part) for part in parts))
        sums = self._local_sums(query, cohort)
        if self._shared or sums.undefined:
            return sums
        sums = self._baseline.complete(query, sums, partial(_second_moments, cohort, query.x))
        asked = query.answer_sizes(1)  # the sums by event time stay here
        return dataclasses.replace(sums, parts={k: v for k, v in sums.parts.items() if k in asked})

    @np.errstate(all="ignore")
    def timed_sums(self, x: Vector, transform: Callable[[Vector], Vector]) -> Vector:
        cohort, times = self._cohort, self._baseline.times
        risk, found = self._risk_sums(cohort, x, 1), []
        values = np.where(risk.events > 0, transform(times), 0.0)

        def sums(factors: Vector) -> Vector:
            weighed = dataclasses.replace(risk, event_weight=risk.event_weight * factors)
            hazard = self._baseline.hazard(weighed)
            counted = cohort.weights * cohort.events * factors[cohort.last]
            information = _second_moments(cohort, x, hazard) - hazard.squared_means()
            return np.vstack([counted @ cohort.features - hazard.gradient, information])

        for factors in (values**power for power in range(3)):  # a hazard takes no negative weight
            found.append(sums(np.maximum(factors, 0.0)) - sums(np.maximum(-factors, 0.0)))
        return np.array(found)

    def _local_sums(self, query: Query, cohort: Cohort) -> Sums:
        weight, order = self._baseline.all_weight, 1 + bool(self._shared and query.curvature)
        margins, counted = _margins(cohort, query.x), cohort.weights * cohort.events / weight
        sizes = abs(cohort.features[cohort.events]) @ abs(query.x)
        risk = self._risk_sums(cohort, query.x, order, query.ray)
        parts, total = risk.as_terms(RISK), risk.leaving.sum()
        if query.move:  # no row then moves further than LARGEST_FALL from its risk set's mean
            near = np.abs(cohort @ query.move.step) <= LARGEST_FALL / 2
            parts["move"] = np.array([float((~near).sum())])
        if query.statistics:
            parts["statistics"] = np.zeros(query.statistics)
        if query.fold is not None:
            held = self._cohort[self._cohort.folds == query.fold]
            loss = -(held.weights * held.events) @ _margins(held, query.x)
            parts["fold"] = np.array([loss, self._weights @ (self._folds == query.fold)]) / weight
            whole = self._risk_sums(self._cohort, query.x, 0)
            parts, total = parts | whole.as_terms(WHOLE_RISK), total + whole.leaving.sum()
        if not np.isfinite(total):
            return undefined_sums(len(query.x))
        return Sums(
            -float(counted @ margins),
            8 * EPSILON * float(counted[cohort.events] @ (sizes + abs(cohort.shift @ query.x))),
            counted.sum() * cohort.shift - counted @ cohort.features,
            parts=parts,
        )

    def _risk_sums(
        self, cohort: Cohort, x: Vector, order: int, ray: Vector | None = None
    ) -> RiskSums:
        times, last, events = len(self._baseline.times), cohort.last, cohort.events
        risks = _risks(cohort, x)

        def moments(rows: np.ndarray | slice) -> Matrix:
            features, at, weights = cohort.features[rows], last[rows], risks[rows]
            parts = [np.bincount(at, weights, times).astype(np.float64)[:, None]]
            if order and issparse(features) and not self._shared:
                return hstack([csr_array(parts[0]), _adder(at, times, weights) @ features], "csr")

            def summed(weights: Vector, first: int) -> Vector:
                add, shift = _adder(at, times, weights), cohort.shift[first:]
                sums = dense(add @ features)[:, first:]
                return sums - np.outer(add.sum(axis=1), shift) if shift.any() else sums

            parts += [summed(weights, 0)] if order else []
            for column, shift in enumerate(cohort.shift if order == 2 else ()):
                parts.append(summed(weights * (dense(features[:, [column]])[:, 0] - shift), column))
            return np.hstack(parts).ravel()

        extremes = None
        if ray is not None:
            moves, extremes = cohort @ ray, np.full((3, times), NO_ROW)
            kinds = moves, -moves, np.where(events, -moves, NO_ROW)
            for largest, values in zip(extremes, kinds, strict=True):
                np.maximum.at(largest, last, values)
        return RiskSums(
            np.bincount(last[events], minlength=times).astype(np.float64),
            np.bincount(last[events], cohort.weights[events], times).astype(np.float64),
            moments(slice(None)),
            moments(events),
            np.bincount(last, np.maximum(-risks, 0.0), times).astype(np.float64),
            None if extremes is None else extremes.ravel(),
        )

    def _scores(self, query: Query, cohort: Cohort, of: str) -> Iterator[Vector]:
        """In slabs: those of the site, or of its clusters. By default each row is one."""
        clusters = cohort.clusters * (of != "site-score")
        codes = np.unique(clusters, return_inverse=True)[1]
        if len(codes) and codes.max() + 1 == len(codes):
            yield from (scores for _, scores in self._row_scores(query, cohort))
            return
        total = np.zeros((codes.max(initial=0) + 1, len(query.x)))
        for rows, scores in self._row_scores(query, cohort):
            np.add.at(total, codes[rows], scores)
        yield total

    def _row_scores(self, query: Query, cohort: Cohort) -> Iterator[tuple[Indices, Vector]]:
        """Each row's part of the gradient, in slabs: its score residual, as in R's survival."""
        hazard = self._baseline.hazard(
            RiskSums.among(query.known, RISK) or self._risk_sums(cohort, query.x, 1)
        )
        risks, counted = _risks(cohort, query.x)[:, None], (cohort.weights * cohort.events)[:, None]
        met, order = hazard.met_by(cohort.last, cohort.events)[:, None], np.argsort(cohort.last)
        for span, means, met_means, spared in hazard.met_means():
            leaving = order[slice(*cohort.last.searchsorted([span.start, span.stop], sorter=order))]
            for rows in np.array_split(leaving, 1 + len(leaving) * len(query.x) // SLAB_CELLS):
                features = dense(cohort.features[rows]) - cohort.shift
                at, events = cohort.last[rows] - span.start, cohort.events[rows, None]
                expected = features * met[rows] - met_means[at] + events * spared[at]
                yield rows, expected * risks[rows] - (features - means[at]) * counted[rows]


def cox_cost(
    frame: Frame, shard: Shard, rows: Encoded | None, folds: np.ndarray | None, ties: str
) -> CoxCost:
    shared, annotations, count = frame.event_times, shard.annotations, shard.rows
    assert annotations.events is not None
    rounding = shared.rounding if shared else own_rounding(shard)
    # A site without events has no risk set. One that nobody reaches gives its answers their shapes.
    times = (
        shared.by_stratum if shared else event_times(shard, rounding) or {"": np.array([np.inf])}
    )
    baseline = Baseline.of(frame, times, ties)
    rows = rows or Encoded(np.zeros((0, frame.space.width)), 1.0, np.zeros(0))
    strata = strata_of(shard).renamed(shared.spellings if shared else {}).positions_in(list(times))
    features, shift = _scaled(rows.matrix, frame.scaling(rows.unit))
    if frame.intercept:  # a model without terms has one that stays at 0
        features, shift = np.zeros((count, 1)), np.zeros(1)
    cohort = Cohort(
        features,
        shift,
        np.ones(count) if annotations.weights is None else annotations.weights,
        np.zeros(count) if annotations.offsets is None else annotations.offsets,
        annotations.events > 0,
        np.zeros(count, np.uint8) if folds is None else folds,
        baseline.place(strata, rounding.reach(rows.labels)),
        np.arange(count) if annotations.groups is None else annotations.groups[:, 0],
    )
    first = None
    if annotations.entries is not None:
        first = baseline.place(strata, rounding.reach(annotations.entries))
        if (cohort.events & (first >= cohort.last)).any():
            words = "A row's event is at its start, as far as rounding shows. Correct its times."
            raise shareable_error(words, shard.name)
    return CoxCost(cohort, first, baseline, shared=bool(shared))


def _margins(cohort: Cohort, x: Vector) -> Vector:
    return cohort @ x + cohort.offsets


def _risks(cohort: Cohort, x: Vector) -> Vector:
    return np.asarray(cohort.weights * np.exp(_margins(cohort, x)))


def _second_moments(cohort: Cohort, x: Vector, hazard: Hazard) -> Vector:
    expected = _risks(cohort, x) * hazard.met_by(cohort.last, cohort.events)
    return dense((cohort.features.T * expected) @ cohort.features)


def _adder(groups: Indices, count: int, weights: Vector) -> csr_array:
    """The matrix that sums weighted rows by their group."""
    return csr_array((weights, groups, np.arange(len(groups) + 1)), (len(groups), count)).T
