"""The base of each family whose loss is a sum over rows."""

from abc import abstractmethod
from typing import Any

import numpy as np

from anylag.common.arrays import Vector
from anylag.models.family import Family, LabelSummary, ModelCost
from anylag.models.frame import Frame
from anylag.shards import Encoded, FeatureSpace, Shard

LOGISTIC_KERNEL, HUBER_KERNEL, TWEEDIE_KERNEL = range(3)


class RowFamily(Family):
    """Its functions give a value for each row, before any weight."""

    safe_move = 0.0
    """No row is taken `too_far` if no margin moves by more than this."""

    def cost(
        self, frame: Frame, shard: Shard, rows: Encoded | None, folds: np.ndarray | None, l2: float
    ) -> ModelCost:
        from anylag.models.linear.cost import linear_cost  # a stored model needs none of that

        return linear_cost(self, frame, shard, rows, folds, l2)

    def targets(self, frame: Frame, labels: Vector) -> tuple[Vector, Vector | None]:
        """For each row, what the loss compares its margins with, and any factor of its weight."""
        return labels, None

    @np.errstate(all="ignore")
    def score(self, space: FeatureSpace, margins: Vector, labels: Any) -> str:
        squared = float(np.mean((self.predict(margins) - labels) ** 2))
        score = f"RMSE {squared**0.5:.6g}"
        if self.label_domain != "any":
            return f"{score}, mean deviance {2 * self.values(margins, labels).mean():.6g}"
        return score + (f", R² {1 - squared / labels.var():.6f}" if labels.var() else "")

    @property
    def kernel(self) -> tuple[int, float] | None:
        """The branch of the fused kernel that computes this loss, and its parameter."""
        return None

    @abstractmethod
    def values(self, margins: Vector, targets: Vector) -> Vector: ...

    @abstractmethod
    def slopes(self, margins: Vector, targets: Vector) -> Vector:
        """Each row's derivative by its margins."""

    @abstractmethod
    def curvatures(self, margins: Vector, targets: Vector) -> Vector:
        """For each row, the second derivative at these margins; with several, their mean."""

    def higher_derivatives(self, margins: Vector, curvatures: Vector) -> tuple[Vector, Vector]:
        """The third and the fourth."""
        raise NotImplementedError

    def own_curvatures(self, margins: Vector, targets: Vector, damping: float = 0.0) -> Vector:
        """Each row's second derivative by each of its margins."""
        return self.curvatures(margins, targets)[:, None]

    def curvature_roots(self, margins: Vector, targets: Vector) -> Vector:
        """For each row, vectors whose outer products sum to its Hessian in the margins."""
        return np.sqrt(self.curvatures(margins, targets))[:, None, None]

    def leeway(self, margins: Vector, targets: Vector) -> Vector:
        """For one margin: moving a slope by δ·leeway lowers its tangent by at most δ²·leeway."""
        return self.curvatures(margins, targets)

    def expected_curvatures(self, margins: Vector, targets: Vector) -> Vector:
        """The mean of `curvatures` over the labels that the model predicts."""
        return self.curvatures(margins, targets)

    @abstractmethod
    def too_far(self, margins: Vector, moves: Vector, targets: Vector) -> np.ndarray:
        """The rows for which slope + curvature·move is not feasible for the dual."""

    def leads(self, moves: Vector, targets: Vector) -> Vector:
        """Negative where a long way along the move raises the loss; positive if it lowers it."""
        return np.zeros_like(moves)

    @abstractmethod
    def summarise_labels(
        self, targets: Vector, weights: Vector, offsets: Vector
    ) -> LabelSummary: ...

    def likelihood_constant(self, targets: Vector, weights: Vector) -> float:
        return 0.0

    def statistics(self, margins: Vector, targets: Vector, weights: Vector) -> Vector:
        pearson = 0.0
        if self.has_dispersion:
            squares = self.slopes(margins, targets)[:, 0] ** 2
            expected = self.expected_curvatures(margins, targets)
            pearson = float(weights @ np.divide(squares, expected, squares, where=expected > 0))
        return np.array([pearson, self.likelihood_constant(targets, weights)])
