"""The fused pass for losses with one margin: value and gradient from one reading of the rows.

Rows are taken in blocks that stay in the cache: their margins, then their slopes, then their part
of the gradient. Each kernel returns Σ loss (if asked), and a table whose first row is Σ slope·row
with Σ slope last. If `coupled`, the second row is the same sum with the loss's leeway in place of
its slope. `margins` is filled unless it is empty.
"""

from typing import Any

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.kernels.compiling import add_exactly, compiled, exp_of_minus, log1p_within_one
from anylag.optim.losses.base import LOGISTIC_KERNEL

_BLOCK = 64
_LANES = 8


@compiled
def _to_slopes(
    z: Vector, leeway: Vector, targets: Vector, loss: int, delta: float, with_value: bool
) -> float:
    """Turn margins into slopes in place, with zeros past the last target."""
    total = 0.0
    if loss == LOGISTIC_KERNEL:
        for k in range(len(targets)):
            leeway[k] = exp_of_minus(abs(z[k]))
        if with_value:
            for k in range(len(targets)):
                total += log1p_within_one(leeway[k]) + max(-targets[k] * z[k], 0.0)
        for k in range(len(targets)):
            likely = 1.0 / (1.0 + leeway[k])
            unlikely = leeway[k] * likely
            z[k] = -targets[k] * (unlikely if targets[k] * z[k] > 0 else likely)
            leeway[k] = likely * unlikely
    else:
        for k in range(len(targets)):
            residual = z[k] - targets[k]
            z[k] = min(max(residual, -delta), delta)
            total += z[k] * (residual - z[k] / 2)
            leeway[k] = 1.0 - abs(z[k]) / delta
    for k in range(len(targets), _BLOCK):
        z[k] = leeway[k] = 0.0
    return total


@compiled
def four_rows(first: int, count: int, width: int) -> tuple[Any, Any, Any, Any]:
    """Where four rows start. They share each load of the coefficients; the last row repeats."""
    return (
        np.uint64(min(first, count - 1) * width),
        np.uint64(min(first + 1, count - 1) * width),
        np.uint64(min(first + 2, count - 1) * width),
        np.uint64(min(first + 3, count - 1) * width),
    )


@compiled
def dense_pass(
    rows: Any,
    targets: Vector,
    w: Vector,
    bias: float,
    loss: int,
    delta: float,
    with_value: bool,
    coupled: bool,
    margins: Vector,
) -> tuple[float, Vector]:
    count, width = rows.shape
    flat = rows.ravel()
    # Reading on into the next row, with zero weights, spares each row a slow scalar tail.
    padded = width + -width % _LANES if width > _LANES else width
    weights, sums = np.zeros(padded), np.zeros((2, padded + 1))
    gradient, coupling, z, u = sums[0], sums[1], np.zeros(_BLOCK), np.zeros(_BLOCK)
    for j in range(width):
        weights[j] = w[j]
    total = lost = slope_sum = leeway_sum = 0.0
    for start in range(0, count, _BLOCK):
        reach = np.uint64(padded if start + _BLOCK < count else width)
        for k in range(0, _BLOCK, 4):
            a, b, c, d = four_rows(start + k, count, width)
            za = zb = zc = zd = 0.0
            for j in range(reach):
                za += flat[a + j] * weights[j]
                zb += flat[b + j] * weights[j]
                zc += flat[c + j] * weights[j]
                zd += flat[d + j] * weights[j]
            z[k], z[k + 1], z[k + 2], z[k + 3] = za + bias, zb + bias, zc + bias, zd + bias
        for k in range(min(_BLOCK, len(margins) - start)):
            margins[start + k] = z[k]
        part = _to_slopes(z, u, targets[start : start + _BLOCK], loss, delta, with_value)
        total, lost = add_exactly(total, lost, part)
        for k in range(0, _BLOCK, 4):
            a, b, c, d = four_rows(start + k, count, width)
            za, zb, zc, zd = z[k], z[k + 1], z[k + 2], z[k + 3]
            slope_sum += za + zb + zc + zd
            if coupled:
                ua, ub, uc, ud = u[k], u[k + 1], u[k + 2], u[k + 3]
                leeway_sum += ua + ub + uc + ud
                for j in range(reach):
                    va, vb, vc, vd = flat[a + j], flat[b + j], flat[c + j], flat[d + j]
                    gradient[j] += za * va + zb * vb + zc * vc + zd * vd
                    coupling[j] += ua * va + ub * vb + uc * vc + ud * vd
            else:
                for j in range(reach):
                    gradient[j] += (
                        za * flat[a + j] + zb * flat[b + j] + zc * flat[c + j] + zd * flat[d + j]
                    )
    gradient[width], coupling[width] = slope_sum, leeway_sum
    return total + lost, sums[:, : width + 1]


@compiled
def sparse_pass(
    rows: tuple[Any, Any, Any],
    targets: Vector,
    w: Vector,
    bias: float,
    loss: int,
    delta: float,
    with_value: bool,
    coupled: bool,
    margins: Vector,
) -> tuple[float, Vector]:
    starts, columns, values = rows
    sums = np.zeros((2, len(w) + 1))
    gradient, coupling, z, u = sums[0], sums[1], np.zeros(_BLOCK), np.zeros(_BLOCK)
    total = lost = 0.0
    for start in range(0, len(targets), _BLOCK):
        block = targets[start : start + _BLOCK]
        # Unsigned indices spare numba its check for negative ones.
        for k in range(len(block)):
            margin = bias
            for at in range(np.uint64(starts[start + k]), np.uint64(starts[start + k + 1])):
                margin += values[at] * w[np.uint32(columns[at])]
            z[k] = margin
        for k in range(min(_BLOCK, len(margins) - start)):
            margins[start + k] = z[k]
        total, lost = add_exactly(total, lost, _to_slopes(z, u, block, loss, delta, with_value))
        for k in range(len(block)):
            slope, leeway = z[k], u[k]
            first, end = np.uint64(starts[start + k]), np.uint64(starts[start + k + 1])
            gradient[-1] += slope
            for at in range(first, end):
                gradient[np.uint32(columns[at])] += slope * values[at]
            if coupled:
                coupling[-1] += leeway
                for at in range(first, end):
                    coupling[np.uint32(columns[at])] += leeway * values[at]
    return total + lost, sums
