"""The parts of a weighted Gram matrix that BLAS does not have: choosing rows, and reading them."""

from typing import Any

import numpy as np

from anylag.common.arrays import Indices, Vector
from anylag.optim.kernels.compiling import compiled

_LANES = 8


@compiled
def draw_rows(weights: Vector, leverage: Vector, share: float) -> tuple[Indices, Vector]:
    """About this share of the rows, by weight × leverage, and weights that keep the sum unbiased.

    The sample is systematic: evenly spaced along the running sum of the chances.
    """
    mass = 0.0
    for k in range(len(weights)):
        mass += weights[k] * leverage[k]
    wanted = share * len(weights) + 1.0
    picked, raised = np.empty(int(wanted) + 2, np.intp), np.empty(int(wanted) + 2)
    rate, due, count = wanted / mass if mass > 1e-290 else 0.0, 0.5, 0
    for k in range(len(weights)):
        chance = min(1.0, rate * weights[k] * leverage[k])
        due += chance
        if due >= 1.0 and chance > 0.0 and count < len(picked):
            picked[count], raised[count] = k, weights[k] / chance
            due, count = due - 1.0, count + 1
    return picked[:count], raised[:count]


@compiled
def gather(
    rows: Any,
    picked: Indices,
    roots: Vector,
    columns: Indices,
    shift: Vector,
    gain: Vector,
    block: Any,
) -> None:
    """block[k, j] = roots[k] × the feature. A last column beyond `columns` is the intercept."""
    width = len(columns)
    stored = np.empty(width, rows.dtype)
    for k in range(len(picked)):
        row, out, root = rows[picked[k]], block[k], roots[k]
        if width < len(row):
            for j in range(width):
                stored[j] = row[np.uint64(columns[j])]
            row = stored
        for j in range(width):
            out[j] = (row[j] - shift[j]) * (gain[j] * root)
        if len(out) > width:
            out[width] = root


@compiled
def sparse_gram(
    rows: tuple[Any, Any, Any], picked: Indices, weights: Vector, places: Any, upper: Any
) -> None:
    """Add Σ weight·row·rowᵀ to one triangle, with a last column of ones.

    `places` gives each column's place in the matrix, in rising order, or −1 to leave it out.
    """
    starts, columns, values = rows
    size, flat = len(upper), upper.ravel()
    kept, entries = np.empty(size + 1, np.uint64), np.empty(size + 1, upper.dtype)
    for k in range(len(picked)):
        count = 0
        for at in range(np.uint64(starts[picked[k]]), np.uint64(starts[picked[k] + 1])):
            place = places[np.uint32(columns[at])]
            kept[count], entries[count] = place, values[at]
            count += place >= 0
        kept[count], entries[count] = size - 1, 1.0
        for i in range(count + 1):
            line, scaled = kept[i] * np.uint64(size), upper.dtype.type(weights[k] * entries[i])
            for j in range(np.uint64(i + 1)):
                flat[line + kept[j]] += scaled * entries[j]


@compiled
def column_squares(rows: Any, weights: Vector, shift: Vector) -> Vector:
    """Σ weight·(row − shift)², for each column."""
    squares = np.zeros(len(shift))
    for k in range(len(rows)):
        row, weight = rows[k], weights[k]
        for j in range(len(shift)):
            centred = row[j] - shift[j]
            squares[j] += weight * centred * centred
    return squares


@compiled
def row_leverage(rows: Any, scales: Vector, shift: Vector, most: float) -> Vector:
    """1 + Σ (scale·(row − shift))² for each row, and at most `most`."""
    (count, width), flat = rows.shape, rows.ravel()
    # As in passes.py, reading on into the next row spares each row a slow scalar tail.
    padded = width + -width % _LANES if width > _LANES else width
    factors, offsets, leverage = np.zeros(padded), np.zeros(padded), np.empty(count)
    for j in range(width):
        factors[j], offsets[j] = scales[j], scales[j] * shift[j]
    for k in range(count):
        start, total = np.uint64(k * width), 1.0
        for j in range(np.uint64(padded if k + 1 < count else width)):
            scaled = flat[start + j] * factors[j] - offsets[j]
            total += scaled * scaled
        leverage[k] = total if total < most else most
    return leverage
