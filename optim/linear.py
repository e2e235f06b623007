"""One agent's part of a linear model's objective."""

import dataclasses
import math
from functools import cached_property
from typing import Any

import numpy as np

from anylag.common.arrays import EPSILON, Matrix, Vector
from anylag.common.errors import TooLarge
from anylag.optim.cost import CostProfile, LocalCost
from anylag.optim.curvature import Curvature
from anylag.optim.design import Design, uses_kernels
from anylag.optim.gram import Gram
from anylag.optim.hessian import coupled_classes, curvature_sums, softmax_coupling
from anylag.optim.losses import Logistic, Loss, Softmax, SoftmaxHessian, softmax
from anylag.optim.metric import MAX_DENSE_SIZE, MetricKind
from anylag.optim.scaling import Scaling
from anylag.optim.sums import RAY_TOLERANCE, CurvatureRequest, Query, Sums, undefined_sums

_COUPLED_SIZE = 1024  # up to here, a refreshed softmax metric couples the classes
_TYPICAL_CURVATURE = 0.1
_CLEAR_LEAD = 1e-3  # along nearly dependent columns, no row moves this far


class LinearCost(LocalCost):
    """f_i(x) = (1/N) Σ loss_k(x) + (N_i/N)(l2/2)‖w‖², over this agent's N_i of all N rows."""

    def __init__(
        self, design: Design, targets: Vector, loss: Loss, l2: float, all_rows: float
    ) -> None:
        self._design, self._targets, self._loss, self._all_rows = design, targets, loss, all_rows
        self._l2, self._gram = l2, Gram(design, l2 / _TYPICAL_CURVATURE)
        self.work = float((design.entries + design.count + design.scaling.size) * loss.outputs)

    def profile(self) -> CostProfile:
        design = self._design
        lengths = np.zeros(1) if design.dense else np.diff(design.rows.indptr).astype(np.float64)
        return CostProfile(
            design.count,
            design.entries,
            float(lengths @ lengths),
            self._loss.summarise_labels(self._targets),
            has_hessian=True,
        )

    def load_kernel(self) -> None:
        """That of a pass over the rows, which brings numba in. Any thread may call this."""
        if self._design.compiled:
            few = _first_rows(self._design.rows)
            x = np.zeros(self._loss.outputs * few.scaling.size)
            few.sweep(x, self._loss, self._targets[: few.count], with_margins=True)

    def gradient(self, x: Vector) -> Vector:
        summed = self._design.sweep(x, self._loss, self._targets, with_value=False).gradient
        gradient: Vector = summed / self._all_rows + self._ridge * x
        return gradient

    def evaluate(self, x: Vector) -> tuple[float, Vector]:
        summed, pull = self._design.sweep(x, self._loss, self._targets), self._ridge * x
        value = summed.total / self._all_rows + float(pull @ x) / 2
        return value, summed.gradient / self._all_rows + pull

    def answer(self, query: Query) -> Sums:
        design, loss, targets, rows = self._design, self._loss, self._targets, self._all_rows
        several = query.coupling and loss.outputs > 1
        summed = design.sweep(
            query.x,
            loss,
            targets,
            coupled=query.coupling and not several,
            with_margins=several or query.curvature is not None,
        )
        rounding = self._rounding(query.x, summed.total)
        if not (math.isfinite(summed.total + rounding) and np.isfinite(summed.gradient).all()):
            return undefined_sums(len(query.x))
        parts: dict[str, Any] = {"gradient": summed.gradient, "coupling": summed.coupling}
        if several and summed.margins is not None:
            parts["coupling"] = softmax_coupling(self._gram, loss, summed.margins, targets)
        parts = {k: np.divide(v, rows, out=v) for k, v in parts.items() if v is not None}
        if query.curvature and summed.margins is not None:
            parts |= curvature_sums(
                self._gram, loss, summed.margins, targets, query.curvature, rows
            )
        if not all(np.isfinite(part).all() for part in parts.values()):
            raise TooLarge
        if move := query.move:
            both = design.margins(np.concatenate([move.base, move.step]))
            margins, moves = np.hsplit(both, 2)
            parts["too_far"] = loss.too_far(margins, moves, targets)
        if query.ray is not None:
            parts["against"], parts["favoured"] = self._sides(query.ray)
        return Sums(summed.total / rows, rounding / rows, **parts)

    def curvature(
        self, kind: MetricKind, at: Vector | None = None, theta: float = 1.0
    ) -> Curvature:
        if at is None:
            return self._weighted(kind, None)
        margins, loss, gram = self._design.margins(at), self._loss, self._gram
        if isinstance(loss, Softmax) and kind == "dense" and len(at) <= _COUPLED_SIZE:
            coupled = coupled_classes(gram, softmax(margins), np.array(gram.all_columns))
            bound = np.kron(np.eye(loss.classes), loss.max_curvature * gram.matrix(None))
            blend = (1 - theta) * coupled + theta * bound
            return self._from_matrix(blend, 1 / self._all_rows, self._ridge)
        local = loss.curvatures(margins, self._targets) / loss.max_curvature
        shared = self._weighted(kind, (1 - theta) * local + theta)
        if not isinstance(loss, Softmax):
            return shared
        # One block, the classes' mean, shapes the metric. The whole Hessian sets the step.
        hessian, chances = SoftmaxHessian(loss.classes, theta), softmax(margins)

        def times(v: Vector) -> Vector:
            summed = self._design.sweep(v, hessian, chances, with_value=False).gradient
            product: Vector = summed / self._all_rows + self._ridge * v
            return product

        return dataclasses.replace(shared, size=len(at), times=times)

    @cached_property
    def _ridge(self) -> Vector:
        design = self._design
        block = np.full(design.scaling.size, self._l2 * design.count / self._all_rows)
        if design.scaling.intercept:
            block[-1] = 0.0
        return np.tile(block, self._loss.outputs)

    def _rounding(self, x: Vector, total: float) -> float:
        """From the sum itself, and from margins whose terms cancel, as seen in a few rows."""
        span, margins, sizes, stored_sizes = self._design.specimens(x)
        targets = self._targets[span]
        shifts = self._loss.slopes(margins, targets) * (2 * EPSILON * sizes)
        bends = self._loss.own_curvatures(margins, targets) * (2 * EPSILON * stored_sizes) ** 2
        repeats = self._design.count / len(margins)
        scattered = 2 * math.sqrt(repeats) * float(np.linalg.norm(shifts))
        return 4 * EPSILON * total + scattered + repeats * float(bends.sum())

    def _sides(self, ray: Vector) -> tuple[int, int]:
        """The ray moves margins by about 1. Each row may err by a fraction of its own terms."""
        weights, bias = self._design.scaling.unscale(ray)
        bias[np.abs(bias) < RAY_TOLERANCE] = 0.0
        sizes = self._design.stored_times(weights, bias, absolute=True).max(axis=1)
        leads = self._loss.leads(self._design.stored_times(weights, bias), self._targets)
        slack = RAY_TOLERANCE * np.minimum(sizes, 1.0)
        return int((leads.min(axis=1) < -slack).sum()), int((leads.max(axis=1) > _CLEAR_LEAD).sum())

    def _weighted(self, kind: MetricKind, weights: Vector | None) -> Curvature:
        gram, ridge = self._gram, self._ridge[: self._design.scaling.size]
        factor = self._loss.max_curvature / self._all_rows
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

    def __init__(self, scaling: Scaling, loss: Loss) -> None:
        row = np.zeros((1, len(scaling.gain)), np.uint8)
        super().__init__(Design(row, scaling), np.ones(1), loss, 0.0, math.inf)

    def profile(self) -> CostProfile:
        return CostProfile(has_hessian=True)

    def answer(self, query: Query) -> Sums:
        return super().answer(dataclasses.replace(query, move=None, ray=None))


def _first_rows(rows: Matrix) -> Design:
    """Just enough to call the kernels on."""
    width = rows.shape[1]
    return Design(rows[:2], Scaling(np.ones(width), np.zeros(width), True), compiled=True)


def load_kernels(rows: Matrix, *, softmax: bool) -> None:
    """Load the kernels for rows like these, so that forked agents inherit them."""
    if not uses_kernels(rows):
        return
    design, width = _first_rows(rows), rows.shape[1]
    columns = (0, width)
    for loss in [Logistic(), Softmax(3)] if softmax else [Logistic()]:
        cost = LinearCost(design, np.ones(design.count), loss, 1.0, design.count)
        for single in (False, True):
            request = CurvatureRequest(columns=columns, share=0.5, single=single)
            cost.answer(Query(np.zeros(loss.outputs * (width + 1)), request))
