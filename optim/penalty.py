"""The non-smooth term r(x) = Σ l1_j·|x_j| within a box, and the minimum of a quadratic plus r."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.metric import Dense, Metric

_ROUNDING = 1e-14
_HALVINGS = 8


class Quadratic(Protocol):
    """A positive definite matrix."""

    @property
    def diagonal(self) -> Vector: ...

    def times(self, v: Vector) -> Vector: ...

    def solve_part(self, free: np.ndarray, v: Vector) -> Vector:
        """Solve with the `free` rows and columns alone."""


@dataclass(frozen=True)
class Penalty:
    l1: Vector
    lower: Vector
    upper: Vector

    @property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def value(self, x: Vector) -> float:
        return float(self.l1 @ np.abs(x))

    def change(self, x: Vector, step: Vector) -> float:
        """r(x + step) − r(x), with the digits of a short step kept."""
        moved = x + step
        kept_sign = np.sign(moved) == np.sign(x)
        return float(self.l1 @ np.where(kept_sign, np.sign(x) * step, np.abs(moved) - np.abs(x)))

    def clip(self, x: Vector) -> Vector:
        return np.clip(x, self.lower, self.upper)

    def moved(self, x: Vector, step: Vector) -> Vector:
        """x + step, and exactly on a bound where the step leads to one."""
        inside = np.where(step >= self.upper - x, self.upper, x + step)
        return self.clip(np.where(step <= self.lower - x, self.lower, inside))

    def is_free(self, x: Vector) -> np.ndarray:
        """Where x is not at a kink of r."""
        return np.asarray((x > self.lower) & (x < self.upper) & ((x != 0) | (self.l1 == 0)))

    def least_subgradient(self, x: Vector, gradient: Vector) -> Vector:
        """The shortest vector in gradient + ∂r(x). It is zero exactly at a minimum."""
        left = np.where(x > 0, self.l1, -self.l1)
        right = np.where(x < 0, -self.l1, self.l1)
        left[x <= self.lower], right[x >= self.upper] = -np.inf, np.inf
        return gradient + np.clip(-gradient, left, right)

    def prox(self, point: Vector, step: float, metric: Metric, guess: Vector) -> Vector:
        """The minimiser of step·r(x) + ½‖x − point‖²_P. A good `guess` only makes it faster."""
        if not isinstance(metric, Dense):
            shrunk = np.maximum(np.abs(point) - metric.solve(step * self.l1), 0.0)
            return self.clip(np.sign(point) * shrunk)
        start, parts = self.clip(guess), []
        for at in range(0, len(point), metric.size):
            span = slice(at, at + metric.size)
            block = Penalty(step * self.l1[span], self.lower[span], self.upper[span])
            move, _ = block.best_step(start[span], metric.times((start - point)[span]), metric)
            parts.append(block.moved(start[span], move))
        return np.concatenate(parts)

    def best_step(
        self, x: Vector, gradient: Vector, matrix: Quadratic, attempts: int | None = None
    ) -> tuple[Vector, bool]:
        """The d that minimises gradient·d + ½dᵀBd + r(x + d), and whether it was reached.

        An active-set method, since coordinate descent crawls when B is ill-conditioned. Each
        coefficient is either held at a kink of r, or free on a piece where r is linear. With the
        right guess of which is which, one linear solve is the exact answer.
        """
        step, pull, root = np.zeros(len(x)), gradient, np.sqrt(matrix.diagonal)
        floor, ceiling = self.lower - x, self.upper - x
        free, solved, was_settled = np.zeros(len(x), dtype=bool), True, False
        change = np.zeros(len(x))
        for attempt in range(attempts or 20 * len(x) + 20):
            if solved:
                at = self.moved(x, step)
                descent, inside = -self.least_subgradient(at, pull), self.is_free(at)
                length = root @ np.abs(change) + math.sqrt(abs(step @ (pull - gradient)))
                noise = _ROUNDING * (np.abs(gradient) + root * length)
                released = ~inside & (np.abs(descent) > noise)
                # A long move blurs the pulls, so it is refined before they are believed.
                if attempt and not released.any() and was_settled:
                    return step, True
                was_settled = bool(attempt and not released.any())
                free = inside | released
                side = np.where(at != 0, np.sign(at), np.sign(descent)) * (self.l1 > 0)
                low = np.where(side > 0, np.maximum(floor, -x), floor)
                high = np.where(side < 0, np.minimum(ceiling, -x), ceiling)
            slope, move = pull + side * self.l1, np.zeros(len(x))
            if free.any():
                move[free] = -matrix.solve_part(free, slope[free])
            advanced, blocked = _advance(step, move, low, high, slope, matrix)
            step, change = advanced, np.where(blocked.any(), advanced - step, move)
            pull = pull + matrix.times(change)
            free &= ~blocked
            solved = not blocked.any()
        return step, False


def _advance(
    step: Vector, move: Vector, low: Vector, high: Vector, slope: Vector, matrix: Quadratic
) -> tuple[Vector, np.ndarray]:
    """Go along `move` within the pieces. Returns the step, and which coefficients hit an end."""
    projected = np.clip(step + move, low, high)
    blocked = projected != step + move
    if not blocked.any():
        return projected, blocked
    room = np.full(len(step), np.inf)
    room[blocked] = (projected - step)[blocked] / move[blocked]
    # Passing several ends at once saves a factorisation for each, if the value still falls.
    for length in 0.5 ** np.arange(_HALVINGS):
        if length <= room.min():
            break
        shortened = np.where(room <= length, projected, np.clip(step + length * move, low, high))
        change = shortened - step
        if change @ (slope + matrix.times(change) / 2) < 0:
            return shortened, room <= length
    first = room == room.min()
    return np.where(first, projected, np.clip(step + room.min() * move, low, high)), first
