"""The losses with one margin, on a block of rows. Each loop is short, so that it vectorises.

A block has five lines. Margins come in the first, and slopes go out in their place. The second
gets the loss's leeway and the third its values. The others are for scratch.
"""

from typing import Any

import numpy as np

from anylag.common.arrays import Vector
from anylag.models.kernels.compiling import compiled
from anylag.models.kernels.elementary import exp, expm1, log, log1p_within_one
from anylag.models.linear.family import HUBER_KERNEL, LOGISTIC_KERNEL

_SHORT, _LONG, _CACHED_ENTRIES = 64, 512, 1 << 15


@compiled
def new_block(row_entries: int) -> Vector:
    """As many rows as stay in the cache, in a multiple of four."""
    fitting = _CACHED_ENTRIES // max(row_entries, 1) // _SHORT * _SHORT
    return np.zeros((5, min(max(fitting, _SHORT), _LONG)))


@compiled
def to_slopes(block: Vector, fit: Any, start: int, with_value: bool, margins: Vector) -> float:
    """Return the summed loss of the rows from `start` on. Past the last row, slopes are zeros.

    `fit` is a `Datafit.for_kernel`. `margins` keeps the block's, with offsets, unless it is empty.
    """
    loss, parameter, all_targets, all_weights, all_offsets = fit
    z, leeway, values, end = block[0], block[1], block[2], start + block.shape[1]
    targets, weights = all_targets[start:end], all_weights[start:end]
    offsets, kept = all_offsets[start:end], margins[start:end]
    for k in range(len(offsets)):
        z[k] += offsets[k]
    for k in range(len(kept)):
        kept[k] = z[k]
    if loss == LOGISTIC_KERNEL:
        _logistic(z, leeway, values, targets, with_value)
    elif loss == HUBER_KERNEL:
        _huber(z, leeway, values, targets, parameter)
    else:
        _tweedie(block, targets, parameter, with_value)
    for k in range(len(weights)):  # a row without weight counts nothing, even if it overflows
        z[k] = z[k] * weights[k] if weights[k] else 0.0
        leeway[k] = leeway[k] * weights[k] if weights[k] else 0.0
        values[k] = values[k] * weights[k] if weights[k] else 0.0
    for k in range(len(targets), len(z)):
        z[k] = leeway[k] = 0.0
    total = 0.0
    for k in range(len(targets) * with_value):
        total += values[k]
    return total


@compiled
def _logistic(z: Vector, leeway: Vector, values: Vector, targets: Vector, with_value: bool) -> None:
    for k in range(len(targets)):
        leeway[k] = exp(-abs(z[k]))
    if with_value:
        for k in range(len(targets)):
            values[k] = log1p_within_one(leeway[k]) + max(-targets[k] * z[k], 0.0)
    for k in range(len(targets)):
        likely = 1.0 / (1.0 + leeway[k])
        unlikely = leeway[k] * likely
        z[k] = -targets[k] * (unlikely if targets[k] * z[k] > 0 else likely)
        leeway[k] = likely * unlikely


@compiled
def _huber(z: Vector, leeway: Vector, values: Vector, targets: Vector, delta: float) -> None:
    for k in range(len(targets)):
        residual = z[k] - targets[k]
        z[k] = min(max(residual, -delta), delta)
        values[k] = z[k] * (residual - z[k] / 2)
        leeway[k] = 1.0 - abs(z[k]) / delta


@compiled
def _tweedie(block: Vector, targets: Vector, power: float, with_value: bool) -> None:
    rise, fall, count = 2 - power, 1 - power, len(targets)
    z, leeway, rising, falling = block[0], block[1], block[3], block[4]
    _exponentials(rise, z, rising[:count])
    if with_value:
        _tweedie_values(block, targets, rise, fall)
    _exponentials(fall, z, falling[:count])
    for k in range(count):
        pulled = targets[k] * falling[k] if targets[k] > 0 else 0.0
        z[k], leeway[k] = rising[k] - pulled, rise * rising[k] - fall * pulled


@compiled
def _tweedie_values(block: Vector, targets: Vector, rise: float, fall: float) -> None:
    """As in Tweedie.values. The block's fourth line holds e^(rise·margin)."""
    z, excess, values, rising, scales = block[0], block[1], block[2], block[3], block[4]
    count = len(targets)
    for k in range(count):
        excess[k] = log(targets[k] if targets[k] > 0 else 1.0)
    if fall:
        _exponentials(rise, excess, scales[:count])
    for k in range(count):
        excess[k], values[k] = z[k] - excess[k], 0.0
    _add_grown(1.0, rise, excess, values[:count])
    _add_grown(-1.0, fall, excess, values[:count])
    at_zero = 1 / rise
    for k in range(count):
        grown = (scales[k] if fall else targets[k]) * (0.0 if values[k] < 0 else values[k])
        values[k] = grown if targets[k] > 0 else rising[k] * at_zero


@compiled
def _exponentials(rate: float, values: Vector, out: Vector) -> None:
    if rate:
        for k in range(len(out)):
            out[k] = exp(rate * values[k])
    else:
        out[:] = 1.0


@compiled
def _add_grown(sign: float, rate: float, values: Vector, out: Vector) -> None:
    """Add ±(e^(rate·value) − 1)/rate, or its limit."""
    if rate:
        factor = sign / rate
        for k in range(len(out)):
            out[k] += factor * expm1(rate * values[k])
    else:
        for k in range(len(out)):
            out[k] += sign * values[k]
