"""The curvature of users' own costs near a point, from differences of their gradients."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.objective import Objective, Point
from anylag.optim.sums import MAX_BLOCK_ENTRIES, Query, Sums

MOST_DIRECTIONS = 32
_KRYLOV_ROUNDS, _FEWEST_DIRECTIONS = 12, 6
_STEP, _LEAST_STEP = 1e-4, 1e-10  # of √|x| and of |x|: long enough for float32 to show
_ATTEMPTS = 3
_FLAT, _LEAST_CURVATURE = 1e-6, 1e-12  # of the largest
_CONCAVE = 1e-4  # an eigenvalue, with the diagonal scaled to ones


@dataclass(frozen=True)
class Differences:
    """In units of `steps`, on the coefficients that are `loose`."""

    loose: np.ndarray
    steps: Vector
    basis: Vector
    """Orthonormal rows."""
    matrix: Vector
    """Column j is the change of the gradient along row j of the basis. Kinks leave it lopsided."""

    def weakest(self) -> tuple[Vector, float]:
        """A step of the least curvature, and that curvature if it is clearly negative, else 0."""
        symmetric = (self.matrix + self.matrix.T) / 2
        if not (largest := np.abs(symmetric).max()):
            return self._step(np.ones(len(symmetric))), 0.0
        scale = np.sqrt(np.abs(symmetric.diagonal()) + _FLAT**2 * largest)
        values, vectors = np.linalg.eigh(symmetric / scale / scale[:, None])
        direction = vectors[:, 0] / scale
        direction /= np.linalg.norm(direction)
        bend = float(direction @ symmetric @ direction) if values[0] < -_CONCAVE else 0.0
        return self._step(direction), bend

    def descents(self, slope: Vector) -> list[Vector]:
        """Steps down the slope, down its part that no difference has changed, and Newton's."""
        vectors, values, _ = np.linalg.svd(self.matrix)
        scaled = slope[self.loose] * self.steps
        pulls, largest = vectors.T @ (self.basis @ scaled), values[0] or 1.0
        weights = (
            np.ones(len(values)),
            values <= _FLAT * largest,
            1 / (values / largest + _LEAST_CURVATURE),
        )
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


def measure(
    objective: Objective,
    point: Point,
    tol: float,
    seeds: Sequence[Vector | None],
    *,
    thorough: bool,
) -> Generator[tuple[Query, ...], Sequence[Sums], Differences | None]:
    """None if no coefficient can move, or if the cost overflows all around the point.

    A few coefficients take one round. Many are measured along the `seeds` and a random direction,
    and if `thorough`, along the Krylov space of those.
    """
    size = np.maximum(np.abs(point.x), 1.0)
    steps = np.maximum(_STEP * np.sqrt(size), _LEAST_STEP * size)
    for _ in range(_ATTEMPTS):
        loose, steps, base = _room(objective, point, steps, tol)
        if not loose.any():
            return None
        count, scale = int(loose.sum()), steps[loose]
        if count <= MOST_DIRECTIONS:
            block, rounds = list(np.eye(count)), 1
        else:
            block = [seed[loose] / scale for seed in seeds if seed is not None]
            block.append(np.random.default_rng(0).normal(size=count))
            rounds = _KRYLOV_ROUNDS if thorough else 1
        if found := (yield from _differences(objective, base, loose, scale, block, rounds)):
            return found
        steps = steps * _STEP
    return None


def _room(
    objective: Objective, point: Point, steps: Vector, tol: float
) -> tuple[np.ndarray, Vector, Vector]:
    """The coefficients that r does not hold, their steps, and a base that keeps those in bounds."""
    if (penalty := objective.penalty) is None:
        return np.ones(len(steps), dtype=bool), steps, point.x
    steps = np.minimum(steps, (penalty.upper - penalty.lower) / 2)
    loose = np.zeros(len(steps), dtype=bool)
    for side in (-1, 1):
        moved = penalty.clip(point.x + side * steps)
        rise = point.gradient * (moved - point.x) + penalty.l1 * (np.abs(moved) - np.abs(point.x))
        loose |= (moved != point.x) & (rise <= tol)
    loose |= penalty.is_free(point.x)
    inside = np.clip(point.x, penalty.lower + steps, penalty.upper - steps)
    return loose, steps, np.where(loose, inside, point.x)


def _differences(
    objective: Objective,
    base: Vector,
    loose: np.ndarray,
    steps: Vector,
    block: list[Vector],
    rounds: int,
) -> Generator[tuple[Query, ...], Sequence[Sums], Differences | None]:
    most = max(MAX_BLOCK_ENTRIES // len(steps), _FEWEST_DIRECTIONS)
    basis: list[Vector] = []
    changes: list[Vector] = []
    at_base = None
    for _ in range(rounds):
        known = len(basis)
        for direction in block[: most - known]:
            _extend(basis, direction)
        if len(basis) == known:
            break
        points = [base] * (at_base is None)
        for direction in basis[known:]:
            x = base.copy()
            x[loose] += steps * direction
            points.append(objective.penalty.clip(x) if objective.penalty else x)
        answers = yield tuple(Query(x, is_trial=True) for x in points)
        if any(sums.undefined for sums in answers):
            return None
        pulls = [objective.point(x, s).gradient for x, s in zip(points, answers, strict=True)]
        at_base = pulls.pop(0) if at_base is None else at_base
        block = [(pull - at_base)[loose] * steps for pull in pulls]
        changes += block
    rows = np.array(basis)
    return Differences(loose, steps, rows, np.array([rows @ change for change in changes]).T)


def _extend(basis: list[Vector], direction: Vector) -> None:
    """Add the part of the direction that is new, unless that is only rounding."""
    if not 0 < (largest := np.abs(direction).max()) < np.inf:
        return
    new = direction / largest
    for row in basis * 2:  # the second pass removes what rounding left of the first
        new -= (row @ new) * row
    if (length := np.linalg.norm(new)) > _LEAST_STEP:
        basis.append(new / length)
