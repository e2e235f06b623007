"""Vectors as one long integer, with 256 bits for each number and half of them after the point.

Such integers add without rounding. A negative number borrows from the one above it, and gives it
back when the total is read.
"""

import numpy as np

from anylag.common.arrays import Vector

BYTES = 32
_LIMBS, _LIMB_BITS, _FRACTION_BITS = 8, 32, 128
RESOLUTION = 2.0**-_FRACTION_BITS
LARGEST = 2.0**127
"""No total may reach this size."""

_SIGN = bytes(BYTES - 1) + b"\x80"
_SHIFTS = _FRACTION_BITS - _LIMB_BITS * np.arange(_LIMBS)


def encode(values: Vector) -> int:
    """Each must be below LARGEST in size. What is below the RESOLUTION is cut off."""
    limbs = np.empty((len(values), _LIMBS), "<u4")
    rest = np.abs(values, dtype=np.float64)
    for at in reversed(range(_LIMBS)):
        limbs[:, at] = whole = np.floor(rest * 2.0 ** _SHIFTS[at])
        rest -= whole * 2.0 ** -_SHIFTS[at]
    negative = limbs * (values < 0)[:, None]
    return _as_integer(limbs - negative) - _as_integer(negative)


def decode(total: int, count: int) -> Vector:
    """The lowest `count` numbers, whatever lies above them."""
    biased = total + int.from_bytes(_SIGN * count, "little")
    limbs = np.frombuffer(to_bytes(biased, count), "<u4").reshape(count, _LIMBS).copy()
    limbs[:, -1] ^= 1 << 31
    negative = limbs[:, -1] >= 1 << 31
    limbs[negative] = ~limbs[negative]
    sizes = negative * RESOLUTION
    for at in range(_LIMBS):
        sizes += limbs[:, at] * 2.0 ** -_SHIFTS[at]
    return np.where(negative, -sizes, sizes)


def to_bytes(total: int, count: int) -> bytes:
    """Modulo 2^(256·count)."""
    return (total & ((1 << 8 * BYTES * count) - 1)).to_bytes(BYTES * count, "little")


def add(first: bytes, second: bytes) -> bytes:
    total = int.from_bytes(first, "little") + int.from_bytes(second, "little")
    return to_bytes(total, len(first) // BYTES)


def _as_integer(limbs: np.ndarray) -> int:
    return int.from_bytes(limbs.astype("<u4", copy=False).tobytes(), "little")
