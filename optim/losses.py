"""Losses of one row, as functions of its margins. Margins have a column for each output."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from anylag.common.arrays import Vector

LOGISTIC_KERNEL, HUBER_KERNEL = 0, 1
# A proof needs chances that stay at or above zero. Half of that keeps clear of rounding, so that
# separated classes, which lie exactly on the edge, never pass.
_LARGEST_FALL = 0.5


@dataclass(frozen=True)
class LabelSummary:
    """Enough of one agent's labels to fit the model that has only an intercept."""

    counts: tuple[int, ...] = ()
    """Of each class."""
    location: float = 0.0
    total: float = 0.0
    """For a regression: the best constant, and the summed loss at it."""


class Loss(ABC):
    max_curvature: ClassVar[float] = 1.0
    quadratic: ClassVar[bool] = False
    classifies: ClassVar[bool] = False
    can_be_damped: ClassVar[bool] = False
    starts_damped: ClassVar[bool] = False
    """Damping lends curvature to rows that have next to none, so that steps stay in reach."""

    @property
    def outputs(self) -> int:
        return 1

    @property
    def kernel(self) -> tuple[int, float] | None:
        """The branch of the fused kernel that computes this loss, and its parameter."""
        return None

    @property
    def safe_shift(self) -> float:
        """Slopes stay feasible for the dual when they move by this many times the `leeway`."""
        return 1.0

    @abstractmethod
    def total(self, margins: Vector, targets: Vector) -> float:
        """The loss summed over the rows."""

    @abstractmethod
    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        """Each row's derivative by its margins."""

    @abstractmethod
    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        """For each row, the second derivative at these margins; with several, their mean."""

    def own_curvatures(self, margins: Vector, targets: Vector, damping: float = 0.0) -> Vector:
        """Each row's second derivative by each of its margins."""
        return self.curvatures(margins, targets)[:, None]

    def curvature_roots(self, margins: Vector, targets: Vector) -> Vector:
        """For each row, vectors whose outer products sum to its Hessian in the margins."""
        return np.sqrt(self.curvatures(margins, targets))[:, None, None]

    def leeway(self, margins: Vector, targets: Vector) -> Vector:
        """For one margin: moving a slope by δ·leeway lowers its tangent by at most δ²·leeway."""
        return self.curvatures(margins, targets)

    @abstractmethod
    def too_far(self, margins: Vector, moves: Vector, targets: Vector) -> int:
        """The rows for which slope + curvature·move is not feasible for the dual."""

    def leads(self, margins: Vector, targets: Vector) -> Vector:
        """For a classifier: how far each row's own class is ahead of each class."""
        return np.zeros_like(margins)

    @abstractmethod
    def summarise_labels(self, targets: Vector) -> LabelSummary: ...

    @abstractmethod
    def null_model(self, labels: Sequence[LabelSummary], rows: Vector) -> tuple[Vector, float]:
        """The intercepts and the mean loss of the best model without features."""


def sigmoid(values: Vector) -> Vector:
    with np.errstate(over="ignore"):
        return 1.0 / (1.0 + np.exp(-values))


def softmax(margins: Vector) -> Vector:
    powers: Vector = margins - margins.max(axis=1, keepdims=True)
    np.exp(powers, out=powers)
    powers /= powers.sum(axis=1, keepdims=True)
    return powers


def _complements(chances: Vector) -> Vector:
    """1 − p. For a likely class it is summed from the others, since it would cancel to nothing."""
    likely = chances > 0.75
    return np.where(likely, (chances * ~likely).sum(axis=1, keepdims=True), 1 - chances)


def _shares_and_entropy(labels: Sequence[LabelSummary]) -> tuple[Vector, float]:
    counts = np.sum([own.counts for own in labels], axis=0, dtype=np.float64)
    shares = np.maximum(counts, 0.5) / counts.sum()
    return shares, float(-shares @ np.log(shares))


class Logistic(Loss):
    """log(1 + exp(−b·z)), with b = ±1."""

    max_curvature = 0.25
    classifies = can_be_damped = True

    @property
    def kernel(self) -> tuple[int, float]:
        return LOGISTIC_KERNEL, 0.0

    def total(self, margins: Vector, targets: Vector) -> float:
        return float(np.logaddexp(0.0, -targets * margins[:, 0]).sum())

    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        against = -targets[:, None]
        return against * sigmoid(against * margins)

    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        odds = np.abs(margins[:, 0])
        np.exp(np.negative(odds, out=odds), out=odds)
        whole = odds + 1.0
        return np.asarray(np.divide(odds, np.square(whole, out=whole), out=odds))

    def own_curvatures(self, margins: Vector, targets: Vector, damping: float = 0.0) -> Vector:
        weights = self.curvatures(margins, targets)[:, None]
        return np.maximum(weights, damping / (4 + 2 * np.abs(margins))) if damping else weights

    def too_far(self, margins: Vector, moves: Vector, targets: Vector) -> int:
        fall = sigmoid(np.sign(moves) * margins) * np.abs(moves)
        return int((~(fall[:, 0] <= _LARGEST_FALL) & (self.curvatures(margins, targets) > 0)).sum())

    def leads(self, margins: Vector, targets: Vector) -> Vector:
        return targets[:, None] * margins

    def summarise_labels(self, targets: Vector) -> LabelSummary:
        positives = int((targets > 0).sum())
        return LabelSummary((len(targets) - positives, positives))

    def null_model(self, labels: Sequence[LabelSummary], rows: Vector) -> tuple[Vector, float]:
        shares, entropy = _shares_and_entropy(labels)
        return np.diff(np.log(shares)), entropy


