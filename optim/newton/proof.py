"""Newton's bound on f − f*, and how far rounding lets it be trusted. See docs/methods.md."""

import math

import numpy as np

from anylag.common.arrays import EPSILON, Vector
from anylag.optim.duality import minorant_gap
from anylag.optim.newton.descent import Descent

_BLUR = 1.01  # for the rounding in a Hessian that is not singular


def least_curvature(descent: Descent) -> float:
    """About the least eigenvalue of the scaled blocks, among the coefficients that are free."""
    standin, penalty = descent.model.standin, descent.objective.penalty
    if penalty is None:
        return min((block.least for _, block in standin.blocks), default=1.0)
    free = penalty.is_free(penalty.moved(descent.best.x, descent.step))
    if not descent.exact or any(block.added[free[own]].any() for own, block in standin.blocks):
        return 1.0  # it is r that holds the flat directions
    return min((block.least_among(free[own]) for own, block in standin.blocks), default=1.0)


def decrement_noise(descent: Descent, least: float) -> float:
    """The decrement that rounding in the gradient alone can cause."""
    return 2 * EPSILON**2 * abs(descent.best.loss) / least


def newton_gap(descent: Descent, loss_gradient: Vector, least: float) -> float:
    """For a step from the exact Hessian. It holds if that step takes no row too far."""
    objective, standin, step = descent.objective, descent.model.standin, descent.step
    if standin.floored or not standin.request:
        return math.inf
    (places, block), penalty = standin.blocks[0], objective.penalty
    moving = (step != 0) | (penalty.is_free(descent.best.x) if penalty else True)
    unhindered = not block.added[moving[places]].any()
    if penalty and not (standin.singular or penalty.l1.any()):
        unhindered = not descent.drifts  # moving all outputs alike has exactly no slope
    if standin.request.columns is None and unhindered:
        noise = decrement_noise(descent, least)
        return _BLUR * (math.sqrt(descent.decrement) + math.sqrt(noise)) ** 2
    # The step is not quite Newton's, so the penalties must make up for the slope that is left.
    bend = standin.times(step) - objective.ridge(step)
    bend[places] -= block.added * step[places]
    sag, doubt = max(float(step @ bend), 0.0), None
    if standin.request.columns is not None:
        doubt = np.sqrt(sag * standin.diagonal)
        doubt[places] = 0.0
    return minorant_gap(objective, descent.best, loss_gradient + bend, sag, doubt)
