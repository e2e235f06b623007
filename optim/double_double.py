"""A Gram matrix and its square root with 32 digits: each number is a high and a low float64.

The error-free sum and product are Knuth's and Dekker's.
"""

import numpy as np

from anylag.common.arrays import Vector

Pair = tuple[Vector, Vector]
_SPLITTER = 2.0**27 + 1
_NO_PIVOT = 1e-28  # of the column's own square


def gram(root: Vector) -> Pair:
    """RᵀR, of an upper triangle R."""
    high, low = np.zeros((2, *root.shape))
    for at, row in enumerate(root):
        own, block = row[at:], np.s_[at:, at:]
        high[block], low[block] = _add((high[block], low[block]), _two_product(own[:, None], own))
    return high, low


def cholesky(high: Vector, low: Vector, noise: float) -> Vector:
    """R, from the upper triangle of RᵀR. A column that earlier ones span gets a row of zeros."""
    root, least = np.zeros(high.shape), np.maximum(_NO_PIVOT * high.diagonal(), 4 * noise)
    high, low = high.copy(), low.copy()
    for at in range(len(root)):
        if high[at, at] <= least[at]:
            continue
        row, pivot = (high[at, at:], low[at, at:]), (high[at, at], low[at, at])
        root[at, at:] = row[0] / np.sqrt(pivot[0])
        ratio, block = _divide(row, pivot), np.s_[at:, at:]
        taken = _multiply((-ratio[0][:, None], -ratio[1][:, None]), row)
        high[block], low[block] = _add((high[block], low[block]), taken)
    return root


def _two_sum(a: Vector, b: Vector) -> Pair:
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _halves(a: Vector) -> Pair:
    high = _SPLITTER * a
    high = high - (high - a)
    return high, a - high


def _two_product(a: Vector, b: Vector) -> Pair:
    (a1, a2), (b1, b2), product = _halves(a), _halves(b), a * b
    return product, ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2


def _add(a: Pair, b: Pair) -> Pair:
    total, error = _two_sum(a[0], b[0])
    return _two_sum(total, error + (a[1] + b[1]))


def _multiply(a: Pair, b: Pair) -> Pair:
    product, error = _two_product(a[0], b[0])
    return product, error + (a[0] * b[1] + a[1] * b[0])


def _divide(a: Pair, b: Pair) -> Pair:
    first = a[0] / b[0]
    rest = _add(a, _multiply((-first, np.zeros_like(first)), b))
    return _two_sum(first, rest[0] / b[0])
