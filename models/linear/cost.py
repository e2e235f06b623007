"""One agent's part of a linear model's objective."""

import dataclasses
import math
from functools import cached_property

import numpy as np

from anylag.common.arrays import EPSILON, Matrix, Vector, slabs
from anylag.common.errors import TooLarge
from anylag.common.terms import Terms
from anylag.models.family import LabelSummary, ModelCost
from anylag.models.frame import Frame
from anylag.models.kernels import is_habit
from anylag.models.linear.datafit import Datafit
from anylag.models.linear.design import Design, Pass, kind_of, preloaded, uses_kernels
from anylag.models.linear.family import RowFamily
from anylag.models.linear.gram import Gram
from anylag.models.linear.hessian import (
    cluster_sums,
    coupled_classes,
    curvature_sums,
    softmax_coupling,
)
from anylag.models.logistic import Logistic
from anylag.models.softmax import Softmax, SoftmaxHessian, softmax
from anylag.optim.blocks import CurvatureRequest, CurvatureSums, root_sums
from anylag.optim.cost import CostProfile, SmoothCost
from anylag.optim.curvature import Curvature
from anylag.optim.metric import MAX_DENSE_SIZE, MetricKind
from anylag.optim.scaling import Scaling
from anylag.optim.sums import (
    CLEAR_LEAD,
    HUGE_LOSS,
    RAY_TOLERANCE,
    Move,
    Query,
    Sums,
    undefined_sums,
)
from anylag.shards import Encoded, Shard

_COUPLED_SIZE = 1024  # up to here, a refreshed softmax metric couples the classes
_TYPICAL_CURVATURE = 0.1


