"""What evaluated points show of a user's cost: whether it is convex, and how far it has fallen."""

import math

import numpy as np

from anylag.common.arrays import EPSILON, Vector
from anylag.optim.objective import Objective, Point

NOISE = 1e-6
"""The relative error that a user's values and gradients may have, as float32 leaves it."""
CONCAVE = 1e-4
"""How negative an eigenvalue must be to count, with the diagonal scaled to ones."""
FAR = 1e6
"""From this far on, the rounding in x may be all that a gradient shows."""
_FARTHEST, _DEEPEST = 1e30, 1e30  # within the range of float32
_MILESTONE = 10.0
_FLATTEST = 1e-4  # of the curvature along the way
_SLOPE_ROUNDING = 256 * EPSILON


class Shape:
    def __init__(self, objective: Objective, first: Point) -> None:
        self._objective, self._first = objective, first
        self.convex = True
        """Until it is seen not to be."""
        self._curvature, self._steepest = 0.0, float(np.abs(first.gradient).max())
        self.behind = self._milestone = first
        """An earlier point, with at least nine tenths of the way so far still to go."""

    def compare(self, a: Point, b: Point) -> None:
        """A convex cost lies above its tangents. Rounding could not put it below both of these."""
        if a.noise or b.noise or not math.isfinite(a.value + b.value):
            return
        move, rise = b.x - a.x, b.loss - a.loss
        slopes = [point.gradient - self._objective.ridge(point.x) for point in (a, b)]
        below = min(float(slopes[0] @ move) - rise, rise - float(slopes[1] @ move))
        if not below > 0:
            return
        reach = float(np.linalg.norm(a.x) + np.linalg.norm(b.x))
        steepness = float(sum(np.linalg.norm(slope) for slope in slopes))
        terms = sum(map(size_of_terms, (self._first, a, b)))
        if below > NOISE * (terms + reach * (steepness + self._curvature * reach)):
            self.convex = False

    def follow(self, last: Point, point: Point) -> None:
        """The run has moved from one point to the other."""
        if length := float(np.linalg.norm(point.x - last.x)):
            change = float(np.linalg.norm(point.gradient - last.gradient))
            self._curvature = max(self._curvature, change / length)
        gone, passed = (np.abs(p.x - self._first.x).max() for p in (point, self._milestone))
        if gone < FAR:
            self._steepest = max(self._steepest, float(np.abs(point.gradient).max()))
        if gone > _MILESTONE * passed:
            self.behind, self._milestone = self._milestone, point

    def rounding_along(self, point: Point, move: Vector) -> float:
        """The fall that a slope promises which is only the rounding in a sum of steeper ones.

        A slope that is worth much over the length of x never counts as such, however slight.
        """
        size, reach = max(size_of_terms(point), 1.0), float(np.abs(point.x).max(initial=1.0))
        slope = min(_SLOPE_ROUNDING * min(self._steepest, size), NOISE * size / reach)
        return slope * float(np.linalg.norm(move))

    def gap_in_noise(self, point: Point) -> float:
        """A cautious estimate, from the whole way's curvature. Noise spoils that of short steps."""
        objective, first = self._objective, self._first
        slope = float(np.linalg.norm(objective.subgradient(point))) + 2 * point.noise
        change = float(np.linalg.norm(point.gradient - first.gradient)) - point.noise - first.noise
        way = float(np.linalg.norm(point.x - first.x))
        curvature = objective.convexity + objective.l2 or (_FLATTEST * change / way if way else 0.0)
        return slope * slope / (2 * curvature) if curvature > 0 else math.inf

    def is_out_of_range(self, point: Point) -> bool:
        """Whether the cost has been followed as far as is safe from overflow."""
        scale = max(1.0, abs(self._first.value), float(np.abs(self._first.gradient).max()))
        return bool(np.abs(point.x).max() > _FARTHEST or point.value < -_DEEPEST * scale)


def size_of_terms(point: Point) -> float:
    """Σ |f_i|, from which a user's cost has its `rounding`."""
    return point.rounding / (4 * EPSILON)
