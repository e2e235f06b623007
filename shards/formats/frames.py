"""Tables with typed columns: Parquet files, and pandas, polars and Arrow frames."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from anylag.common.errors import InputError
from anylag.common.text import open_bytes
from anylag.shards.cells import NumberStyle, canonical_class
from anylag.shards.columns import factorise
from anylag.shards.formats.arrow_arrays import numbers_of, words_of
from anylag.shards.narrowing import Array
from anylag.shards.table import Batch, Table, TableBuilder

_BATCH_CELLS = 1 << 20


def read_parquet(path: Path) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with open_bytes(path) as stream:
        compressed = not hasattr(stream, "raw")
        try:
            source = pa.BufferReader(stream.read()) if compressed else pa.OSFile(str(path))
            with source, pq.ParquetFile(source, buffer_size=1 << 16, pre_buffer=False) as file:
                schema = file.schema_arrow
                batches = file.iter_batches(_batch_rows(len(schema)), use_threads=False)
                return _from_batches(schema, batches, str(path))
        except InputError:
            raise
        except (pa.ArrowException, ValueError) as error:
            raise InputError(
                f"{path} is not a whole Parquet file ({error}). Copy or export it again."
            ) from None
        finally:
            pa.default_memory_pool().release_unused()


def from_arrow(frame: Any, name: str) -> Table:
    import pyarrow as pa

    table = pa.table(frame)
    return _from_batches(table.schema, table.to_batches(_batch_rows(table.num_columns)), name)


def from_pandas(frame: Any, name: str) -> Table:
    types = dict(enumerate(frame.dtypes, 1))
    _require_columns(len(types), name)
    if any(dtype.kind == "c" for dtype in types.values()):
        raise InputError(f"{name}: Complex data not supported. Pass real numbers.")
    text = [number for number, dtype in types.items() if dtype.kind not in "iuf"]
    numeric = [number - 1 for number, dtype in types.items() if dtype.kind in "iuf"]
    builder = TableBuilder(len(types), text)
    step = _batch_rows(len(types))
    for start in range(0, len(frame), step):
        part = frame.iloc[start : start + step]
        numbers = part.iloc[:, numeric].to_numpy(np.float64, na_value=np.nan)
        builder.add(Batch(numbers, {n: _words_of_series(part.iloc[:, n - 1]) for n in text}))
    declared = [number for number in text if types[number].name == "category"]
    return builder.finish(name, [str(column) for column in frame.columns], declared)


def words_of_objects(values: Iterable[object]) -> tuple[Array, list[str | None]]:
    """A code for each Python object, and the word that each code stands for."""
    codes, cells = factorise(_as_cell(value) for value in values)
    return codes, [NumberStyle().word(cell) for cell in cells]


def _as_cell(value: object) -> str:
    if isinstance(value, str):
        return value
    return "" if value is None else canonical_class(value)


def _words_of_series(series: Any) -> tuple[Array, list[str | None]]:
    return words_of_objects(np.where(series.isna(), np.array(None), series.astype(object)))


def _from_batches(schema: Any, batches: Iterable[Any], name: str) -> Table:
    import pyarrow as pa

    # pandas stores its row index as the last columns, where the label is expected.
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    kept = [position for position, field in enumerate(schema) if field.name not in index]
    fields = {number: schema.field(position) for number, position in enumerate(kept, 1)}
    _require_columns(len(fields), name)
    numeric = [number for number, field in fields.items() if _is_numeric(field.type)]
    text = sorted(fields.keys() - numeric)
    builder = TableBuilder(len(fields), text)
    for whole in batches:
        if whole.num_rows:
            batch = whole.select(kept)
            numbers = _as_floats([batch.column(number - 1) for number in numeric], batch.num_rows)
            builder.add(Batch(numbers, {n: _words_of_array(batch.column(n - 1)) for n in text}))
    declared = [number for number in text if pa.types.is_dictionary(fields[number].type)]
    return builder.finish(name, [field.name for field in fields.values()], declared)


def _is_numeric(arrow_type: Any) -> bool:
    import pyarrow as pa

    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
    return any(is_kind(arrow_type) for is_kind in kinds)


def _as_floats(arrays: Sequence[Any], rows: int) -> Array:
    import pyarrow as pa

    if not arrays:
        return np.empty((rows, 0))
    # Through text, a decimal gets the nearest float64, as it would from a CSV file.
    arrays = [a.cast(pa.string()) if pa.types.is_decimal(a.type) else a for a in arrays]
    floats = [array.cast(pa.float64(), safe=False) for array in arrays]
    return numbers_of(pa.RecordBatch.from_arrays(floats, names=[""] * len(floats)))


def _words_of_array(array: Any) -> tuple[Array, list[str | None]]:
    import pyarrow as pa

    try:
        return words_of(array.cast(pa.large_string()), NumberStyle())
    except pa.ArrowException:  # lists, structs and raw bytes, which may yet be ignored
        return words_of_objects(array.to_pylist())


def _batch_rows(width: int) -> int:
    return max(1024, _BATCH_CELLS // max(width, 1))


def _require_columns(count: int, name: str) -> None:
    if not count:
        raise InputError(f"{name} has no columns. Check that it is complete.")
