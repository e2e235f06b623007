"""Tweedie's loss with the log link, for amounts that may be zero."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from anylag.common.arrays import LabelDomain, Vector
from anylag.common.errors import InputError, TooLarge
from anylag.models.family import LARGEST_FALL, LabelSummary, check_exponents
from anylag.models.linear.family import TWEEDIE_KERNEL, RowFamily


class PowerVariance(RowFamily):
    """e^((2−p)z)/(2 − p) + b·e^((1−p)z)/(p − 1), less its least value, for a power p from 1 to 2.

    Outside those powers it is not convex in z.
    """

    label_domain: ClassVar[LabelDomain] = "non-negative"
    ratio = "ratio of means"
    can_separate = has_dispersion = log_link = True
    safe_move, separated = LARGEST_FALL, "Rows whose label is 0 are separated"
    power: float

    @property
    def kernel(self) -> tuple[int, float] | None:
        return TWEEDIE_KERNEL, self.power

    def values(self, margins: Vector, targets: Vector) -> Vector:
        rise, fall, some = 2 - self.power, 1 - self.power, targets > 0
        values = np.exp(rise * margins[:, 0]) / rise if rise else np.empty(len(targets))
        # By the excess over the label's logarithm, since the terms cancel where the fit is close.
        excess = margins[some, 0] - np.log(amounts := targets[some])
        values[some] = amounts**rise * np.maximum(_grown(rise, excess) - _grown(fall, excess), 0.0)
        return values

    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        rising, falling = self._terms(margins[:, 0], targets)
        return (rising - falling)[:, None]

    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        rising, falling = self._terms(margins[:, 0], targets)
        return (2 - self.power) * rising + (self.power - 1) * falling

    def expected_curvatures(self, margins: Vector, targets: Vector) -> Vector:
        return np.exp((2 - self.power) * margins[:, 0])

    def too_far(self, margins: Vector, moves: Vector, targets: Vector) -> np.ndarray:
        fall = np.maximum(
            (self.power - 2) * moves[:, 0], (self.power - 1) * (targets > 0) * moves[:, 0]
        )
        return ~(fall <= LARGEST_FALL)

    def leads(self, moves: Vector, targets: Vector) -> Vector:
        return -np.where(targets[:, None] > 0, np.abs(moves), moves)

    def summarise_labels(self, targets: Vector, weights: Vector, offsets: Vector) -> LabelSummary:
        """Its location is the mean label at an offset of 0."""
        check_exponents(offsets, "the mean", "Give a time or a size as --exposure.")
        pull, amount = (float(weights @ term) for term in self._terms(offsets, targets))
        if not (amount > 0 and pull > 0):
            return LabelSummary(pull=pull)
        if not 0 < amount / pull < math.inf:
            raise TooLarge
        total = weights @ self.values((offsets + math.log(amount / pull))[:, None], targets)
        return LabelSummary((), amount / pull, float(total), pull)

    def null_model(self, labels: LabelSummary) -> tuple[Vector, None]:
        if not labels.location > 0:
            raise InputError("Every label is 0, so no finite model fits them. Check --label.")
        return np.log([labels.location]), None

    def _terms(self, margins: Vector, targets: Vector) -> tuple[Vector, Vector]:
        """The slope is the first less the second."""
        rising = np.exp((2 - self.power) * margins)
        return rising, targets * np.exp((1 - self.power) * margins * (targets > 0))


@dataclass(frozen=True)
class Tweedie(PowerVariance):
    name, title, options = "tweedie", "Tweedie regression", ("power",)
    power: float = 1.5

    @property
    def heading(self) -> str:
        return f"{self.title} (power {self.power:g})"

    def log_likelihood(self, deviance: float, constant: float, rows: int, weight: float) -> None:
        """Its density has no closed form."""


def _grown(rate: float, values: Vector) -> Vector:
    """(e^(rate·value) − 1)/rate, or its limit."""
    return np.expm1(rate * values) / rate if rate else values
