"""The gamma loss with the log link, for amounts above zero."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from anylag.common.arrays import LabelDomain, Vector
from anylag.optim.losses.tweedie import Tweedie


@dataclass(frozen=True)
class Gamma(Tweedie):
    """z + b·e^(−z), less its least value."""

    can_separate: ClassVar[bool] = False
    label_domain: ClassVar[LabelDomain] = "positive"
    power: float = field(default=2.0, init=False)

    def likelihood_constant(self, targets: Vector, weights: Vector) -> float:
        return -float(weights @ np.log(targets))

    def log_likelihood(
        self, deviance: float, constant: float, rows: int, weight: float
    ) -> float | None:
        if deviance <= 0:
            return None
        shape = weight / deviance
        return constant + weight * (shape * math.log(shape) - math.lgamma(shape) - shape - 0.5)