class LinearCost(SmoothCost, ModelCost):
    """f_i(x) = (1/W) Σ weight_k·loss_k(x) + (W_i/W)(l2/2)‖w‖², where the rows weigh W_i of W."""

    def __init__(
        self,
        design: Design,
        fit: Datafit,
        l2: float,
        all_weight: float,
        folds: np.ndarray | None = None,
        groups: np.ndarray | None = None,
    ) -> None:
        self._groups = groups
        self._design, self._fit, self._loss, self._all_weight = design, fit, fit.loss, all_weight
        self._l2, self._gram, self._folds = l2, Gram(design, l2 / _TYPICAL_CURVATURE), folds
        kernels = kind_of(design.rows), fit.loss.outputs > 1
        self.may_compile = design.compiled and kernels not in preloaded
        self.work = float((design.entries + design.count + design.scaling.size) * fit.loss.outputs)

    def profile(self) -> CostProfile:
        design = self._design
        lengths = np.zeros(1) if design.dense else np.diff(design.rows.indptr).astype(np.float64)
        return CostProfile(design.count, design.entries, float(lengths @ lengths), has_hessian=True)

    @np.errstate(over="ignore", invalid="ignore")
    def summarise_labels(self) -> LabelSummary:
        return self._fit.summarise_labels()

    @np.errstate(over="ignore", invalid="ignore")
    def null_loss(self, intercepts: Vector) -> float:
        return self._fit.total(self._fit.shifted(np.tile(intercepts, (self._design.count, 1))))

    def load_kernel(self) -> None:
        """That of a pass over the rows, which brings numba in. Any thread may call this."""
        few = _first_rows(self._design.rows)
        x = np.zeros(self._loss.outputs * few.scaling.size)
        few.sweep(x, self._fit[: few.count], with_margins=True)

    def gradient(self, x: Vector) -> Vector:
        summed = self._design.sweep(x, self._fit, with_value=False).gradient
        gradient: Vector = summed / self._all_weight + self._ridge * x
        return gradient

    def evaluate(self, x: Vector) -> tuple[float, Vector]:
        summed, pull = self._design.sweep(x, self._fit), self._ridge * x
        value = summed.total / self._all_weight + float(pull @ x) / 2
        return value, summed.gradient / self._all_weight + pull

    @np.errstate(over="ignore", invalid="ignore")
    def answer(self, query: Query) -> Sums:
        design, loss, weight = self._design, self._loss, self._all_weight
        fit = self._fit if query.fold is None else self._fit.without(self._rows_of(query.fold))
        if query.parameters:
            fit = dataclasses.replace(fit, loss=loss.at(query.parameters))
        # Before the pass, whose arrays then reuse this memory.
        parts = {"move": np.array([float(self._too_far(query.move, fit))])} if query.move else {}
        several = query.coupling and loss.outputs > 1
        summed = design.sweep(
            query.x,
            fit,
            coupled=query.coupling and not several,
            with_margins=bool(
                several or query.curvature or query.statistics or query.fold is not None
            ),
        )
        rounding = self._rounding(query.x, fit, summed.total)
        if not (math.isfinite(summed.total + rounding) and np.isfinite(summed.gradient).all()):
            return undefined_sums(len(query.x))
        curvature, parts = (
            self._curvature(query, fit, summed),
            parts | self._parts(query, fit, summed),
        )
        gradient = np.divide(summed.gradient, weight, out=summed.gradient)
        sums = Sums(summed.total / weight, rounding / weight, gradient, curvature, parts)
        if all(np.isfinite(values).all() for values in sums.arrays.values()):
            return sums
        if query.is_trial and math.isinf(loss.max_curvature):
            return undefined_sums(len(query.x))
        raise TooLarge

    def _curvature(self, query: Query, fit: Datafit, summed: Pass) -> CurvatureSums:
        if not (request := query.curvature) or summed.margins is None:
            return CurvatureSums()
        if request.of == "site-score":
            return root_sums(summed.gradient[None, :], request, self._all_weight)
        if request.of == "cluster-scores":
            groups = np.zeros(len(fit.targets), np.intp) if self._groups is None else self._groups
            slopes = fit.slopes(summed.margins)
            return cluster_sums(self._design, slopes, groups.ravel(), request, self._all_weight)
        return curvature_sums(self._gram, fit, summed.margins, request, self._all_weight)

    def _parts(self, query: Query, fit: Datafit, summed: Pass) -> Terms:
        weight, margins, coupling, parts = self._all_weight, summed.margins, summed.coupling, {}
        if query.coupling and fit.loss.outputs > 1 and margins is not None:
            coupling = softmax_coupling(self._gram, fit, margins)
        if coupling is not None:
            parts["coupling"] = np.divide(coupling, weight, out=coupling)
        if query.ray is not None:
            parts["ray"] = np.array(self._sides(query.ray, fit), np.float64)
        if query.statistics and margins is not None:
            parts["statistics"] = fit.loss.statistics(margins, fit.targets, fit.each_weight)
        if fit.held_out is not None and margins is not None:
            held = self._fit[fit.held_out]
            sums = np.array([held.total(margins[fit.held_out]), held.each_weight.sum()])
            parts["fold"] = np.fmin(sums / weight, HUGE_LOSS)
        return parts

    def _rows_of(self, fold: int) -> np.ndarray:
        return np.zeros(self._design.count, bool) if self._folds is None else self._folds == fold

    def curvature(
        self, kind: MetricKind, at: Vector | None = None, theta: float = 1.0
    ) -> Curvature:
        fit, loss, gram = self._fit, self._loss, self._gram
        if at is None:
            return self._weighted(kind, fit.weights)
        margins = fit.shifted(self._design.margins(at))
        if isinstance(loss, Softmax) and kind == "dense" and len(at) <= _COUPLED_SIZE:
            coupled = coupled_classes(gram, fit, softmax(margins), np.array(gram.all_columns))
            bound = np.kron(np.eye(loss.classes), loss.max_curvature * gram.matrix(fit.weights))
            blend = (1 - theta) * coupled + theta * bound
            return self._from_matrix(blend, 1 / self._all_weight, self._ridge)
        local = loss.curvatures(margins, fit.targets) / loss.max_curvature
        shared = self._weighted(kind, fit.weigh((1 - theta) * local + theta))
        if not isinstance(loss, Softmax):
            return shared
        # One block, the classes' mean, shapes the metric. The whole Hessian sets the step.
        hessian = Datafit(SoftmaxHessian(loss.classes, theta), softmax(margins), fit.weights)

        def times(v: Vector) -> Vector:
            summed = self._design.sweep(v, hessian, with_value=False).gradient
            product: Vector = summed / self._all_weight + self._ridge * v
            return product

        return dataclasses.replace(shared, size=len(at), times=times)

    @cached_property
    def _ridge(self) -> Vector:
        design = self._design
        weight = design.count if self._fit.weights is None else self._fit.weights.sum()
        block = np.full(design.scaling.size, self._l2 * weight / self._all_weight)
        if design.scaling.intercept:
            block[-1] = 0.0
        return np.tile(block, self._loss.outputs)

    def _rounding(self, x: Vector, fit: Datafit, total: float) -> float:
        """From the sum itself, and from margins whose terms cancel, as seen in a few rows."""
        span, margins, sizes, stored_sizes = self._design.specimens(x)
        if (few := fit[span]).offsets is not None:
            sizes = sizes + np.abs(few.offsets)[:, None]
        shifts = few.slopes(margins := few.shifted(margins)) * (2 * EPSILON * sizes)
        bends = few.own_curvatures(margins) * (2 * EPSILON * stored_sizes) ** 2
        repeats = self._design.count / len(margins)
        scattered = 2 * math.sqrt(repeats) * float(np.linalg.norm(shifts))
        return 4 * EPSILON * total + scattered + repeats * float(bends.sum())

    def _too_far(self, move: Move, fit: Datafit) -> int:
        moves = self._design.margins(move.step)
        if np.maximum(moves.max(), -moves.min()) <= fit.loss.safe_move:
            return 0
        margins = fit.shifted(self._design.margins(move.base))
        return sum(
            fit[rows].count(fit.loss.too_far(margins[rows], moves[rows], fit.targets[rows]))
            for rows in slabs(moves)
        )

    def _sides(self, ray: Vector, fit: Datafit) -> tuple[int, int]:
        """The ray moves margins by about 1. Each row may err by a fraction of its own terms."""
        weights, bias = self._design.scaling.unscale(ray)
        bias[np.abs(bias) < RAY_TOLERANCE] = 0.0
        sizes = self._design.stored_times(weights, bias, absolute=True).max(axis=1)
        leads = self._loss.leads(self._design.stored_times(weights, bias), fit.targets)
        slack = RAY_TOLERANCE * np.minimum(sizes, 1.0)
        return fit.count(leads.min(axis=1) < -slack), fit.count(leads.max(axis=1) > CLEAR_LEAD)

    def _weighted(self, kind: MetricKind, weights: Vector | None) -> Curvature:
        gram, ridge = self._gram, self._ridge[: self._design.scaling.size]
        factor = self._loss.max_curvature / self._all_weight
        if kind == "dense" or (kind == "identity" and len(ridge) <= MAX_DENSE_SIZE):
            return self._from_matrix(gram.matrix(weights), factor, ridge)
        return Curvature(
            size=len(ridge),
            times=lambda v: factor * gram.times(v, weights) + ridge * v,
            diagonal=lambda: factor * gram.diagonal(weights) + ridge,
            floor=float(ridge.min()),
        )

    def _from_matrix(self, matrix: Vector, factor: float, ridge: Vector) -> Curvature:
        matrix *= factor
        matrix[np.diag_indices_from(matrix)] += ridge
        exact, floor = self._loss.quadratic, float(ridge.min())
        return Curvature(len(ridge), matrix.__matmul__, matrix.diagonal, matrix, exact, floor)


