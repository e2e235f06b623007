"""Proven bounds on f − f*, from affine functions that lie below the loss.

docs/methods.md has the proofs. Each function gives infinity where it can prove nothing.
"""

import math

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.objective import Objective, Point

_ROUNDING_MARGIN = 4.0
_SLACK = 1e-6


def attainable(tol: float, point: Point) -> float:
    """The tolerance, or the least that rounding can show at this point."""
    return max(tol, _ROUNDING_MARGIN * point.rounding)


def gap_above(lower: float, point: Point) -> float:
    """From a lower bound on f*, with room for the rounding in both."""
    return (1 + _SLACK) * max(point.value - lower, 0.0) + point.rounding


def has_tangent_gap(objective: Objective) -> bool:
    """Whether the penalties keep the weights bounded, whatever the loss does."""
    if objective.l2 or objective.convexity:
        return True
    if (penalty := objective.penalty) is None:
        return False
    held = np.isfinite(penalty.upper - penalty.lower) | (
        (penalty.l1 > 0) & objective.traits.is_trusted
    )
    return bool(objective.table(held)[:, : objective.width].all())


def tangent_gap(objective: Objective, point: Point, coupling: Vector | None) -> float:
    """The bound from the loss's tangent, tilted until it is flat along the intercepts."""
    slope = objective.ridge(point.x)
    np.subtract(point.gradient, slope, out=slope)
    if not objective.intercept:
        return minorant_gap(objective, point, slope, 0.0)
    if coupling is None or not objective.traits.is_trusted:
        return math.inf
    pulls, outputs = objective.table(slope)[:, -1].copy(), objective.outputs
    if outputs == 1:
        if abs(pulls[0]) >= objective.traits.safe_shift * float(coupling[-1]) or coupling[-1] <= 0:
            return math.inf if pulls[0] else minorant_gap(objective, point, slope, 0.0)
        shift = -float(pulls[0] / coupling[-1])
        slope += shift * coupling
        return minorant_gap(objective, point, slope, -shift * float(pulls[0]))
    block = coupling[len(slope) :].reshape(outputs, outputs)
    try:  # shifting all classes alike changes nothing, so that direction is given a curvature
        shifts = np.linalg.solve(block + block.trace() / outputs**2, -pulls)
    except np.linalg.LinAlgError:
        return math.inf
    if not np.ptp(shifts) <= objective.traits.safe_shift:
        return math.inf
    sag = abs(float(shifts @ pulls))
    return minorant_gap(objective, point, slope, sag, np.sqrt(sag * coupling[: len(slope)]))


def minorant_gap(
    objective: Objective, point: Point, slope: Vector, sag: float, doubt: Vector | None = None
) -> float:
    """For an affine function below the loss, which at the point is at most `sag` below it.

    Its slope along the weights is `slope` ± `doubt`. Along the intercepts it has none.
    """
    width, convexity = objective.width, objective.convexity
    l2, penalty = objective.l2 + convexity, objective.penalty

    def weights(vector: Vector) -> Vector:
        return objective.table(vector)[:, :width]

    x, slope = weights(point.x), weights(slope)
    slope = slope - convexity * x if convexity else slope
    if penalty is None:
        if not l2:
            return math.inf
        residual = l2 * x
        residual += slope
        if doubt is not None:
            residual = np.abs(residual) + weights(doubt)
        return sag + float(np.vdot(residual, residual)) / (2 * l2)
    l1, lower, upper = map(weights, (penalty.l1, penalty.lower, penalty.upper))
    ends = [slope] if doubt is None else [slope - weights(doubt), slope + weights(doubt)]

    def fall(tilt: Vector) -> Vector:
        """How far tilt·u + l2·u²/2 + l1·|u| can fall from u = x, for each weight."""
        pull = -np.sign(tilt) * np.maximum(np.abs(tilt) - l1, 0.0)
        lowest = pull / l2 if l2 else np.where(pull == 0, 0.0, np.copysign(np.inf, pull))
        u = np.clip(lowest, lower, upper)
        if not np.isfinite(u).all():
            return np.full(x.shape, np.inf)
        return np.asarray((x - u) * (tilt + l2 * (x + u) / 2) + l1 * (np.abs(x) - np.abs(u)))

    def gap(scale: float) -> float:
        """No loss is negative, so a fraction of the affine function lies below it too."""
        below = (1 - scale) * point.loss + scale * sag
        if objective.traits.quadratic:
            below = ((1 - scale) * math.sqrt(point.loss) + scale * math.sqrt(sag)) ** 2
        return below + float(np.max([fall(scale * end) for end in ends], axis=0).sum())

    if not objective.traits.is_trusted or not l1.all():
        return gap(1.0)
    unbounded = (np.where(np.isinf(np.where(e > 0, lower, upper)), np.abs(e), 0.0) for e in ends)
    steepest = max(float((sizes / l1).max(initial=0.0)) for sizes in unbounded)
    return min(gap(1.0), gap(1 / (steepest * (1 + 4e-16)))) if steepest > 1 else gap(1.0)
