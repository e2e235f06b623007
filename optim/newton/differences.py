"""The curvature of users' own costs near a point, from differences of their gradients."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.blocks import MAX_BLOCK_ENTRIES
from anylag.optim.objective import Objective, Point
from anylag.optim.shape import CONCAVE
from anylag.optim.sums import Query, Rounds

DIRECTIONS_IN_A_ROUND = 32
_FEWEST_DIRECTIONS, _MOST_DIRECTIONS = 6, 512
_STEP, _LEAST_STEP = 1e-4, 1e-10  # of √|x| and of |x|
_SHRINKS = (1.0, 1e-4, 1e-8)  # of the steps, while the cost overflows
_FLAT, _LEAST_CURVATURE = 1e-6, 1e-12  # of the largest


@dataclass(frozen=True)
class Differences:
    """In units of `steps`, on the coefficients that are `loose`."""

    loose: np.ndarray
    steps: Vector
    basis: Vector
    """Orthonormal rows."""
    matrix: Vector
    """Column j is the change of the gradient along row j of the basis."""

    @property
    def is_lopsided(self) -> bool:
        """By enough to hide the weakest direction, from a kink within the steps or from noise."""
        matrix = self.matrix
        least = np.linalg.eigvalsh(matrix + matrix.T)[0] / 2
        return bool(np.abs(matrix - matrix.T).max() > max(least, _FLAT * np.abs(matrix).max()))

    def weakest(self) -> tuple[Vector, float]:
        """A step of the least curvature, and that curvature if it is clearly negative, else 0."""
        symmetric = (self.matrix + self.matrix.T) / 2
        if not (largest := np.abs(symmetric).max()):
            return self._step(np.ones(len(symmetric))), 0.0
        scale = np.sqrt(np.abs(symmetric.diagonal()) + _LEAST_CURVATURE * largest)
        values, vectors = np.linalg.eigh(symmetric / scale / scale[:, None])
        direction = vectors[:, 0] / scale
        direction /= np.linalg.norm(direction)
        bend = float(direction @ symmetric @ direction) if values[0] < -CONCAVE else 0.0
        return self._step(direction), bend

    def descents(self, slope: Vector) -> list[Vector]:
        """Steps down the slope, down its part that no difference has changed, and Newton's."""
        vectors, values, _ = np.linalg.svd(self.matrix)
        scaled = slope[self.loose] * self.steps
        pulls, largest = vectors.T @ (self.basis @ scaled), values[0] or 1.0
        weights = (1.0, values <= _FLAT * largest, 1 / (values / largest + _LEAST_CURVATURE))
        directions = (vectors @ (weight * pulls) for weight in weights)
        return [self._step(-d / length) for d in directions if (length := np.linalg.norm(d))]

    def is_steep(self, slope: Vector, tol: float) -> bool:
        """Whether the slope is worth over a tolerance, both in one step and at any curvature."""
        gain = float(np.linalg.norm(slope[self.loose] * self.steps))
        return gain > tol and gain * gain > tol * float(np.linalg.norm(self.matrix, 2))

    def _step(self, direction: Vector) -> Vector:
        step = np.zeros(len(self.loose))
        step[self.loose] = direction @ self.basis * self.steps
        return step


@dataclass(frozen=True)
class Stencil:
    """Where to take differences around a point."""

    objective: Objective
    point: Point
    tol: float
    directions: int
    """How many are affordable. With more coefficients, they span a Krylov space of the `seeds`."""
    seeds: Sequence[Vector]

    def measure(self, aside: float = 0.0, stretch: float = 1.0) -> Rounds[Differences | None]:
        """Up to `aside` steps from the point. None if r holds all of x, or the cost overflows."""
        x, penalty = self.point.x, self.objective.penalty
        size = np.maximum(np.abs(x), 1.0)
        for shrink in _SHRINKS:
            steps = shrink * stretch * np.maximum(_STEP * np.sqrt(size), _LEAST_STEP * size)
            base = x + aside * steps * np.random.default_rng(0).uniform(-1, 1, len(x))
            if penalty:
                steps = np.minimum(steps, (penalty.upper - penalty.lower) / 2)
                base = np.clip(base, penalty.lower + steps, penalty.upper - steps)
            if not (loose := self._loose(steps)).any():
                break
            if found := (
                yield from self._differences(np.where(loose, base, x), loose, steps[loose])
            ):
                return found
        return None

    def _loose(self, steps: Vector) -> np.ndarray:
        """The coefficients that r holds by less than a tolerance in a step, or not at all."""
        x, penalty = self.point.x, self.objective.penalty
        if penalty is None:
            return np.ones(len(x), dtype=bool)
        loose = penalty.is_free(x)
        for moved in (penalty.clip(x - steps), penalty.clip(x + steps)):
            rise = self.point.gradient * (moved - x) + penalty.l1 * (np.abs(moved) - np.abs(x))
            loose |= (moved != x) & (rise <= self.tol)
        return loose

    def _differences(
        self, base: Vector, loose: np.ndarray, steps: Vector
    ) -> Rounds[Differences | None]:
        objective, count = self.objective, len(steps)
        fitting = max(MAX_BLOCK_ENTRIES // count, _FEWEST_DIRECTIONS)
        most = min(self.directions, fitting, _MOST_DIRECTIONS)
        basis = np.eye(count) if count <= most else np.zeros((0, count))
        seeds = [seed[loose] / steps for seed in self.seeds]
        seeds.append(np.random.default_rng(0).normal(size=count))
        changes: list[Vector] = []
        at_base = None
        while True:
            for seed in seeds[: min(most, count) - len(basis)]:
                basis = _extended(basis, seed)
            points = [base] * (at_base is None)
            for direction in basis[len(changes) :][:DIRECTIONS_IN_A_ROUND]:
                x = base.copy()
                x[loose] += steps * direction
                points.append(objective.penalty.clip(x) if objective.penalty else x)
            if not points:
                return Differences(loose, steps, basis, basis @ np.array(changes).T)
            answers = yield tuple(Query(x, is_trial=True) for x in points)
            if any(sums.undefined for sums in answers):
                return None
            pulls = [point.gradient for point in map(objective.point, points, answers)]
            at_base = pulls.pop(0) if at_base is None else at_base
            seeds = [(pull - at_base)[loose] * steps for pull in pulls]
            changes += seeds


def _extended(basis: Vector, direction: Vector) -> Vector:
    """With the part of the direction that is new, unless that is only rounding."""
    if not 0 < (largest := np.abs(direction).max()) < np.inf:
        return basis
    new = direction / largest
    for _ in range(2):  # the second pass removes what rounding left of the first
        new -= basis @ new @ basis
    length = np.linalg.norm(new)
    return np.vstack([basis, new / length]) if length > _LEAST_STEP else basis
