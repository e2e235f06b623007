"""Tweedie's loss with the log link, for amounts that may be zero."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from anylag.common.arrays import LabelDomain, Vector
from anylag.common.errors import InputError, TooLarge
from anylag.optim.losses.base import (
    LARGEST_FALL,
    TWEEDIE_KERNEL,
    LabelSummary,
    RowLoss,
    check_exponents,
)


@dataclass(frozen=True)
class Tweedie(RowLoss):
    """e^((2−p)z)/(2 − p) + b·e^((1−p)z)/(p − 1), less its least value, for a power p from 1 to 2.

    Outside those powers it is not convex in z.
    """

    max_curvature: ClassVar[float] = math.inf
    can_separate: ClassVar[bool] = True
    safe_move: ClassVar[float] = LARGEST_FALL
    label_domain: ClassVar[LabelDomain] = "non-negative"
    has_dispersion: ClassVar[bool] = True
    log_link: ClassVar[bool] = True
    ratio: ClassVar[str | None] = "ratio of means"
    power: float

    @property
    def kernel(self) -> tuple[int, float]:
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

    def null_model(self, labels: Sequence[LabelSummary]) -> tuple[Vector, float]:
        means, pulls = np.array([(own.location, own.pull) for own in labels]).T
        if not means @ pulls > 0:
            raise InputError("Every label is 0, so no finite model fits them. Check --label.")
        location = math.log(means @ pulls / pulls.sum())
        between = pulls @ self.values(np.full((len(labels), 1), location), means)
        return np.array([location]), sum(own.total for own in labels) + float(between)

    def log_likelihood(
        self, deviance: float, constant: float, rows: int, weight: float
    ) -> float | None:
        """Its density has no closed form."""
        return None

    def _terms(self, margins: Vector, targets: Vector) -> tuple[Vector, Vector]:
        """The slope is the first less the second."""
        rising = np.exp((2 - self.power) * margins)
        return rising, targets * np.exp((1 - self.power) * margins * (targets > 0))


def _grown(rate: float, values: Vector) -> Vector:
    """(e^(rate·value) − 1)/rate, or its limit."""
    return np.expm1(rate * values) / rate if rate else values
