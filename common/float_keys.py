"""Floats as integers in the same order. Neighbouring floats have neighbouring keys."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from anylag.common.arrays import Vector

Keys = NDArray[np.int64]


def keys_of(values: ArrayLike) -> Keys:
    values = np.asarray(values, np.float64)
    sizes = np.abs(values).view(np.int64)
    return np.asarray(np.where(values < 0, -sizes, sizes), np.int64)


def values_of(keys: Keys) -> Vector:
    return np.asarray(np.copysign(np.abs(keys).view(np.float64), keys))
