"""Tables from the arrays and frames of a Python program. The caller's data is never changed."""

from dataclasses import replace
from typing import Any

import numpy as np

from anylag.common.errors import InputError
from anylag.shards.column_layout import ColumnLayout
from anylag.shards.columns import Column
from anylag.shards.formats.arrow_parts import part_of, table_from_parts
from anylag.shards.formats.building import (
    Batch,
    TableBuilder,
    TextCollector,
    Words,
    has_long_integers,
    words_of_objects,
)
from anylag.shards.narrowing import Array, narrowed
from anylag.shards.table import Table

_BATCH_CELLS = 1 << 20


def table_from_arrays(X: Any, y: Any = None, name: str = "X") -> Table:
    """X is an array, a list of rows, a sparse matrix or a frame. A frame may hold the labels."""
    if hasattr(X, "collect_schema") and hasattr(X, "collect"):
        raise InputError(f"{name} is a lazy frame. Pass the result of its collect().")
    if hasattr(X, "iloc") and hasattr(X, "columns"):
        table = _from_pandas(X, name)
    elif hasattr(X, "__arrow_c_stream__") and hasattr(X, "schema"):
        import pyarrow as pa

        table = table_from_parts([part_of(pa.table(X), name)], name)
    else:
        table = _from_sparse(X, name) if hasattr(X, "tocsr") else _from_dense(X, name)
        table = replace(table, no_labels_remedy="Give them as y.")
    return table if y is None else replace(table, labels=_labels(y, table))


def _from_pandas(frame: Any, name: str) -> Table:
    types = dict(enumerate(frame.dtypes, 1))
    if not types:
        raise InputError(f"{name} has no columns. Check that it is complete.")
    if any(dtype.kind == "c" for dtype in types.values()):
        raise InputError(f"{name}: Complex data not supported. Pass real numbers.")
    text = [number for number, dtype in types.items() if dtype.kind not in "iuf"]
    numeric = [number - 1 for number, dtype in types.items() if dtype.kind in "iuf"]
    builder = TableBuilder(len(types), text)
    step = max(1024, _BATCH_CELLS // len(types))
    for start in range(0, len(frame), step):
        part = frame.iloc[start : start + step]
        numbers = part.iloc[:, numeric].to_numpy(np.float64, na_value=np.nan)
        builder.add(Batch(numbers, {n: _words_of_series(part.iloc[:, n - 1]) for n in text}))
    declared = [number for number in text if types[number].name == "category"]
    table = builder.finish(name, [str(column) for column in frame.columns], declared)
    exact = {}
    for number, dtype in types.items():
        # What fits a narrow integer type is not long, which spares such frames a second pass.
        if dtype.kind in "iu" and (number in table.apart or table.block.dtype.kind == "f"):
            column = frame.iloc[:, number - 1].to_numpy(f"{dtype.kind}8", na_value=0)
            if has_long_integers(column):
                exact[number] = column
    return replace(table, long_integers=exact)


def _words_of_series(series: Any) -> Words:
    words = words_of_objects(np.where(series.isna(), np.array(None), series.astype(object)))
    if series.dtype.name != "category":
        return words
    return words._replace(order=words_of_objects(series.cat.categories).words)


def _from_sparse(X: Any, name: str) -> Table:
    _require_matrix(X, name)
    matrix = X.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return Table(name, ColumnLayout(matrix.shape[1]), narrowed(matrix))


def _from_dense(X: Any, name: str) -> Table:
    array = _as_array(X, name)
    _require_matrix(array, name)
    width = array.shape[1]
    if array.dtype.kind in "biuf":
        columns = enumerate(array.T, 1) if has_long_integers(array) else ()
        exact = {number: column for number, column in columns if has_long_integers(column)}
        return Table(name, ColumnLayout(width), narrowed(array), long_integers=exact)
    texts = {number: words_of_objects(column) for number, column in enumerate(array.T, 1)}
    builder = TableBuilder(width, texts)
    builder.add(Batch(np.empty((len(array), 0)), texts))
    return builder.finish(name, ())


def _labels(y: Any, table: Table) -> Column:
    values = _as_array(y.toarray() if hasattr(y, "toarray") else y, f"The labels of {table.name}")
    if values.shape not in ((table.rows,), (table.rows, 1)):
        raise InputError(
            f"{table.name} has {table.rows:,} rows, but y has the shape {values.shape}. "
            "Give one label for each row."
        )
    if values.dtype.kind in "iuf":
        return values.ravel()
    collector = TextCollector()
    declared = getattr(getattr(y, "dtype", None), "name", "") == "category"
    collector.add(words_of_objects(values.ravel()))
    return collector.finish(declared)


def _as_array(values: Any, name: str) -> Array:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name}: the rows differ in length. Make them equally long.") from None
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        array = np.asarray(values, object)  # NumPy would spell a float32 or a None its own way
    if np.ma.is_masked(values):
        gap = np.nan if array.dtype.kind in "iuf" else None
        array = np.where(np.ma.getmaskarray(values), np.array(gap), array)
    if array.dtype.kind == "c":
        raise InputError(f"{name}: Complex data not supported. Pass real numbers.")
    return array


def _require_matrix(X: Any, name: str) -> None:
    if len(X.shape) != 2 or X.shape[1] == 0:
        raise InputError(
            f"{name} has the shape {X.shape}. Reshape your data to one row for each sample "
            "and one column for each feature."
        )
    if X.dtype.kind == "c":
        raise InputError(f"{name}: Complex data not supported. Pass real numbers.")
