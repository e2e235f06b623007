"""Small files that hold very large tables, each written without ever holding its table."""

import struct
import zipfile
import zlib

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat

SHEET = "xl/worksheets/sheet1.xml"


def workbook_of(path, rows, change=lambda member: None):
    """`rows` are pieces of the sheet's XML."""
    openpyxl.Workbook().save(path)
    with zipfile.ZipFile(path) as empty:
        members = {name: empty.read(name) for name in empty.namelist() if name != SHEET}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            change(member := zipfile.ZipInfo(name))
            archive.writestr(member, content)
        with archive.open(SHEET, "w") as sheet:
            sheet.write(b"<worksheet><sheetData>")
            sheet.writelines(rows)
            sheet.write(b"</sheetData></worksheet>")


def cells_without_places(path):
    workbook_of(path, [b"<row>" + b"<c><v>1</v></c>" * 6000 + b"</row>"] * 10_000)


def _far_cells(path, row):
    cell = b"<c><v>1</v></c>"
    workbook_of(path, [b"<row>" + cell * 16_000 + b'</row><row r="%d">' % row + cell + b"</row>"])


def very_far_cells_without_places(path):
    _far_cells(path, 1_000_000)


def far_cells_without_places(path):
    _far_cells(path, 6000)  # calamine's own limit lets these pass


def parquet_of_many_rows(path):
    part = pa.table({"y": np.zeros(5_000_000, np.int8)})
    with pq.ParquetWriter(path, part.schema, compression="zstd") as writer:
        for _ in range(40):
            writer.write_table(part)


def parquet_of_one_long_text(path):
    texts = pa.DictionaryArray.from_arrays(np.zeros(4096, np.int32), ["x" * (1 << 20)])
    pq.write_table(pa.table({"note": texts}), path, compression="zstd", store_schema=False)


def _arrow(opening, path):
    part = pa.record_batch({"y": np.zeros(40_000_000)})  # pages that are never touched
    with opening(path, part.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        for _ in range(8):
            writer.write_batch(part)


def feather_of_zeros(path):
    _arrow(pa.ipc.new_file, path)


def arrow_stream_of_zeros(path):
    _arrow(pa.ipc.new_stream, path)


def zsav_of_ones(path):
    pyreadstat.write_sav(pd.DataFrame({"y": [1.0]}), path, compress=True)
    content = bytearray(path.read_bytes())
    start = struct.unpack_from("<q", content, len(content) - 24)[0]
    block, size, blocks = zlib.compress(b"\x65" * 0x3FF000), 0x3FF000, 48
    head = content[:start]
    struct.pack_into("<i", head, 80, -1)  # the count of rows is not stated
    head = head.replace(struct.pack("<qq", 1, 1), struct.pack("<qq", 1, -1))
    end = start + 24 + blocks * len(block)
    trailer = struct.pack("<qqii", -100, 0, size, blocks)
    for at in range(blocks):
        trailer += struct.pack(
            "<qqii", start + at * size, start + 24 + at * len(block), size, len(block)
        )
    path.write_bytes(
        head + struct.pack("<qqq", start, end, len(trailer)) + block * blocks + trailer
    )


OVERSIZED = {
    cells_without_places: "the limit is 50,000,000 cells",
    very_far_cells_without_places: "the limit is 50,000,000 cells",
    far_cells_without_places: "made its reader crash",
    **dict.fromkeys((parquet_of_many_rows, parquet_of_one_long_text), "which is the limit"),
    **dict.fromkeys((feather_of_zeros, arrow_stream_of_zeros, zsav_of_ones), "which is the limit"),
}
