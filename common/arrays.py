"""Array types, the limits of size, and runs of rows."""

from collections.abc import Iterable, Iterator
from itertools import accumulate, pairwise
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
"""A float64 array. Vectors are shared between threads and messages, so nobody mutates one."""

Single: TypeAlias = NDArray[np.float32]
"""For curvature that only shapes a step, where half the digits are enough."""

Array: TypeAlias = Vector | float
"""Of any shape, as users get it. A scalar is a float."""

Indices: TypeAlias = NDArray[np.intp]

Matrix: TypeAlias = Any
"""Rows of data: a C-ordered NumPy array or a SciPy CSR array, in one of STORAGE_TYPES."""

LabelDomain: TypeAlias = Literal["any", "non-negative", "positive", "proportion"]

EPSILON = float(np.finfo(np.float64).eps)

STORAGE_TYPES = (np.uint8, np.int16, np.float32, np.float64)

MAX_COEFFICIENTS = 10_000_000
MAX_CLASSES = 1_000
MAX_AGENTS = 4_096

_SLAB_CELLS = 1 << 17


def slabs(array: NDArray[Any]) -> Iterator[slice]:
    """Runs of rows that fit in the cache."""
    step = max(1, _SLAB_CELLS * len(array) // max(array.size, 1))
    return (slice(start, start + step) for start in range(0, len(array), step))


def spans(sizes: Iterable[int]) -> list[slice]:
    """Where pieces of these sizes lie, if they are put end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def shaped(entries: Vector, shape: tuple[int, ...]) -> Array:
    return np.array(entries, np.float64).reshape(shape) if shape else float(np.ravel(entries)[0])