@dataclass(frozen=True)
class Huber(Loss):
    """½(z − b)² within `delta` of the target, and linear beyond."""

    can_be_damped: ClassVar[bool] = True
    starts_damped: ClassVar[bool] = True
    delta: float

    @property
    def kernel(self) -> tuple[int, float]:
        return HUBER_KERNEL, self.delta

    @property
    def safe_shift(self) -> float:
        return self.delta

    def total(self, margins: Vector, targets: Vector) -> float:
        slopes = self.slopes(margins, targets)[:, 0]
        return float(slopes @ (margins[:, 0] - targets - slopes / 2))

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

    def too_far(self, margins: Vector, moves: Vector, targets: Vector) -> int:
        leaving = ~(np.abs(margins[:, 0] - targets + moves[:, 0]) <= self.delta)
        return int(leaving @ self.curvatures(margins, targets))

    def summarise_labels(self, targets: Vector) -> LabelSummary:
        location = self._location(targets, np.ones(len(targets)))
        total = self.total(np.full((len(targets), 1), location), targets)
        return LabelSummary(location=location, total=total)

    def null_model(self, labels: Sequence[LabelSummary], rows: Vector) -> tuple[Vector, float]:
        """The loss within the agents plus that between them: exact if it is squared, else near."""
        locations = np.array([own.location for own in labels])
        location = self._location(locations, rows)
        slopes = np.clip(location - locations, -self.delta, self.delta)
        between = rows @ (slopes * (location - locations - slopes / 2))
        return np.array([location]), (sum(own.total for own in labels) + between) / rows.sum()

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
class Squared(Huber):
    """½(z − b)²."""

    quadratic: ClassVar[bool] = True
    can_be_damped: ClassVar[bool] = False
    starts_damped: ClassVar[bool] = False
    delta: float = np.inf


@dataclass(frozen=True)
class Softmax(Loss):
    """log Σ exp(z_c) − z_b, with b the index of the row's class."""

    max_curvature: ClassVar[float] = 0.5
    classifies: ClassVar[bool] = True
    classes: int

    @property
    def outputs(self) -> int:
        return self.classes

    def total(self, margins: Vector, targets: Vector) -> float:
        shifted = margins - margins.max(axis=1, keepdims=True)
        own = shifted[np.arange(len(targets)), targets.astype(np.intp)]
        return float((np.log(np.exp(shifted).sum(axis=1)) - own).sum())

    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        slopes = softmax(margins)
        own = np.arange(len(targets)), targets.astype(np.intp)
        # p − 1 is summed from the other classes, since it cancels to nothing when p is near 1.
        slopes[own] = 0.0
        slopes[own] = -slopes.sum(axis=1)
        return slopes

    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        chances = softmax(margins)
        mean: Vector = (chances * (1 - chances)).sum(axis=1) / (self.classes - 1)
        return mean

    def own_curvatures(self, margins: Vector, targets: Vector, damping: float = 0.0) -> Vector:
        chances = softmax(margins)
        return chances * _complements(chances)

    def curvature_roots(self, margins: Vector, targets: Vector) -> Vector:
        chances = softmax(margins)
        own = np.eye(self.classes, dtype=bool)
        vectors = np.where(own, _complements(chances)[:, None, :], -chances[:, None, :])
        return np.asarray(np.sqrt(chances)[:, :, None] * vectors)

    def too_far(self, margins: Vector, moves: Vector, targets: Vector) -> int:
        chances = softmax(margins)
        moves = moves - np.take_along_axis(moves, chances.argmax(axis=1)[:, None], axis=1)
        fall = (chances * moves).sum(axis=1, keepdims=True) - moves
        return int((~(fall <= _LARGEST_FALL) & (chances > 0)).any(axis=1).sum())

    def leads(self, margins: Vector, targets: Vector) -> Vector:
        own: Vector = margins[np.arange(len(targets)), targets.astype(np.intp)]
        return own[:, None] - margins

    def summarise_labels(self, targets: Vector) -> LabelSummary:
        counts = np.bincount(targets.astype(np.intp), minlength=self.classes)
        return LabelSummary(tuple(counts.tolist()))

    def null_model(self, labels: Sequence[LabelSummary], rows: Vector) -> tuple[Vector, float]:
        shares, entropy = _shares_and_entropy(labels)
        return np.log(shares) - np.log(shares).mean(), entropy


@dataclass(frozen=True)
class SoftmaxHessian(Softmax):
    """Its slopes are (1 − θ)·Hessian + θ·bound times the margins, given chances as targets."""

    theta: float

    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        centred = margins - (targets * margins).sum(axis=1, keepdims=True)
        blend: Vector = (1 - self.theta) * targets * centred
        return blend + self.theta * self.max_curvature * margins
