"""The fused pass for losses with one margin: value and gradient from one reading of the rows.

Rows are taken in blocks that stay in the cache: their margins, then their slopes, then their part
of the gradient. Each kernel returns Σ loss (if asked), and a table whose first row is Σ slope·row
with Σ slope last. If `coupled`, the second row is the same sum with the loss's leeway in place of
its slope. `margins` is filled unless it is empty.
"""

from typing import Any

import numpy as np

from anylag.common.arrays import Vector
from anylag.models.kernels.compiling import compiled
from anylag.models.kernels.elementary import add_exactly
from anylag.models.kernels.slopes import new_block, to_slopes

_LANES, _RUN = 8, 256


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
def _padded(w: Vector) -> Vector:
    """Reading on into the next row, with zero weights, spares each row a slow scalar tail."""
    padded = np.zeros(len(w) + -len(w) % _LANES if len(w) > _LANES else len(w))
    for j in range(len(w)):
        padded[j] = w[j]
    return padded


@compiled
def _reach(rows: Any, end: int, padded: Vector) -> Any:
    """The last block has no next row to read into."""
    return np.uint64(len(padded) if end < len(rows) else rows.shape[1])


@compiled
def _block_margins(rows: Any, start: int, w: Vector, bias: float, z: Vector) -> None:
    (count, width), flat = rows.shape, rows.ravel()
    reach = _reach(rows, start + len(z), w)
    for k in range(0, len(z), 4):
        a, b, c, d = four_rows(start + k, count, width)
        za = zb = zc = zd = 0.0
        for j in range(reach):
            za += flat[a + j] * w[j]
            zb += flat[b + j] * w[j]
            zc += flat[c + j] * w[j]
            zd += flat[d + j] * w[j]
        z[k], z[k + 1], z[k + 2], z[k + 3] = za + bias, zb + bias, zc + bias, zd + bias


@compiled
def dense_margins(rows: Any, w: Vector, bias: float) -> Vector:
    weights, margins = _padded(w), np.empty(len(rows) + _RUN)
    for start in range(0, len(rows), _RUN):
        _block_margins(rows, start, weights, bias, margins[start : start + _RUN])
    return margins[: len(rows)]


@compiled
def dense_pass(
    rows: Any, fit: Any, w: Vector, bias: float, with_value: bool, coupled: bool, margins: Vector
) -> tuple[float, Vector]:
    (count, width), flat, weights = rows.shape, rows.ravel(), _padded(w)
    sums, block = np.zeros((2, len(weights) + 1)), new_block(width)
    gradient, coupling, z, u = sums[0], sums[1], block[0], block[1]
    total = lost = slope_sum = leeway_sum = 0.0
    for start in range(0, count, len(z)):
        reach = _reach(rows, start + len(z), weights)
        _block_margins(rows, start, weights, bias, z)
        total, lost = add_exactly(total, lost, to_slopes(block, fit, start, with_value, margins))
        for k in range(0, len(z), 4):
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
    fit: Any,
    w: Vector,
    bias: float,
    with_value: bool,
    coupled: bool,
    margins: Vector,
) -> tuple[float, Vector]:
    starts, columns, values = rows
    count = len(starts) - 1
    sums, block = np.zeros((2, len(w) + 1)), new_block(len(values) // max(count, 1))
    gradient, coupling, z, u = sums[0], sums[1], block[0], block[1]
    total = lost = 0.0
    for start in range(0, count, len(z)):
        used = min(len(z), count - start)
        # Unsigned indices spare numba its check for negative ones.
        for k in range(used):
            margin = bias
            for at in range(np.uint64(starts[start + k]), np.uint64(starts[start + k + 1])):
                margin += values[at] * w[np.uint32(columns[at])]
            z[k] = margin
        total, lost = add_exactly(total, lost, to_slopes(block, fit, start, with_value, margins))
        for k in range(used):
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
