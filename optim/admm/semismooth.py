"""Solves of a penalised conic program by Newton's method, each starting from the last.

An interior-point answer on a curved boundary has only half of its digits right. A few Newton
steps on the optimality conditions give the rest, and follow the targets as they move.
"""

from collections import defaultdict

import numpy as np
from scipy import sparse

from anylag.common.arrays import Indices, Matrix, Vector
from anylag.optim.admm.cones import COMPLEMENTARITY
from anylag.optim.admm.faces import DENSE_UP_TO, Equations, Stuck
from anylag.optim.admm.interior import Answer
from anylag.optim.admm.program import Cone, Program, largest, quickest

_TOLERANCE = 2e-14
"""For each residual, relative to the numbers that it is made of."""
_ROUGH = 1e4
"""How many tolerances are accepted once steps no longer help."""
_CONTRACTION = 0.02
"""A step that leaves more of the residual than this calls for a new factor."""
_SPARE_STEPS = 10
"""So do this many steps beyond the first of each solve."""
_REGULARISATION = 1e-10
_MOST_FACTORS = 16
_MOST_BLOCK_ENTRIES = 2_000_000


class Semismooth:
    """The unknowns are x and then the duals. A factor is kept for as long as it converges fast."""

    def __init__(self, program: Program, answer: Answer, weights: Vector) -> None:
        if sum(cone.size**2 for cone in program.cones) > _MOST_BLOCK_ENTRIES:
            raise Stuck
        self._size = size = len(answer.x)
        self._point = np.append(answer.x, answer.dual)
        self._inequalities = slice(size + program.equalities, size + program.linear_rows)
        starts: dict[Cone, list[int]] = defaultdict(list)
        start = self._inequalities.stop
        for cone in program.cones:
            starts[cone].append(start)
            start += cone.size
        self._groups = [
            (COMPLEMENTARITY[cone.kind](cone), np.add.outer(first, np.arange(cone.size)))
            for cone, first in starts.items()
        ]
        linear = np.arange(self._inequalities.stop)
        blocks: list[Indices] = [linear[:, None]] + [rows for _, rows in self._groups]
        self._pattern = (
            np.concatenate([np.repeat(rows, rows.shape[1]) for rows in blocks]),
            np.concatenate([np.tile(rows, rows.shape[1]).ravel() for rows in blocks]),
        )
        self._unweighted = sparse.block_array(
            [[program.hessian, program.matrix.T], [-program.matrix, None]], format="csr"
        )
        self._offset = np.append(program.slope, program.bound)
        self._slope, self._curvature = largest(program.slope), largest(program.hessian.data)
        self._last_offset, self._spare_steps = self._offset, 0
        self._set_weights(weights)

    def solve(self, targets: Vector, weights: Vector) -> Vector:
        if weights.tobytes() != self._weights.tobytes():
            self._set_weights(weights)
        offset = self._offset.copy()
        offset[: len(weights)] -= weights * targets
        try:
            with np.errstate(all="ignore"):
                self._point = self._iterate(offset, targets)
        except np.linalg.LinAlgError:
            raise Stuck from None
        self._last_offset = offset
        return self._point[: self._size]

    def _set_weights(self, weights: Vector) -> None:
        self._weights = weights.copy()
        diagonal = np.zeros(len(self._offset))
        diagonal[: len(weights)] = weights
        system = self._unweighted + sparse.diags_array(diagonal)
        self._system = system.toarray() if len(diagonal) <= DENSE_UP_TO else system
        self._quick_system = quickest(system)
        self._equations: Equations | None = None

    def _iterate(self, offset: Vector, targets: Vector) -> Vector:
        point, factors = self._point, 0
        if self._equations is None or self._spare_steps < 0:
            factors = 1
            residual = self._factor(point, offset, targets)
        else:
            residual = offset - self._last_offset  # the last point solved the last equations
        previous = self._error(point, residual)
        step = self._step(residual)
        for count in range(6 * _MOST_FACTORS):
            trial = point - step
            residual = self._residual(trial, offset)
            error = self._error(trial, residual)
            if not error < np.inf:  # outside a cone's domain
                step = step / 2
                continue
            point = trial
            has_stalled = factors > 0 and error > previous / 2
            if error <= 1 or (has_stalled and error <= (_ROUGH if factors > 5 else 10)):
                self._spare_steps -= 0 if factors else count
                return point
            if error > _CONTRACTION * previous:
                if (factors := factors + 1) > _MOST_FACTORS:
                    break
                residual = self._factor(point, offset, targets)
                error = self._error(point, residual)
            step, previous = self._step(residual), error
        raise Stuck

    def _step(self, residual: Vector) -> Vector:
        assert self._equations is not None
        return self._equations.apply_inverse(residual)

    def _error(self, point: Vector, residual: Vector) -> float:
        """The largest residual, in tolerances."""
        sizes = np.minimum(self._magnitudes.dot(abs(point)) + self._floor, self._ceiling)
        return float((abs(residual) / sizes).max()) / _TOLERANCE

    def _residual(self, point: Vector, offset: Vector) -> Vector:
        """The Lagrangian's gradient, and then each slack's misfit with its dual."""
        residual = self._quick_system.dot(point) + offset
        duals, linear = point * self._dual_scale, self._inequalities
        np.minimum(residual[linear], duals[linear], out=residual[linear])
        for cone, rows in self._groups:
            residual[rows] = cone.residual(residual[rows], duals[rows])
        return np.asarray(residual)

    def _factor(self, point: Vector, offset: Vector, targets: Vector) -> Vector:
        """Linearise at a point, and give the residual there in the new scale."""
        size, linear, weights = self._size, self._inequalities, self._weights
        length = max(largest(point[:size]), 1e-4 * largest(targets)) or 1.0
        length = min(length, max(1.0, np.sort(abs(point[:size]))[size // 2]))  # one may be far off
        prices = [self._slope, self._curvature * length, *(weights * length).tolist()]
        prices = [price for price in prices if price] or [1.0]
        low, high = min(prices), max(prices)

        # Duals are put in the units of their slacks, so that neither is lost in the other.
        slack = self._quick_system.dot(point) + offset
        scale = length / np.maximum(abs(point), low)
        for _, rows in self._groups:
            extent = np.maximum(abs(slack[rows]).max(axis=1), 1e-6 * length)
            scale[rows] = (extent / np.maximum(abs(point[rows]).max(axis=1), low))[:, None]
        duals = point * scale
        is_tight = slack[: linear.stop] <= duals[: linear.stop]
        is_tight[: linear.start] = True
        blocks = [(is_tight, ~is_tight)]
        blocks += [cone.derivatives(slack[rows], duals[rows]) for cone, rows in self._groups]
        by_slack, by_dual = (
            np.concatenate([block.ravel() for block in side], dtype=float)
            for side in zip(*blocks, strict=True)
        )

        # This keeps the step finite where x or the duals are not unique. It changes no residual.
        damping = np.full(len(point), _REGULARISATION * length / high)
        damping[:size] = _REGULARISATION * low / length
        columns = self._pattern[1]
        direct = by_dual * scale[columns] + by_slack * damping[columns]
        chain = self._block_diagonal(by_slack)
        self._equations = Equations(chain @ self._system + self._block_diagonal(direct))
        self._dual_scale, self._spare_steps = scale, _SPARE_STEPS
        self._magnitudes = self._equations.magnitudes
        least = np.full(len(point), 1e-3 * low)
        least[:size] = 1e-3 * length
        floor = self._magnitudes.dot(least)
        floor[size:] = np.minimum(floor[size:], 1e-3 * length)  # a cone's curvature has no bound
        self._floor = floor + abs(chain).dot(abs(self._offset))
        # As the duals outgrow their scale, they must not loosen the tolerances.
        self._ceiling = 10 * (self._magnitudes.dot(abs(point)) + self._floor)
        return self._residual(point, offset)

    def _block_diagonal(self, entries: Vector) -> Matrix:
        if not isinstance(self._system, np.ndarray):
            return sparse.csr_array((entries, self._pattern), shape=self._system.shape)
        matrix = np.zeros_like(self._system)
        matrix[self._pattern] = entries
        return matrix
