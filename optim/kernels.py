"""The fused gradient: one pass over the rows, compiled by numba. Importing this is slow.

Rows are taken in blocks that stay in the cache: their margins, then their slopes, then their
part of the gradient. Each kernel returns Σ loss (if asked), Σ slope·row and Σ slope.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.losses import LOGISTIC_KERNEL

_BLOCK = 64
_LANES = 8
_F = TypeVar("_F", bound=Callable[..., Any])


def _compiled(function: _F) -> _F:
    # Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return cast(_F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable, as in a read-only container
        return cast(_F, numba.njit(**options)(function))


@_compiled
def _exp_of_minus(t: float) -> float:
    """exp(−t) for t ≥ 0, to 1e-13 of its value. Unlike math.exp, a loop over it vectorises."""
    u = -min(t, 64.0) / 256
    power = 1.0
    for order in range(11, 0, -1):
        power = 1.0 + power * u * (1.0 / order)
    for _ in range(8):
        power *= power
    return power if t < 64.0 else 0.0


@_compiled
def _to_slopes(z: Vector, targets: Vector, loss: int, delta: float, with_value: bool) -> float:
    """Turn margins into slopes in place, with zeros past the last target."""
    total = 0.0
    if loss == LOGISTIC_KERNEL:
        if with_value:
            for k in range(len(targets)):
                t = targets[k] * z[k]
                total += math.log1p(math.exp(-abs(t))) + max(-t, 0.0)
        for k in range(len(targets)):
            t = targets[k] * z[k]
            small = _exp_of_minus(abs(t))
            z[k] = -targets[k] * (small if t > 0 else 1.0) / (1.0 + small)
    else:
        for k in range(len(targets)):
            residual = z[k] - targets[k]
            z[k] = min(max(residual, -delta), delta)
            total += z[k] * (residual - z[k] / 2)
    z[len(targets) :] = 0.0
    return total


@_compiled
def _four_rows(first: int, count: int, width: int) -> tuple[Any, Any, Any, Any]:
    """Where four rows start. They share each load of the coefficients; the last row repeats."""
    return (
        np.uint64(min(first, count - 1) * width),
        np.uint64(min(first + 1, count - 1) * width),
        np.uint64(min(first + 2, count - 1) * width),
        np.uint64(min(first + 3, count - 1) * width),
    )


@_compiled
def dense_pass(
    rows: Any, targets: Vector, w: Vector, bias: float, loss: int, delta: float, with_value: bool
) -> tuple[float, Vector, float]:
    count, width = rows.shape
    flat = rows.ravel()
    # Reading on into the next row, with zero weights, spares each row a slow scalar tail.
    padded = width + -width % _LANES if width > _LANES else width
    weights, gradient, z = np.zeros(padded), np.zeros(padded), np.zeros(_BLOCK)
    weights[:width] = w
    total = slope_sum = 0.0
    for start in range(0, count, _BLOCK):
        reach = np.uint64(padded if start + _BLOCK < count else width)
        for k in range(0, _BLOCK, 4):
            a, b, c, d = _four_rows(start + k, count, width)
            za = zb = zc = zd = 0.0
            for j in range(reach):
                za += flat[a + j] * weights[j]
                zb += flat[b + j] * weights[j]
                zc += flat[c + j] * weights[j]
                zd += flat[d + j] * weights[j]
            z[k], z[k + 1], z[k + 2], z[k + 3] = za + bias, zb + bias, zc + bias, zd + bias
        total += _to_slopes(z, targets[start : start + _BLOCK], loss, delta, with_value)
        for k in range(0, _BLOCK, 4):
            a, b, c, d = _four_rows(start + k, count, width)
            za, zb, zc, zd = z[k], z[k + 1], z[k + 2], z[k + 3]
            slope_sum += za + zb + zc + zd
            for j in range(reach):
                gradient[j] += (
                    za * flat[a + j] + zb * flat[b + j] + zc * flat[c + j] + zd * flat[d + j]
                )
    return total, gradient[:width], slope_sum


@_compiled
def sparse_pass(
    rows: tuple[Any, Any, Any],
    targets: Vector,
    w: Vector,
    bias: float,
    loss: int,
    delta: float,
    with_value: bool,
) -> tuple[float, Vector, float]:
    starts, columns, values = rows
    gradient, z = np.zeros(len(w)), np.zeros(_BLOCK)
    total = slope_sum = 0.0
    for start in range(0, len(targets), _BLOCK):
        block = targets[start : start + _BLOCK]
        # Unsigned indices spare numba its check for negative ones.
        for k in range(len(block)):
            margin = bias
            for at in range(np.uint64(starts[start + k]), np.uint64(starts[start + k + 1])):
                margin += values[at] * w[np.uint32(columns[at])]
            z[k] = margin
        total += _to_slopes(z, block, loss, delta, with_value)
        for k in range(len(block)):
            slope = z[k]
            slope_sum += slope
            for at in range(np.uint64(starts[start + k]), np.uint64(starts[start + k + 1])):
                gradient[np.uint32(columns[at])] += slope * values[at]
    return total, gradient, slope_sum
