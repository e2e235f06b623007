"""Arrow arrays as NumPy arrays. Arrow's own conversion imports pandas, if it is installed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from anylag.shards.cells import NumberStyle
from anylag.shards.formats.building import Words
from anylag.shards.narrowing import Array


def numbers_of(batch: Any) -> Array:
    """The numeric columns of a record batch side by side, with NaN for nulls."""
    if not batch.num_columns:
        return np.empty((batch.num_rows, 0))
    nulls = any(column.null_count for column in batch.columns)
    # Arrow transposes slowly, and narrowing has to copy anyway.
    return np.asarray(batch.to_tensor(null_to_nan=nulls, row_major=False))


def floats_of(arrays: Sequence[Any]) -> Array:
    """As `numbers_of`, for any numeric types. Arrow's casts would load 20 MB of kernels."""
    import pyarrow as pa

    floats = np.full((len(arrays), len(arrays[0])), np.nan)
    for row, array in zip(floats, arrays, strict=True):
        if array.null_count == len(array):
            continue
        if pa.types.is_decimal(array.type):  # through text, it gets the nearest float64, as in CSV
            array = array.cast(pa.string()).cast(pa.float64())
        row[:] = stored_values(array)
        if array.null_count:
            bits = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
            row[bits[array.offset : array.offset + len(array)] == 0] = np.nan
    return floats.T


def stored_values(array: Any) -> Array:
    """A view of an array of integers or floats. Where it has nulls, any number may stand."""
    import pyarrow as pa

    is_signed = pa.types.is_signed_integer(array.type)
    kind = "f" if pa.types.is_floating(array.type) else "i" if is_signed else "u"
    dtype = np.dtype(f"{kind}{array.type.bit_width // 8}")
    return np.frombuffer(array.buffers()[1], dtype, len(array), dtype.itemsize * array.offset)


def words_of(array: Any, style: NumberStyle, *, typed: bool) -> Words:
    """Of a string array. `typed` says that its source knows these cells to be text."""
    is_encoded = hasattr(array, "dictionary")  # which spares the import of Arrow's kernels
    encoded = array if is_encoded else array.dictionary_encode(null_encoding="encode")
    cells, codes = encoded.dictionary.to_pylist(), stored_values(encoded.indices)
    return Words(codes, [style.word(cell or "") for cell in cells], cells if typed else ())
