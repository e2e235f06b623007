"""Arrow arrays as NumPy arrays. Arrow's own conversion imports pandas, if it is installed."""

from typing import Any

import numpy as np

from anylag.shards.cells import NumberStyle
from anylag.shards.narrowing import Array


def numbers_of(batch: Any) -> Array:
    """The numeric columns of a record batch side by side, with NaN for nulls."""
    if not batch.num_columns:
        return np.empty((batch.num_rows, 0))
    nulls = any(column.null_count for column in batch.columns)
    # Arrow transposes slowly, and narrowing has to copy anyway.
    return np.asarray(batch.to_tensor(null_to_nan=nulls, row_major=False))


def words_of(array: Any, style: NumberStyle) -> tuple[Array, list[str | None]]:
    """A code for each cell of a string array, and the word that each code stands for."""
    encoded = array.dictionary_encode(null_encoding="encode")
    words = [style.word(cell or "") for cell in encoded.dictionary.to_pylist()]
    indices = encoded.indices
    return np.frombuffer(indices.buffers()[1], np.int32, len(indices), 4 * indices.offset), words
