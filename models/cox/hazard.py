"""From the sums by event time to the partial likelihood, its derivatives and the baseline."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from anylag.common.arrays import EPSILON, Indices, Matrix, Vector
from anylag.models.cox.risk_sums import RiskSums
from anylag.optim.sums import CLEAR_LEAD, RAY_TOLERANCE

SLAB_CELLS = 1 << 19
_MOST_CANCELLED = 1e8  # of a risk set, which then keeps half of its digits


class Hazard:
    """`strata` has the stratum of each event time. Times rise within each stratum.

    Each term of the likelihood has a time and a risk set. Efron's form has a term for each event,
    with a rising share of the tied events taken out of the set. Breslow's has one for each time.
    """

    def __init__(self, risk: RiskSums, strata: Indices, ties: str, width: int) -> None:
        self._risk, self._strata, self._width = risk, strata, width
        events = risk.events.astype(np.intp)
        terms = events if ties == "efron" else np.minimum(events, 1)
        self._time = time = np.repeat(np.arange(len(strata)), terms)
        share = (np.arange(len(time)) - (np.cumsum(terms) - terms)[time]) / terms[time]
        self._share, self._weight = share, risk.event_weight[time] / terms[time]
        # Moments that never leave their agent may be sparse, with a row for each time.
        leaving, dying = (sums.reshape(len(strata), -1) for sums in (risk.leaving, risk.dying))
        self._leaving, self._dying = leaving[:, : 1 + width], dying[:, : 1 + width]
        at_risk = accumulate(dense(leaving[:, :1])[::-1], strata[::-1])[::-1][time, 0]
        sizes = at_risk - share * dense(dying[:, :1])[time, 0]
        self._steps, self._leans = self._weight / sizes, share * at_risk / sizes
        self._met = accumulate(self._by_time(self._steps), strata)[:, 0]
        self._spared = self._by_time(self._steps * share)[:, 0]
        moments = self._met @ leaving - self._spared @ dying
        self.gradient, self._products = moments[1 : 1 + width], moments[1 + width :]
        logs, least = np.log(sizes), np.log((1 - share) * risk.event_weight[time])
        self.total = float(self._weight @ (logs - least))
        """The loss is this, less the events' weighted margins."""
        cancelled = accumulate(risk.entering[::-1, None], strata[::-1])[::-1][time, 0] / sizes
        if not (np.abs(cancelled) <= _MOST_CANCELLED).all():
            self.total = math.inf
        self.constant = -float(self._weight @ least)
        self.rounding = (
            8 * EPSILON * float(self._weight @ (1 + np.abs(logs) + np.abs(least) + cancelled))
        )

    def second_moments(self) -> Vector:
        """From sums of the second order."""
        matrix = np.zeros((self._width, self._width))
        matrix[np.triu_indices(self._width)] = self._products
        return matrix + np.triu(matrix, 1).T

    def squared_means(self) -> Vector:
        """The Hessian is the second moments less this."""
        total = np.zeros((self._width, self._width))
        for _, means, tilts, (weight, _, spread) in self._means(self._weight):
            tied = spread[:, 0] > 0
            rows = np.vstack([means * np.sqrt(weight), tilts[tied] * np.sqrt(spread[tied])])
            total += rows.T @ rows
        return total

    def met_by(self, last: Indices, events: np.ndarray) -> Vector:
        """The cumulative hazard that each row has met. A tied event is spared some of the last."""
        return np.asarray(self._met[last] - events * self._spared[last])

    def met_means(self) -> Iterator[tuple[slice, Vector, Vector, Vector]]:
        """By slabs of times: the means, and the hazard met and spared, weighted with the means."""
        met = np.zeros((1, self._width))
        for span, means, tilts, *kinds in self._means(self._steps, self._steps * self._share):
            added, spared = (plain * means + leaning * tilts for plain, leaning, _ in kinds)
            if self._strata[span.start - 1] == self._strata[span.start]:
                added[0] += met[-1]
            met = accumulate(added, self._strata[span])
            yield span, means, met, spared

    def sides(self) -> tuple[int, int]:
        """The event times whose loss a ray raises, and those whose loss it lowers."""
        assert self._risk.extremes is not None
        extremes, some = self._risk.extremes.reshape(3, -1).T, self._risk.events > 0
        at_risk = accumulate(extremes[::-1, :2], self._strata[::-1], np.maximum)[::-1][some]
        highest, lowest, lowest_event = at_risk[:, 0], -at_risk[:, 1], -extremes[some, 2]
        against = lowest_event < highest - RAY_TOLERANCE
        return int(against.sum()), int((lowest_event > lowest + CLEAR_LEAD).sum())

    def _means(self, *weightings: Vector) -> Iterator[tuple[Any, ...]]:
        """By slabs of times: the span, the terms' average mean of the features, and the tilt.

        Taking tied events out of a risk set moves its mean along one line, the tilt, by the term's
        lean. For each weighting of the terms follow its sums with 1, lean and lean², by time.
        """
        strata, events = self._strata, self._risk.events
        average = self._by_time(self._leans / events[self._time])
        leans = self._leans - average[self._time, 0]
        sums = np.array([[self._by_time(w * leans**n) for n in range(3)] for w in weightings])
        step = max(SLAB_CELLS, self._leaving.size // 8) // self._width  # each reads all later times
        for start in range(0, len(strata), step):
            span, later = slice(start, start + step), slice(start + step, None)
            leaving = np.array(dense(self._leaving[span])[::-1])
            leaving[0] += (strata[later] == strata[span][-1]) @ self._leaving[later]
            at_risk, dying = accumulate(leaving, strata[span][::-1])[::-1], dense(self._dying[span])
            sizes = np.where(events[span, None] > 0, at_risk[:, :1], 1.0)
            means = at_risk[:, 1:] / sizes
            tilts = (means * dying[:, :1] - dying[:, 1:]) / sizes
            yield span, means + average[span] * tilts, tilts, *sums[:, :, span]

    def _by_time(self, values: Vector) -> Vector:
        return np.bincount(self._time, values, len(self._strata)).astype(np.float64)[:, None]


def dense(matrix: Matrix) -> Vector:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def accumulate(values: Vector, strata: Indices, combine: np.ufunc = np.add) -> Vector:
    """Running sums within each stratum. Differences of one long sum would lose the small ones."""
    if strata[0] == strata[-1]:
        return np.asarray(combine.accumulate(values))
    values, reach = values.copy(), 1
    while (same := strata[reach:] == strata[:-reach]).any():
        combine(values[reach:], values[:-reach], out=values[reach:], where=same[:, None])
        reach *= 2
    return values
