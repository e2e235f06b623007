"""A Parquet file, or a folder of its parts as Spark, Dask and Arrow write them."""

import base64
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from anylag.common.errors import InputError
from anylag.common.input_files import InputFile
from anylag.shards.formats.arrow_categories import categories_in, ordered_in
from anylag.shards.formats.arrow_parts import BATCH_ROWS, Part, explaining, table_from_parts
from anylag.shards.options import FileFormat
from anylag.shards.table import Table

_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


def recognises(file: InputFile) -> bool:
    return file.head.startswith(b"PAR1\x15") or file.path.is_dir()


def read(file: InputFile, _: FileFormat) -> Table:
    with ExitStack() as stack, explaining(file):
        if not file.path.is_dir():
            return table_from_parts([_part(file, stack)], file.name, file)
        parts = []
        for relative in _part_paths(file):
            inner = InputFile(file.path / relative, f"{file.name}/{relative}", file.origin)
            if not recognises(inner):
                raise InputError(
                    f"{file.name} is a folder, and {relative} in it is not Parquet. Name one file, "
                    "or a folder that holds only Parquet parts."
                )
            parts.append(_with_keys(_part(inner, stack), relative))
        return table_from_parts(parts, file.name, file)


def _part_paths(folder: InputFile) -> list[Path]:
    """Writers keep their own records in files such as _SUCCESS and .part-0.crc."""
    files = (path.relative_to(folder.path) for path in folder.path.rglob("*") if path.is_file())
    paths = sorted(p for p in files if not any(n[0] in "._" and "=" not in n for n in p.parts))
    if not paths:
        raise InputError(f"{folder.name} is a folder with no Parquet parts. Name a file.")
    return paths


def _part(file: InputFile, stack: ExitStack) -> Part:
    """Only one part is open at a time, since a folder may have thousands."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    path = str(stack.enter_context(file.unpacked()))
    with explaining(file), pa.OSFile(path) as source:
        stored = pq.ParquetFile(source)
        metadata, schema = stored.metadata, stored.schema_arrow
        # Only categories of text come back as such. The writer's own schema tells of the others.
        saved = (metadata.metadata or {}).get(b"ARROW:schema")
        original = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(saved))) if saved else schema
        unordered = _without_dictionary(metadata, ordered_in(schema))
        coded = _coded_texts(metadata, file)
    names, repeated = schema.names, len(set(schema.names)) < len(schema)

    def batches(positions: list[int]) -> Iterator[Any]:
        wanted = None if repeated else [names[at] for at in positions]
        with explaining(file), pa.OSFile(path) as source:
            reader = pq.ParquetFile(
                source,
                metadata=metadata,
                read_dictionary=coded,
                buffer_size=1 << 16,
                pre_buffer=False,
            )
            for batch in reader.iter_batches(BATCH_ROWS, columns=wanted, use_threads=False):
                yield batch.select(wanted or positions)

    return Part(file.name, schema, metadata.num_rows, batches, categories_in(original), unordered)


def _coded_texts(metadata: Any, file: InputFile) -> list[int]:
    """The text columns with a dictionary. They are read as such, so their size is known first."""
    coded, size, groups = [], 0, list(map(metadata.row_group, range(metadata.num_row_groups)))
    for at in range(metadata.num_columns):
        if (column := metadata.schema.column(at)).physical_type == "BYTE_ARRAY":
            chunks = [group.column(at) for group in groups]
            file.check_column_bytes(size := size + sum(c.total_uncompressed_size for c in chunks))
            is_delta = any("DELTA" in encoding for c in chunks for encoding in c.encodings)
            is_flat = column.path == column.name and column.logical_type.type != "DECIMAL"
            coded += [at] * (
                is_flat and not is_delta and any(c.has_dictionary_page for c in chunks)
            )
    return coded


def _without_dictionary(metadata: Any, names: frozenset[str]) -> frozenset[str]:
    """Arrow makes one up for these, in the order of the rows."""
    if not (names and metadata.num_row_groups):
        return frozenset()
    chunks = map(metadata.row_group(0).column, range(metadata.num_columns))
    return names.intersection(c.path_in_schema for c in chunks if not c.has_dictionary_page)


def _with_keys(part: Part, relative: Path) -> Part:
    """Folders such as year=2024 are columns. They come first, so that the last stays the last."""
    import pyarrow as pa

    pairs = (unquote(folder).split("=", 1) for folder in relative.parent.parts if "=" in folder)
    keys = {name: value for name, value in pairs if name not in part.schema.names}
    if not keys:
        return part
    values = [pa.scalar(None if v == _NO_KEY else v, pa.string()) for v in keys.values()]
    fields = [*(pa.field(name, pa.string()) for name in keys), *part.schema]

    def batches(positions: list[int]) -> Iterator[Any]:
        own = [at - len(keys) for at in positions if at >= len(keys)]
        for batch in part.read(own or [0]):
            added = [pa.repeat(values[at], len(batch)) for at in positions if at < len(keys)]
            columns = [*added, *batch.columns[: len(own)]]
            yield pa.RecordBatch.from_arrays(columns, names=[""] * len(columns))

    return replace(part, schema=pa.schema(fields, part.schema.metadata), read=batches)
