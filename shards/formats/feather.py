"""Feather, and Arrow's IPC files and streams."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from anylag.common.input_files import InputFile
from anylag.shards.formats.arrow_parts import Part, explaining, part_of, table_from_parts
from anylag.shards.options import FileFormat
from anylag.shards.table import Table

_FILE, _STREAM, _FEATHER_1 = b"ARROW1\0\0", b"\xff\xff\xff\xff", b"FEA1\0\0\0\0"


def recognises(file: InputFile) -> bool:
    return file.head.startswith((_FILE, _STREAM, _FEATHER_1))


def read(file: InputFile, _: FileFormat) -> Table:
    import pyarrow as pa
    from pyarrow import feather

    with file.unpacked() as path, explaining(file):
        if file.head.startswith(_FILE):
            return table_from_parts([_part(path, file.name)], file.name)
        with pa.OSFile(str(path)) as source:
            is_stream = file.head.startswith(_STREAM)
            whole = (
                pa.ipc.open_stream(source).read_all() if is_stream else feather.read_table(source)
            )
        whole.validate(full=True)
        return table_from_parts([part_of(whole, file.name)], file.name)


def _part(path: Path, name: str) -> Part:
    import pyarrow as pa

    def batches(positions: list[int]) -> Iterator[Any]:
        options = pa.ipc.IpcReadOptions(included_fields=positions, use_threads=False)
        with pa.OSFile(str(path)) as source:
            reader = pa.ipc.open_file(source, options=options)
            for batch in map(reader.get_batch, range(reader.num_record_batches)):
                batch.validate(full=True)  # Arrow trusts a file's offsets
                yield batch

    with pa.OSFile(str(path)) as source:
        schema = pa.ipc.open_file(source).schema
    return Part(name, schema, sum(map(len, batches([0]))) if schema else 0, batches)
