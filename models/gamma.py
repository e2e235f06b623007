"""The gamma loss with the log link, for amounts above zero."""

import math
from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.models.tweedie import PowerVariance


@dataclass(frozen=True)
class Gamma(PowerVariance):
    """z + b·e^(−z), less its least value."""

    name, title, label_domain = "gamma", "Gamma regression", "positive"
    power, can_separate = 2.0, False

    def likelihood_constant(self, targets: Vector, weights: Vector) -> float:
        return -float(weights @ np.log(targets))

    def log_likelihood(
        self, deviance: float, constant: float, rows: int, weight: float
    ) -> float | None:
        if deviance <= 0:
            return None
        shape = weight / deviance
        return constant + weight * (shape * math.log(shape) - math.lgamma(shape) - shape - 0.5)
