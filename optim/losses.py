"""Losses of one row, as functions of its margins. Margins have a column for each output."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from anylag.common.arrays import Vector

LOGISTIC_KERNEL, HUBER_KERNEL = 0, 1
_LARGEST_EXPONENT = 700.0


class Loss(ABC):
    max_curvature: ClassVar[float] = 1.0
    quadratic: ClassVar[bool] = False

    @property
    def outputs(self) -> int:
        return 1

    @property
    def kernel(self) -> tuple[int, float] | None:
        """The branch of the fused kernel that computes this loss, and its parameter."""
        return None

    @abstractmethod
    def total(self, margins: Vector, targets: Vector) -> float:
        """The loss summed over the rows."""

    @abstractmethod
    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        """Each row's derivative by its margins."""

    @abstractmethod
    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        """For each row, the second derivative at these margins; with several, their mean."""


def sigmoid(values: Vector) -> Vector:
    return 1.0 / (1.0 + np.exp(np.minimum(-values, _LARGEST_EXPONENT)))


def softmax(margins: Vector) -> Vector:
    powers: Vector = np.exp(margins - margins.max(axis=1, keepdims=True))
    powers /= powers.sum(axis=1, keepdims=True)
    return powers


class Logistic(Loss):
    """log(1 + exp(−b·z)), with b = ±1."""

    max_curvature = 0.25

    @property
    def kernel(self) -> tuple[int, float]:
        return LOGISTIC_KERNEL, 0.0

    def total(self, margins: Vector, targets: Vector) -> float:
        return float(np.logaddexp(0.0, -targets * margins[:, 0]).sum())

    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        against = -targets[:, None]
        return against * sigmoid(against * margins)

    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        unlikely = sigmoid(-np.abs(margins[:, 0]))
        return unlikely * (1.0 - unlikely)


@dataclass(frozen=True)
class Huber(Loss):
    """½(z − b)² within `delta` of the target, and linear beyond."""

    delta: float

    @property
    def kernel(self) -> tuple[int, float]:
        return HUBER_KERNEL, self.delta

    def total(self, margins: Vector, targets: Vector) -> float:
        slopes = self.slopes(margins, targets)[:, 0]
        return float(slopes @ (margins[:, 0] - targets - slopes / 2))

    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        return np.clip(margins - targets[:, None], -self.delta, self.delta)

    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        return (np.abs(margins[:, 0] - targets) <= self.delta).astype(np.float64)


@dataclass(frozen=True)
class Squared(Huber):
    """½(z − b)²."""

    quadratic: ClassVar[bool] = True
    delta: float = np.inf


@dataclass(frozen=True)
class Softmax(Loss):
    """log Σ exp(z_c) − z_b, with b the index of the row's class."""

    max_curvature: ClassVar[float] = 0.5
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


@dataclass(frozen=True)
class SoftmaxHessian(Softmax):
    """Its slopes are (1 − θ)·Hessian + θ·bound times the margins, given chances as targets."""

    theta: float

    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        centred = margins - (targets * margins).sum(axis=1, keepdims=True)
        blend: Vector = (1 - self.theta) * targets * centred
        return blend + self.theta * self.max_curvature * margins
