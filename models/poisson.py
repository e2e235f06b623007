"""Poisson's loss with the log link, for counts and rates."""

import math
from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.models.tweedie import PowerVariance


@dataclass(frozen=True)
class Poisson(PowerVariance):
    """e^z − b·z, less its least value."""

    name, title, ratio = "poisson", "Poisson regression", "rate ratio"
    power, has_dispersion, takes_random_effects = 1.0, False, True

    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        return np.exp(margins[:, 0])

    def higher_derivatives(self, margins: Vector, curvatures: Vector) -> tuple[Vector, Vector]:
        return curvatures, curvatures

    def likelihood_constant(self, targets: Vector, weights: Vector) -> float:
        counts, which = np.unique(targets[some := targets > 0], return_inverse=True)
        terms = [
            count * math.log(count) - count - math.lgamma(count + 1) for count in counts.tolist()
        ]
        return float(weights[some] @ np.array(terms)[which])

    def _terms(self, margins: Vector, targets: Vector) -> tuple[Vector, Vector]:
        return np.exp(margins), targets
