"""One agent's part of a linear model's objective."""

import dataclasses
from itertools import combinations

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.cost import LocalCost
from anylag.optim.curvature import Curvature
from anylag.optim.design import Design
from anylag.optim.losses import Loss, Softmax, SoftmaxHessian, softmax
from anylag.optim.metric import MAX_DENSE_SIZE, MetricKind

_COUPLED_SIZE = 1024  # up to here, a refreshed softmax metric couples the classes


class LinearCost(LocalCost):
    """f_i(x) = (1/N) Σ loss_k(x) + (N_i/N)(l2/2)‖w‖², over this agent's N_i of all N rows."""

    def __init__(
        self, design: Design, targets: Vector, loss: Loss, l2: float, all_rows: int
    ) -> None:
        self._design, self._targets, self._loss, self._all_rows = design, targets, loss, all_rows
        self._block_ridge = np.full(design.scaling.size, l2 * design.count / all_rows)
        if design.scaling.intercept:
            self._block_ridge[-1] = 0.0
        self._ridge = np.tile(self._block_ridge, loss.outputs)
        self.work = float((design.entries + design.count + design.scaling.size) * loss.outputs)

    def gradient(self, x: Vector) -> Vector:
        _, summed = self._design.sweep(x, self._loss, self._targets, with_value=False)
        gradient: Vector = summed / self._all_rows + self._ridge * x
        return gradient

    def evaluate(self, x: Vector) -> tuple[float, Vector]:
        total, summed = self._design.sweep(x, self._loss, self._targets, with_value=True)
        pull = self._ridge * x
        return total / self._all_rows + float(pull @ x) / 2, summed / self._all_rows + pull

    def curvature(
        self, kind: MetricKind, at: Vector | None = None, theta: float = 1.0
    ) -> Curvature:
        if at is None:
            return self._weighted(kind, None)
        margins, loss = self._design.margins(at), self._loss
        if isinstance(loss, Softmax) and kind == "dense" and len(at) <= _COUPLED_SIZE:
            coupled = self._coupled(softmax(margins), theta)
            return self._from_matrix(coupled, 1 / self._all_rows, self._ridge)
        local = loss.curvatures(margins, self._targets) / loss.max_curvature
        shared = self._weighted(kind, (1 - theta) * local + theta)
        if not isinstance(loss, Softmax):
            return shared
        # One block, the classes' mean, shapes the metric. The whole Hessian sets the step.
        hessian, chances = SoftmaxHessian(loss.classes, theta), softmax(margins)

        def times(v: Vector) -> Vector:
            _, summed = self._design.sweep(v, hessian, chances, with_value=False)
            product: Vector = summed / self._all_rows + self._ridge * v
            return product

        return dataclasses.replace(shared, size=len(at), times=times)

    def _weighted(self, kind: MetricKind, weights: Vector | None) -> Curvature:
        design, ridge = self._design, self._block_ridge
        factor = self._loss.max_curvature / self._all_rows
        if kind == "dense" or (kind == "identity" and len(ridge) <= MAX_DENSE_SIZE):
            return self._from_matrix(design.gram(weights), factor, ridge)
        return Curvature(
            size=len(ridge),
            times=lambda v: factor * design.gram_times(v, weights) + ridge * v,
            diagonal=lambda: factor * design.gram_diagonal(weights) + ridge,
            floor=float(ridge.min()),
        )

    def _from_matrix(self, matrix: Vector, factor: float, ridge: Vector) -> Curvature:
        matrix *= factor
        matrix[np.diag_indices_from(matrix)] += ridge
        exact, floor = self._loss.quadratic, float(ridge.min())
        return Curvature(len(ridge), matrix.__matmul__, matrix.diagonal, matrix, exact, floor)

    def _coupled(self, chances: Vector, theta: float) -> Vector:
        """The blend for softmax, whose Hessian in a row's margins is Σ p_c·p_e·(1_c − 1_e)²."""
        classes, size = chances.shape[1], self._design.scaling.size
        blocks = np.zeros((classes, size, classes, size))
        for c, e in combinations(range(classes), 2):
            pair = (1 - theta) * self._design.gram(chances[:, c] * chances[:, e])
            blocks[c, :, e] = blocks[e, :, c] = -pair
            blocks[c, :, c] += pair
            blocks[e, :, e] += pair
        bound = theta * self._loss.max_curvature * self._design.gram(None)
        return blocks.reshape(classes * size, -1) + np.kron(np.eye(classes), bound)
