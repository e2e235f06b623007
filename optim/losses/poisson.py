"""Poisson's loss with the log link, for counts and rates."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.losses.tweedie import Tweedie


@dataclass(frozen=True)
class Poisson(Tweedie):
    """e^z − b·z, less its least value."""

    has_dispersion: ClassVar[bool] = False
    ratio: ClassVar[str | None] = "rate ratio"
    power: float = field(default=1.0, init=False)

    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        return np.exp(margins[:, 0])

    def likelihood_constant(self, targets: Vector, weights: Vector) -> float:
        counts, which = np.unique(targets[some := targets > 0], return_inverse=True)
        terms = [
            count * math.log(count) - count - math.lgamma(count + 1) for count in counts.tolist()
        ]
        return float(weights[some] @ np.array(terms)[which])

    def log_likelihood(self, deviance: float, constant: float, rows: int, weight: float) -> float:
        return constant - deviance / 2

    def _terms(self, margins: Vector, targets: Vector) -> tuple[Vector, Vector]:
        return np.exp(margins), targets
