"""The parts of a weighted Gram matrix that BLAS does not have: choosing rows, and reading them."""

from typing import Any

import numpy as np

from anylag.common.arrays import Indices, Single, Vector
from anylag.models.kernels.compiling import compiled
from anylag.models.kernels.passes import four_rows

_LANES = 8
_TURNED_ROWS = 224  # not a power of two, or the lines would share their places in the cache


@compiled
def draw_rows(weights: Vector, leverage: Single, share: float) -> tuple[Indices, Vector]:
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
    (_, stored_width), width, length = rows.shape, np.uint64(len(columns)), block.shape[1]
    flat, out = rows.ravel(), block.ravel()
    # Copying first lets the waits for scattered rows overlap, and the second loop vectorise.
    stored = np.empty(len(picked) * len(columns), rows.dtype)
    for k in range(len(picked)):
        source, target = np.uint64(picked[k] * stored_width), np.uint64(k) * width
        if len(columns) == stored_width:
            for j in range(width):
                stored[target + j] = flat[source + j]
        else:
            for j in range(width):
                stored[target + j] = flat[source + np.uint64(columns[j])]
    for k in range(len(picked)):
        source, target, root = np.uint64(k) * width, np.uint64(k * length), roots[k]
        for j in range(width):
            out[target + j] = (stored[source + j] - shift[j]) * (gain[j] * root)
        if length > len(columns):
            out[target + width] = root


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
    (count, width), flat = rows.shape, rows.ravel()
    squares = np.zeros(width)
    for k in range(0, count, 4):
        a, b, c, d = four_rows(k, count, width)
        wa, wb = weights[k], weights[k + 1] if k + 1 < count else 0.0
        wc, wd = weights[k + 2] if k + 2 < count else 0.0, weights[k + 3] if k + 3 < count else 0.0
        for j in range(np.uint64(width)):
            va, vb = flat[a + j] - shift[j], flat[b + j] - shift[j]
            vc, vd = flat[c + j] - shift[j], flat[d + j] - shift[j]
            squares[j] += wa * va * va + wb * vb * vb + wc * vc * vc + wd * vd * vd
    return squares


@compiled
def row_leverage(rows: Any, scales: Vector, shift: Vector, most: float) -> Single:
    """1 + Σ (scale·(row − shift))² for each row, roughly, and at most `most`."""
    (count, width), flat = rows.shape, rows.ravel()
    # As in passes.py, reading on into the next row spares each row a slow scalar tail.
    padded = width + -width % _LANES if width > _LANES else width
    factors, offsets = np.zeros(padded, np.float32), np.zeros(padded, np.float32)
    leverage = np.empty(count + 3, np.float32)
    for j in range(width):
        factors[j], offsets[j] = scales[j], shift[j]
    for k in range(0, count, 4):
        a, b, c, d = four_rows(k, count, width)
        la = lb = lc = ld = np.float32(1.0)
        for j in range(np.uint64(padded if k + 4 < count else width)):
            la += ((np.float32(flat[a + j]) - offsets[j]) * factors[j]) ** 2
            lb += ((np.float32(flat[b + j]) - offsets[j]) * factors[j]) ** 2
            lc += ((np.float32(flat[c + j]) - offsets[j]) * factors[j]) ** 2
            ld += ((np.float32(flat[d + j]) - offsets[j]) * factors[j]) ** 2
        leverage[k], leverage[k + 1], leverage[k + 2], leverage[k + 3] = la, lb, lc, ld
    for k in range(count):
        leverage[k] = leverage[k] if leverage[k] < most else most
    return leverage[:count]


@compiled
def narrow_gram(
    rows: Any, weights: Vector, columns: Indices, shift: Vector, gain: Vector, size: int
) -> Vector:
    """The lower triangle of Σ weight·feature·featureᵀ, where BLAS is slow for lack of columns.

    A column beyond `columns` is the intercept. Each block of rows is turned on its side, so that
    every entry is a long dot product, and eight of them share their loads.
    """
    (count, width), flat, padded = rows.shape, rows.ravel(), size + -size % 4
    lines, lower = np.zeros((padded, _TURNED_ROWS)), np.zeros((padded, padded))
    roots = np.zeros(_TURNED_ROWS)
    for start in range(0, count, _TURNED_ROWS):
        own = weights[start : start + _TURNED_ROWS]
        for k in range(len(own)):
            roots[k] = np.sqrt(own[k])
        for j in range(len(columns)):
            first, line = np.uint64(start * width + columns[j]), lines[j]
            centre, scale = shift[j], gain[j]
            for k in range(np.uint64(len(own))):
                line[k] = flat[first + k * np.uint64(width)]
            for k in range(len(own)):
                line[k] = (line[k] - centre) * scale * roots[k]
        if size > len(columns):
            for k in range(len(own)):
                lines[size - 1, k] = roots[k]
        for i in range(0, size, 2):
            for j in range(0, i + 2, 4):
                _add_products(lines, len(own), i, j, lower)
    return lower[:size, :size]


@compiled
def _add_products(lines: Vector, length: int, i: int, j: int, lower: Vector) -> None:
    """Of two lines from i with four from j."""
    p, q, a, b, c, d = lines[i], lines[i + 1], lines[j], lines[j + 1], lines[j + 2], lines[j + 3]
    pa = pb = pc = pd = qa = qb = qc = qd = 0.0
    for k in range(length):
        pa, pb, pc, pd = pa + p[k] * a[k], pb + p[k] * b[k], pc + p[k] * c[k], pd + p[k] * d[k]
        qa, qb, qc, qd = qa + q[k] * a[k], qb + q[k] * b[k], qc + q[k] * c[k], qd + q[k] * d[k]
    for at, (upper, under) in enumerate(((pa, qa), (pb, qb), (pc, qc), (pd, qd))):
        lower[i, j + at] += upper
        lower[i + 1, j + at] += under
