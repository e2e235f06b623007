"""The fused softmax pass. Its arguments and its table of sums are as in passes.py, by class.

Margins have a row for each class, so that the softmax vectorises across the rows of data.
"""

import math
from typing import Any

import numpy as np

from anylag.common.arrays import Vector
from anylag.models.kernels.compiling import compiled
from anylag.models.kernels.elementary import add_exactly, exp, log1p_within_one

_BLOCK_ENTRIES = 1 << 15
_MOST_ROWS = 256


@compiled
def _to_slopes(z: Vector, targets: Vector, work: Vector) -> float:
    """Turn a block's margins into slopes in place, and return its loss."""
    classes, count = len(z), len(targets)
    largest, own, others = work[0], work[1], work[2]
    for k in range(count):
        largest[k], own[k], others[k] = z[0, k], z[int(targets[k]), k], 0.0
    for c in range(1, classes):
        for k in range(count):
            largest[k] = max(largest[k], z[c, k])
    for c in range(classes):
        for k in range(count):
            z[c, k] = exp(z[c, k] - largest[k])
        # p − 1 is summed from the other classes, since it cancels to nothing when p is near 1.
        for k in range(count):
            others[k] += 0.0 if targets[k] == c else z[c, k]
    total = 0.0
    for k in range(count):
        sure = own[k] == largest[k] and others[k] <= 1.0
        total += log1p_within_one(min(others[k], 1.0)) if sure else largest[k] - own[k]
    for k in range(count):
        whole = others[k] + z[int(targets[k]), k]
        if not (own[k] == largest[k] and others[k] <= 1.0):
            total += math.log(whole)
        z[int(targets[k]), k], largest[k] = -others[k], 1.0 / whole
    for c in range(classes):
        for k in range(count):
            z[c, k] *= largest[k]
    return total


@compiled
def _keep(z: Vector, margins: Vector, start: int) -> None:
    for c in range(len(z)):
        for k in range(min(z.shape[1], margins.shape[1] - start)):
            margins[c, start + k] = z[c, k]


@compiled
def dense_pass(rows: Any, targets: Vector, w: Vector, margins: Vector) -> tuple[float, Vector]:
    """The biases are the last column of `w`. BLAS multiplies each block while it is cached."""
    (count, width), classes = rows.shape, len(w)
    length = max(16, min(_MOST_ROWS, _BLOCK_ENTRIES // width))
    block, z = np.ones((length, width + 1)), np.zeros((classes, length))
    sums, part, work = np.zeros(w.shape), np.zeros(w.shape), np.zeros((3, length))
    total = lost = 0.0
    for start in range(0, count, length):
        used = min(length, count - start)
        for k in range(used):
            stored, row = rows[start + k], block[k]
            for j in range(width):
                row[j] = stored[j]
        for k in range(used, length):
            block[k] = 0.0
        np.dot(w, block.T, z)
        _keep(z, margins, start)
        total, lost = add_exactly(total, lost, _to_slopes(z, targets[start : start + used], work))
        np.dot(z, block, part)
        for c in range(classes):
            for j in range(width + 1):
                sums[c, j] += part[c, j]
    return total + lost, sums


@compiled
def sparse_pass(
    rows: tuple[Any, Any, Any], targets: Vector, w: Vector, margins: Vector
) -> tuple[float, Vector]:
    starts, columns, values = rows
    by_column, classes = np.ascontiguousarray(w.T), len(w)
    sums, z = np.zeros(by_column.shape), np.zeros((classes, _MOST_ROWS))
    row, work = np.zeros(classes), np.zeros((3, _MOST_ROWS))
    total = lost = 0.0
    for start in range(0, len(targets), _MOST_ROWS):
        block = targets[start : start + _MOST_ROWS]
        for k in range(len(block)):
            for c in range(classes):
                row[c] = by_column[-1, c]
            for at in range(np.uint64(starts[start + k]), np.uint64(starts[start + k + 1])):
                j, value = np.uint32(columns[at]), values[at]
                for c in range(classes):
                    row[c] += value * by_column[j, c]
            for c in range(classes):
                z[c, k] = row[c]
        _keep(z, margins, start)
        total, lost = add_exactly(total, lost, _to_slopes(z, block, work))
        for k in range(len(block)):
            for c in range(classes):
                row[c] = z[c, k]
                sums[-1, c] += row[c]
            for at in range(np.uint64(starts[start + k]), np.uint64(starts[start + k + 1])):
                j, value = np.uint32(columns[at]), values[at]
                for c in range(classes):
                    sums[j, c] += value * row[c]
    return total + lost, sums.T
