"""What a loss must say. Margins have a column for each output."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from anylag.common.arrays import LabelDomain, Vector
from anylag.common.errors import InputError

LOGISTIC_KERNEL, HUBER_KERNEL, TWEEDIE_KERNEL = range(3)
# A proof needs chances that stay at or above zero. Half of that keeps clear of rounding, so that
# separated classes, which lie exactly on the edge, never pass.
LARGEST_FALL = 0.5
_FARTHEST_OFFSET = 500.0


@dataclass(frozen=True)
class LabelSummary:
    """Enough of one agent's labels to fit the model that has only an intercept."""

    counts: tuple[float, ...] = ()
    """The weight of each class."""
    location: float = 0.0
    total: float = 0.0
    """The best constant and the summed loss at it; for a classifier, minus the mean offset."""
    pull: float = 0.0
    """The weight that this location has among the other agents'."""


@dataclass(frozen=True)
class Loss(ABC):
    """Never negative. For a likelihood it is half the deviance."""

    max_curvature: ClassVar[float] = 1.0
    quadratic: ClassVar[bool] = False
    classifies: ClassVar[bool] = False
    can_separate: ClassVar[bool] = False
    """Whether it can fall for ever along a direction."""
    can_be_damped: ClassVar[bool] = False
    starts_damped: ClassVar[bool] = False
    """Damping lends curvature to rows that have next to none, so that steps stay in reach."""
    safe_move: ClassVar[float] = 0.0
    """No row is taken `too_far` if no margin moves by more than this."""
    label_domain: ClassVar[LabelDomain] = "any"
    has_likelihood: ClassVar[bool] = True
    has_dispersion: ClassVar[bool] = False
    log_link: ClassVar[bool] = False
    ratio: ClassVar[str | None] = None
    """What the exponential of a coefficient is called."""
    alias_tolerance: ClassVar[float] = 1e-11
    """A column is aliased if the earlier ones leave less than this share of it, as in R's glm."""

    @property
    def outputs(self) -> int:
        return 1

    @property
    def safe_shift(self) -> float:
        """Slopes stay feasible for the dual when they move by this many times the `leeway`."""
        return 1.0

    @abstractmethod
    def null_model(self, labels: Sequence[LabelSummary]) -> tuple[Vector, float]:
        """The intercepts and the summed loss of the best model without features, or near them."""

    def log_likelihood(
        self, deviance: float, constant: float, rows: int, weight: float
    ) -> float | None:
        """As R gives it. `constant` is the part that no coefficient changes."""
        return constant - deviance / 2


class RowLoss(Loss):
    """A sum over rows. Its functions give a value for each row, before any weight."""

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


def shares_and_entropy(labels: Sequence[LabelSummary]) -> tuple[Vector, float]:
    """Of the classes. The entropy is summed over the rows."""
    counts: Vector = np.sum([own.counts for own in labels], axis=0, dtype=np.float64)
    shares = np.where(counts > 0, counts, counts[counts > 0].min() / 2) / counts.sum()
    return shares, float(-counts @ np.log(shares))


def check_exponents(offsets: Vector, scaled: str, remedy: str) -> None:
    if (farthest := float(np.abs(offsets).max(initial=0.0))) > _FARTHEST_OFFSET:
        raise InputError(
            f"An offset of size {farthest:g} is too large for the log link, which multiplies "
            f"{scaled} by its exponential. {remedy}"
        )
