"""Counts whose variance is μ + μ²/θ, with the log link. θ is estimated, as by R's glm.nb."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from anylag.common.arrays import Vector
from anylag.models.binomial import Binomial, binomial_loss
from anylag.models.logistic import sigmoid
from anylag.models.poisson import Poisson
from anylag.shards import FeatureSpace

ENDLESS = 1e15
"""With this θ the model is Poisson's, as far as rounding shows."""
_LARGEST_ESTIMATE = 1e6  # times the mean: the variance is then Poisson's to six digits
_SERIES_FROM = 30.0


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The binomial loss of b successes and θ failures, at the log odds z − log θ."""

    name, title = "negative-binomial", "Negative binomial regression"
    parameter_names, statistic_count = ("theta",), 7
    takes_random_effects = False
    theta: float = ENDLESS

    @property
    def kernel(self) -> None:
        return None

    def values(self, margins: Vector, targets: Vector) -> Vector:
        return binomial_loss(
            self._log_odds(margins)[:, 0], targets, np.full(len(targets), self.theta)
        )

    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        odds = self._log_odds(margins)
        return self.theta * sigmoid(odds) - targets[:, None] * sigmoid(-odds)

    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        return (targets + self.theta) * Binomial().curvatures(self._log_odds(margins), targets)

    def expected_curvatures(self, margins: Vector, targets: Vector) -> Vector:
        return self.theta * sigmoid(self._log_odds(margins)[:, 0])

    def too_far(self, margins: Vector, moves: Vector, targets: Vector) -> np.ndarray:
        return Binomial().too_far(self._log_odds(margins), moves, targets)

    def likelihood_constant(self, targets: Vector, weights: Vector) -> float:
        beyond = _beyond_stirling(targets + self.theta)[0] - _beyond_stirling(self.theta)[0]
        extra = weights @ (beyond - np.log1p(targets / self.theta) / 2)
        return super().likelihood_constant(targets, weights) + float(extra)

    def statistics(self, margins: Vector, targets: Vector, weights: Vector) -> Vector:
        """With two derivatives of the log-likelihood by log θ, and the sums for a first θ."""
        theta, means, sums = self.theta, np.exp(margins[:, 0]), targets + self.theta
        _, slope, bend = _beyond_stirling(sums) - _beyond_stirling(theta)
        excess = (targets - means) / (theta + means)
        logs = np.where(
            excess > -0.5, np.log1p(np.maximum(excess, -0.5)), np.log(sums / (theta + means))
        )
        first = theta * (slope + logs - excess) + targets / (2 * sums)
        second = theta**2 * (bend + excess**2 / sums) - targets * (sums + theta) / (2 * sums**2)
        terms = np.array([first, first + second, (targets - means) ** 2 - targets, means**2, means])
        return np.append(super().statistics(margins, targets, weights), terms @ weights)

    def refit(self, statistics: Vector) -> tuple[Self, float]:
        """It starts from Poisson's fit and the method of moments, and goes on by Newton's."""
        slope, bend, spread, squares, total = statistics[2:].tolist()
        largest = _LARGEST_ESTIMATE * squares / total
        if self.theta == ENDLESS:
            if not spread * largest > squares:
                return self, 0.0
            return replace(self, theta=squares / spread), spread**2 / (4 * squares)
        step = min(max(slope / -bend, -1.0), 1.0) if bend < 0 else math.copysign(1.0, slope)
        theta = self.theta * math.exp(step)
        # Far above the means, the likelihood rises for ever if it does so at Poisson's end.
        is_endless = theta > largest or (theta > 10 * squares / total and slope > 0 >= spread)
        return replace(self, theta=ENDLESS if is_endless else theta), slope * step / 2

    def rival_start(self) -> tuple[float, ...]:
        """A few large counts that fit closely can make a large θ a local optimum."""
        return (1.0,) if self.theta > 3 else ()

    def facts(self, space: FeatureSpace, options: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
        yield "theta", "infinite" if self.theta == ENDLESS else f"{self.theta:.6g}"

    def warnings(self) -> Iterator[str]:
        if self.theta == ENDLESS:
            yield "The counts vary no more than Poisson's, so θ is infinite, and this is that fit."

    def _log_odds(self, margins: Vector) -> Vector:
        return margins - math.log(self.theta)


def _beyond_stirling(values: Vector | float) -> Vector:
    """log Γ(x) − (x − ½)·log x + x − ½·log 2π and two derivatives, exact also at a large x."""
    from scipy.special import digamma, gammaln, polygamma

    x = np.atleast_1d(values)
    powers, factors = np.array([[1], [3], [5], [7]]), np.array([[12], [-360], [1260], [-1680]])
    terms = (1 / x) ** powers / factors
    found = np.array([terms, -powers * terms / x, powers * (powers + 1) * terms / x**2]).sum(axis=1)
    small = x[is_small := x < _SERIES_FROM]
    found[:, is_small] = (
        gammaln(small) - (small - 0.5) * np.log(small) + small - math.log(2 * math.pi) / 2,
        digamma(small) - np.log(small) + 0.5 / small,
        polygamma(1, small) - 1 / small - 0.5 / small**2,
    )
    return np.asarray(found)