class EmptyCost(LinearCost):
    """The zero cost of an agent with no rows. One weightless row gives its answers their shapes."""

    def __init__(self, scaling: Scaling, loss: RowFamily) -> None:
        row = np.zeros((1, len(scaling.gain)), np.uint8)
        super().__init__(Design(row, scaling), Datafit(loss, np.ones(1)), 0.0, math.inf)

    def profile(self) -> CostProfile:
        return CostProfile(has_hessian=True)

    def summarise_labels(self) -> LabelSummary:
        return LabelSummary()

    def answer(self, query: Query) -> Sums:
        sums = super().answer(dataclasses.replace(query, x=np.zeros(len(query.x))))
        return dataclasses.replace(sums, parts={k: 0 * v for k, v in sums.parts.items()})


def linear_cost(
    family: RowFamily,
    frame: Frame,
    shard: Shard,
    rows: Encoded | None,
    folds: np.ndarray | None,
    l2: float,
) -> LinearCost:
    if rows is None:
        return EmptyCost(frame.scaling(), family)
    fit = Datafit.of(family, frame, shard, rows.labels)
    design = Design(
        rows.matrix, frame.scaling(rows.unit), compiled=uses_kernels(rows.matrix, frame.sites)
    )
    return LinearCost(design, fit, l2, frame.totals.weight, folds, shard.annotations.groups)


def _first_rows(rows: Matrix) -> Design:
    """Just enough to call the kernels on."""
    width = rows.shape[1]
    return Design(rows[:2], Scaling(np.ones(width), np.zeros(width), True), compiled=True)


def load_kernels(rows: Matrix, shards: float, *, softmax: bool) -> None:
    """Load the kernels for rows like these, so that forked agents inherit them."""
    if not (uses_kernels(rows, shards) or (uses_kernels(rows) and is_habit(kind_of(rows)))):
        return
    design, width = _first_rows(rows), rows.shape[1]
    columns = (0, width)
    for loss in [Logistic(), Softmax(3)] if softmax else [Logistic()]:
        cost = LinearCost(design, Datafit(loss, np.ones(design.count)), 1.0, design.count)
        for single in (False, True):
            request = CurvatureRequest(columns=columns, share=0.5, single=single)
            cost.answer(Query(np.zeros(loss.outputs * (width + 1)), request))
    design.margins(np.zeros(width + 1))
    Gram(design).upper(np.ones(design.count), np.array(columns))
    preloaded.update([(kind_of(rows), False), (kind_of(rows), softmax)])
