"""Named vectors that add up over sites."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from anylag.common.arrays import Vector

Terms: TypeAlias = dict[str, Vector]
Sizes: TypeAlias = dict[str, int]

LARGEST = "largest "
"""Terms whose name begins so combine by their maximum. No mask can hide those."""
WHOLE = "whole "
"""Terms whose name begins so are whole numbers from 0 to 2^53. Masked, they take less room."""


def add_terms(first: Terms, second: Terms) -> Terms:
    return {
        name: (np.maximum if name.startswith(LARGEST) else np.add)(values, second[name])
        for name, values in first.items()
    }


def sizes_of(terms: Mapping[str, np.ndarray]) -> Sizes:
    return {name: len(values) for name, values in terms.items()}


def split_terms(values: Vector, sizes: Sizes) -> Terms:
    """From all of them end to end."""
    return dict(zip(sizes, np.split(values, np.cumsum([*sizes.values()], dtype=int)), strict=False))
