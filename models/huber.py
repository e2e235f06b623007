"""Huber's loss, for a regression that outliers move less."""

from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.models.family import LabelSummary
from anylag.models.linear.family import HUBER_KERNEL, RowFamily


class Residuals(RowFamily):
    """½(z − b)² within `delta` of the target, and linear beyond."""

    max_curvature = 1.0

    @property
    def delta(self) -> float:
        return np.inf

    @property
    def kernel(self) -> tuple[int, float]:
        return HUBER_KERNEL, self.delta

    @property
    def safe_shift(self) -> float:
        return self.delta

    def values(self, margins: Vector, targets: Vector) -> Vector:
        slopes = self.slopes(margins, targets)[:, 0]
        return slopes * (margins[:, 0] - targets - slopes / 2)

    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        return np.clip(margins - targets[:, None], -self.delta, self.delta)

    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        return (np.abs(margins[:, 0] - targets) <= self.delta).astype(np.float64)

    def own_curvatures(self, margins: Vector, targets: Vector, damping: float = 0.0) -> Vector:
        """With full damping, these are the weights of iteratively reweighted least squares."""
        sizes = np.abs(margins - targets[:, None])
        outside = sizes > self.delta
        weights = np.ones_like(sizes)
        weights[outside] = damping * self.delta / sizes[outside] if damping else 0.0
        return weights

    def leeway(self, margins: Vector, targets: Vector) -> Vector:
        return 1.0 - np.abs(self.slopes(margins, targets)[:, 0]) / self.delta

    def too_far(self, margins: Vector, moves: Vector, targets: Vector) -> np.ndarray:
        leaving = ~(np.abs(margins[:, 0] - targets + moves[:, 0]) <= self.delta)
        return leaving & (self.curvatures(margins, targets) > 0)

    def summarise_labels(self, targets: Vector, weights: Vector, offsets: Vector) -> LabelSummary:
        location = self._location(targets - offsets, weights)
        total = weights @ self.values((location + offsets)[:, None], targets)
        return LabelSummary((), location, float(total), float(weights.sum()))

    def _location(self, values: Vector, weights: Vector) -> float:
        low, high = float(values.min()), float(values.max())
        if high - low <= self.delta:
            return low + float(weights @ (values - low) / weights.sum())
        # Bisection among the values themselves, since a huge one would slow any other.
        ordered, first, last = np.sort(values), 0, len(values) - 1

        def slope(at: float) -> float:
            return float(weights @ np.clip(at - values, -self.delta, self.delta))

        while last - first > 1:
            middle = (first + last) // 2
            first, last = (middle, last) if slope(ordered[middle]) < 0 else (first, middle)
        ends = ordered[[first, last]]
        return float(np.interp(0.0, [slope(end) for end in ends], ends))


@dataclass(frozen=True)
class Huber(Residuals):
    name, title, has_likelihood = "huber", "Huber regression", False
    can_be_damped = starts_damped = True
    huber_delta: float = 1.0

    @property
    def delta(self) -> float:
        return self.huber_delta
