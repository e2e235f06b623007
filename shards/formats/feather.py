"""Feather, and Arrow's IPC files and streams."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from anylag.common.input_files import InputFile
from anylag.shards.formats.arrow_parts import Part, explaining, part_of, table_from_parts
from anylag.shards.options import FileFormat
from anylag.shards.table import Table

_FILE, _STREAM, _FEATHER_1 = b"ARROW1\0\0", b"\xff\xff\xff\xff", b"FEA1\0\0\0\0"
_HEADER, _DATA, _BUFFERS, _COMPRESSION = 2, 1, 2, 3  # the numbers of fields in their tables


def recognises(file: InputFile) -> bool:
    return file.head.startswith((_FILE, _STREAM, _FEATHER_1))


def read(file: InputFile, _: FileFormat) -> Table:
    import pyarrow as pa
    from pyarrow import feather

    with file.unpacked() as path, explaining(file):
        if not file.head.startswith(_FEATHER_1):  # which has no compression
            _check_size(file, path)
        if file.head.startswith(_FILE):
            return table_from_parts([_part(path, file.name)], file.name, file)
        with pa.OSFile(str(path)) as source:
            is_stream = file.head.startswith(_STREAM)
            whole = (
                pa.ipc.open_stream(source).read_all() if is_stream else feather.read_table(source)
            )
        whole.validate(full=True)
        return table_from_parts([part_of(whole, file.name)], file.name, file)


def _check_size(file: InputFile, path: Path) -> None:
    """Arrow unpacks a batch whole, and tells its size only then."""
    import pyarrow as pa

    size = 0
    with pa.OSFile(str(path)) as source:
        source.seek(len(_FILE) if file.head.startswith(_FILE) else 0)
        messages = pa.ipc.MessageReader.open_stream(source)
        while True:
            try:
                size += _unpacked_size(messages.read_next_message())
            except (StopIteration, pa.ArrowException, OSError, struct.error):
                return  # its end, or damage that the reader will report
            file.check_column_bytes(size)


def _unpacked_size(message: Any) -> int:
    """From the flatbuffer of Arrow's Message.fbs. A packed buffer starts with its own size."""
    metadata = message.metadata.to_pybytes()

    def number(form: str, at: int) -> int:
        return int(struct.unpack_from(f"<{form}", metadata, at)[0])

    def child(table: int, field: int) -> int:
        fields, slot = table - number("i", table), 4 + 2 * field
        offset = number("H", fields + slot) if slot < number("H", fields) else 0
        return offset and table + offset + number("I", table + offset)

    if message.type not in ("record batch", "dictionary"):
        return 0
    batch = child(number("I", 0), _HEADER)
    batch = child(batch, _DATA) if message.type == "dictionary" else batch
    if not (child(batch, _COMPRESSION) and (buffers := child(batch, _BUFFERS))):
        return 0
    places = struct.iter_unpack("<qq", metadata[buffers + 4 :][: 16 * number("I", buffers)])
    sizes = (struct.unpack_from("<q", message.body, at)[0] for at, length in places if length)
    return sum(size for size in sizes if size > 0)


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
