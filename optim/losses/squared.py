"""The squared loss: least squares."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.losses.huber import Huber


@dataclass(frozen=True)
class Squared(Huber):
    """½(z − b)²."""

    quadratic: ClassVar[bool] = True
    can_be_damped: ClassVar[bool] = False
    starts_damped: ClassVar[bool] = False
    has_likelihood: ClassVar[bool] = True
    has_dispersion: ClassVar[bool] = True
    delta: float = field(default=np.inf, init=False)

    def likelihood_constant(self, targets: Vector, weights: Vector) -> float:
        return float(np.log(weights).sum()) / 2

    def log_likelihood(
        self, deviance: float, constant: float, rows: int, weight: float
    ) -> float | None:
        if deviance <= 0:
            return None
        return constant - rows / 2 * (math.log(2 * math.pi * deviance / rows) + 1)
