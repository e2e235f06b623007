"""Cox's partial likelihood. It is a sum over event times, which optim/survival computes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from anylag.common.arrays import LabelDomain, Vector
from anylag.optim.losses.base import (
    LabelSummary,
    Loss,
)


@dataclass(frozen=True)
class Cox(Loss):
    max_curvature: ClassVar[float] = math.inf
    can_separate: ClassVar[bool] = True
    label_domain: ClassVar[LabelDomain] = "non-negative"
    ratio: ClassVar[str | None] = "hazard ratio"
    # Its information is a difference of moments, which keeps only half of the digits.
    alias_tolerance: ClassVar[float] = 1e-6
    ties: str

    def null_model(self, labels: Sequence[LabelSummary]) -> tuple[Vector, float]:
        """The weight of the events stands in for the loss, which is a small multiple of it."""
        return np.zeros(1), sum(own.total for own in labels)
