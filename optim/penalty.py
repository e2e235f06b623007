"""The non-smooth term r(x) = Σ l1_j·|x_j| within a box, and its prox in a metric."""

from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.metric import Dense, Metric

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Penalty:
    l1: Vector
    lower: Vector
    upper: Vector

    def value(self, x: Vector) -> float:
        return float(self.l1 @ np.abs(x))

    def clip(self, x: Vector) -> Vector:
        return np.clip(x, self.lower, self.upper)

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
        spans = [slice(at, at + metric.size) for at in range(0, len(point), metric.size)]
        blocks = [Penalty(step * self.l1[s], self.lower[s], self.upper[s]) for s in spans]
        return np.concatenate(
            [
                block._dense_prox(point[span], metric, guess[span])
                for span, block in zip(spans, blocks, strict=True)
            ]
        )

    def _dense_prox(self, point: Vector, metric: Dense, guess: Vector) -> Vector:
        """An active-set method, since coordinate descent crawls when P is ill-conditioned.

        Each coefficient is either held at a kink of r, or free on a piece where r is linear.
        With the right guess of which is which, one linear solve is the exact answer.
        """
        x, matrix, root = self.clip(guess), metric.matrix, np.sqrt(metric.matrix.diagonal())
        noise = _ROUNDING * root * (root @ (np.abs(point) + np.abs(x)))
        free = np.zeros(len(x), dtype=bool)
        solved = True
        for attempt in range(20 * len(x) + 20):
            pull = matrix @ (x - point)
            if solved:
                descent = -self.least_subgradient(x, pull)
                inside = (x > self.lower) & (x < self.upper) & ((x != 0) | (self.l1 == 0))
                released = ~inside & (np.abs(descent) > noise)
                if attempt and not released.any():
                    break
                free = inside | released
                side = np.where(x != 0, np.sign(x), np.sign(descent)) * (self.l1 > 0)
                low = np.where(side > 0, np.maximum(self.lower, 0.0), self.lower)
                high = np.where(side < 0, np.minimum(self.upper, 0.0), self.upper)
            slope = pull + side * self.l1
            move = np.zeros(len(x))
            if free.any():
                move[free] = -metric.solve_part(free, slope[free])
            x, blocked = _advance(x, move, low, high, slope, matrix)
            free &= ~blocked
            solved = not blocked.any()
        return x


def _advance(
    x: Vector, move: Vector, low: Vector, high: Vector, slope: Vector, matrix: Vector
) -> tuple[Vector, np.ndarray]:
    """Go along `move` within the pieces. Returns the point, and which coefficients hit an end."""
    projected = np.clip(x + move, low, high)
    blocked = projected != x + move
    change = projected - x
    if not blocked.any() or change @ (slope + matrix @ change / 2) < 0:
        return projected, blocked
    room = np.full(len(x), np.inf)
    room[blocked] = change[blocked] / move[blocked]
    first = room == room.min()
    return np.where(first, projected, np.clip(x + room.min() * move, low, high)), first
