"""The squared loss: least squares."""

import math
from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.models.huber import Residuals


@dataclass(frozen=True)
class Squared(Residuals):
    """½(z − b)²."""

    name, title = "squared", "Linear regression"
    quadratic = has_dispersion = takes_random_effects = True

    def likelihood_constant(self, targets: Vector, weights: Vector) -> float:
        return float(np.log(weights).sum()) / 2

    def log_likelihood(
        self, deviance: float, constant: float, rows: int, weight: float
    ) -> float | None:
        if deviance <= 0:
            return None
        return constant - rows / 2 * (math.log(2 * math.pi * deviance / rows) + 1)
