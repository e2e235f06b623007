"""From the sums by event time to the partial likelihood, its derivatives and the baseline."""

import numpy as np

from anylag.common.arrays import EPSILON, Indices, Vector
from anylag.optim.sums import CLEAR_LEAD, RAY_TOLERANCE
from anylag.optim.survival.risk_sums import RiskSums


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
        self._share = (np.arange(len(time)) - (np.cumsum(terms) - terms)[time]) / terms[time]
        self._weight = risk.event_weight[time] / terms[time]
        self._dying = risk.dying.reshape(len(strata), -1)
        self._at_risk = accumulate(risk.leaving.reshape(len(strata), -1)[::-1], strata[::-1])[::-1]
        firsts = slice(0, 1 + width)
        sets = self._at_risk[time, firsts] - self._share[:, None] * self._dying[time, firsts]
        self._means = sets[:, 1:] / sets[:, :1]
        self._steps = self._weight / sets[:, 0]
        logs, least = np.log(sets[:, 0]), np.log((1 - self._share) * risk.event_weight[time])
        self.total = float(self._weight @ (logs - least))
        """The loss is this, less the events' weighted margins."""
        self.constant = -float(self._weight @ least)
        self.rounding = 8 * EPSILON * float(self._weight @ (1 + np.abs(logs) + np.abs(least)))

    @property
    def gradient(self) -> Vector:
        return self._weight @ self._means

    def second_moments(self) -> Vector:
        """From sums of the second order."""
        steps, tied = (self._by_time(self._steps * own) for own in (1.0, self._share))
        packed = (steps @ self._at_risk - tied @ self._dying)[1 + self._width :]
        matrix = np.zeros((self._width, self._width))
        matrix[np.triu_indices(self._width)] = packed
        return matrix + np.triu(matrix, 1).T

    def squared_means(self) -> Vector:
        """The Hessian is the second moments less this."""
        return (self._means.T * self._weight) @ self._means

    def met_by(self, last: Indices, events: np.ndarray, *, with_means: bool = False) -> Vector:
        """The cumulative hazard that each row has met, or its sum with the risk sets' means."""
        steps = self._steps[:, None] * (self._means if with_means else 1.0)
        met = accumulate(self._by_time(steps), self._strata)[last]
        met[events] -= self._by_time(steps * self._share[:, None])[last[events]]
        return met

    def event_means(self) -> Vector:
        """For each event time, the mean of its risk sets' features."""
        shares = self._weight / self._risk.event_weight[self._time]
        return self._by_time(self._means * shares[:, None])

    def sides(self) -> tuple[int, int]:
        """The event times whose loss a ray raises, and those whose loss it lowers."""
        assert self._risk.extremes is not None
        extremes, some = self._risk.extremes.reshape(3, -1).T, self._risk.events > 0
        at_risk = accumulate(extremes[::-1, :2], self._strata[::-1], np.maximum)[::-1][some]
        highest, lowest, lowest_event = at_risk[:, 0], -at_risk[:, 1], -extremes[some, 2]
        against = lowest_event < highest - RAY_TOLERANCE
        return int(against.sum()), int((lowest_event > lowest + CLEAR_LEAD).sum())

    def _by_time(self, values: Vector) -> Vector:
        sums = np.zeros((len(self._strata), *values.shape[1:]))
        np.add.at(sums, self._time, values)
        return sums


def accumulate(values: Vector, strata: Indices, combine: np.ufunc = np.add) -> Vector:
    """Running sums within each stratum. Differences of one long sum would lose the small ones."""
    if strata[0] == strata[-1]:
        return np.asarray(combine.accumulate(values))
    values, reach = values.copy(), 1
    while (same := strata[reach:] == strata[:-reach]).any():
        combine(values[reach:], values[:-reach], out=values[reach:], where=same[:, None])
        reach *= 2
    return values
