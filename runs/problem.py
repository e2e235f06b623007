"""The problem that all agents agree on."""

from dataclasses import dataclass, field

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.admm.local import Coupling, whole_vector
from anylag.optim.inference.errors import ErrorKind
from anylag.optim.inference.validation import Path
from anylag.optim.losses import Loss, make_loss
from anylag.optim.objective import Objective
from anylag.optim.penalty import Penalty
from anylag.optim.scaling import Scaling
from anylag.runs.options import LossName
from anylag.shards import ColumnStatistics, FeatureSpace, Summary, Totals

_WIDE = 1 << 18


@dataclass(frozen=True)
class DataSummary:
    """What an agent holds: a summary of its rows, the dimension of its cost, or a subproblem."""

    summary: Summary | None = None
    dimension: int = 0
    totals: Totals | None = None
    mask_key: str = ""
    """Under secure sums, its public key. The summary and the totals then have no figures."""
    has_prox: bool = False
    subproblem: tuple[Coupling, ...] | None = None
    """The names that it uses."""

    @property
    def needs_admm(self) -> bool:
        return self.has_prox or self.subproblem is not None

    @property
    def couplings(self) -> tuple[Coupling, ...]:
        """For an agent without rows."""
        return (whole_vector(self.dimension),) if self.subproblem is None else self.subproblem

    @property
    def rows(self) -> int:
        return self.summary.rows if self.summary else 0


@dataclass(frozen=True)
class Problem:
    agents: int
    width: int
    l2: float
    l1: float
    lower: tuple[float | None, ...]
    upper: tuple[float | None, ...]
    space: FeatureSpace | None = None
    """None for users' own costs, which need none of the fields below."""
    loss: LossName | None = None
    positive: tuple[str, ...] = ()
    huber_delta: float = 1.0
    intercept: bool = False
    divisor: Vector = field(default_factory=lambda: np.ones(1))
    centre: Vector = field(default_factory=lambda: np.zeros(1))
    """feature = (column − centre)/divisor. A single entry stands for every column."""
    power: float = 1.5
    ties: str = "efron"
    totals: Totals | None = None
    """Over all agents. None where each row weighs 1, and has only features and a label."""
    class_weights: tuple[float, ...] = ()
    """What the weight of each class's rows is multiplied by, to balance them."""
    sites: int = 0
    """The agents that have rows."""
    errors: ErrorKind | None = None
    path: Path | None = None
    couplings: tuple[Coupling, ...] = ()
    """Only with subproblems or a prox. x then has each name's shared value, or else its price."""
    has_subproblems: bool = False

    @property
    def weight(self) -> float:
        """Of all rows."""
        return self.totals.weight if self.totals else self.space.rows if self.space else 0

    @property
    def is_weighted(self) -> bool:
        return bool(self.class_weights or (self.totals and self.totals.weighted))

    @property
    def outputs(self) -> int:
        return len(self.space.classes) if self.space and self.loss == "softmax" else 1

    @property
    def dimension(self) -> int:
        return self.outputs * (self.width + self.intercept)

    def scaling(self, unit: float = 1.0) -> Scaling:
        """For stored values that are the columns divided by `unit`."""
        gain, shift = unit / self.divisor, self.centre / unit
        if self.width < _WIDE:
            return Scaling(gain * np.ones(self.width), shift * np.ones(self.width), self.intercept)
        shape = (self.width,)  # an entry that stands for every column then takes no memory
        return Scaling(np.broadcast_to(gain, shape), np.broadcast_to(shift, shape), self.intercept)

    def in_users_units(self, points: Vector) -> Vector:
        """For a row of each x: every output's coefficients in turn, each with its intercept."""
        if self.space is None:
            return points
        weights, biases = self.scaling().unscale(points)
        table = np.column_stack([weights, biases]) if self.intercept else weights
        return table.reshape(points.shape)

    def from_users_units(self, x: Vector) -> Vector:
        if self.space is None:
            return x
        scaling, table = self.scaling(), x.reshape(self.outputs, -1).copy()
        if self.intercept:
            table[:, -1] += table[:, : self.width] @ scaling.shift
        table[:, : self.width] /= scaling.gain
        return table.ravel()

    def reach(self, columns: ColumnStatistics) -> Vector:
        """The largest size of each feature."""
        largest = np.maximum(columns.maximum - self.centre, self.centre - columns.minimum)
        return np.asarray(largest / self.divisor)

    def objective(self, convexity: float = 0.0) -> Objective:
        loss, rows = (self.loss_function(), self.space.rows) if self.space else (None, 0)
        sizes = self.width, self.outputs, self.intercept
        return Objective(*sizes, self.l2, self.penalty(), loss, rows, convexity, self.is_weighted)

    def loss_function(self) -> Loss:
        parameters = {"delta": self.huber_delta, "power": self.power, "ties": self.ties}
        return make_loss(self.loss or "logistic", classes=self.outputs, **parameters)

    def targets(self, labels: Vector) -> Vector:
        if self.space is None or self.loss != "logistic":
            return labels
        signs = np.where(np.isin(self.space.classes, self.positive), 1.0, -1.0)
        return signs[labels.astype(np.intp)]

    def penalty(self) -> Penalty | None:
        if not (self.l1 or self.lower or self.upper):
            return None

        def for_all(weights: Vector | float, intercept: float) -> Vector:
            block = np.append(np.ones(self.width) * weights, [intercept] * self.intercept)
            return np.tile(block, self.outputs)

        lower, upper = self.box()
        return Penalty(
            for_all(self.l1, 0.0),
            for_all(lower * self.divisor, -np.inf),
            for_all(upper * self.divisor, np.inf),
        )

    def box(self) -> tuple[Vector, Vector]:
        """The bounds on the coefficients, in the columns' own units."""
        lower = [-np.inf if bound is None else bound for bound in self.lower or (None,)]
        upper = [np.inf if bound is None else bound for bound in self.upper or (None,)]
        return np.array(lower), np.array(upper)
