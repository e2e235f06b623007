"""From columns of values, each with its place among the features, to a dense or sparse matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from anylag.common.arrays import Matrix, slabs
from anylag.shards.columns import TextColumn
from anylag.shards.narrowing import Array, csr

# Indicators stay dense up to this width, or up to this many features for each column.
_DENSE_WIDTH = 32
_DENSE_EXPANSION = 4

Entry = tuple[Any, Array]
"""A value for each row, and the feature that it belongs to: one for all rows, or one for each."""


def indicators(column: TextColumn, levels: Sequence[str], start: int = 0) -> Entry:
    """A row with none of the levels has no indicator."""
    positions = column.positions_in(levels)
    present = (positions >= 0).view(np.uint8)
    np.maximum(positions, 0, out=positions)
    return np.add(positions, start, out=positions), present


def lay_out(entries: list[Entry], rows: int, width: int) -> Matrix:
    dtype = np.result_type(np.uint8, *{values.dtype for _, values in entries})
    if width <= max(_DENSE_WIDTH, _DENSE_EXPANSION * len(entries)):
        matrix = np.zeros((rows, width), dtype)
        for span in slabs(matrix):
            slab = matrix[span]
            starts = np.arange(len(slab)) * width
            for place, values in entries:
                if isinstance(place, int):
                    slab[:, place] = values[span]
                else:
                    slab.ravel()[starts + place[span]] = values[span]
        return matrix
    cells, features = (
        np.empty((rows, len(entries)), dtype),
        np.empty((rows, len(entries)), np.int32),
    )
    for at, (place, values) in enumerate(entries):
        features[:, at], cells[:, at] = place, values
    sparse = csr(cells.ravel(), features.ravel(), np.arange(rows + 1) * len(entries), width)
    sparse.eliminate_zeros()
    sparse.sort_indices()
    return sparse
