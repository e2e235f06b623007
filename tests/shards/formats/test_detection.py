"""One table in every format, and the formats that are only named."""

import bz2
import gzip
import io
import os
import pickle
import sqlite3
import sys
import tarfile
import threading
import zipfile
from pathlib import Path

import pyarrow as pa
import pyreadstat
import pytest
from patients import as_read, assert_reads_as, patients
from pyarrow import feather, orc

from anylag.common.errors import InputError
from anylag.shards import read_table

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

FRAME = patients()
CSV = FRAME.to_csv(index=False).encode()
NUMERIC = FRAME.astype({"smoker": float})


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def arrow_stream(path):
    table = pa.table(FRAME)
    with pa.ipc.new_stream(str(path), table.schema) as writer:
        writer.write_table(table, 25)


WRITERS = {
    "xlsx": lambda path: FRAME.to_excel(path, index=False, engine="openpyxl"),
    "dta": lambda path: pyreadstat.write_dta(NUMERIC, path),
    "old dta": lambda path: NUMERIC.to_stata(path, write_index=False, version=114),
    "sav": lambda path: pyreadstat.write_sav(NUMERIC, path),
    "zsav": lambda path: pyreadstat.write_sav(NUMERIC, path, compress=True),
    "xpt": lambda path: pyreadstat.write_xport(NUMERIC, path),
    "feather": lambda path: feather.write_feather(FRAME, path, chunksize=25),
    "arrow stream": arrow_stream,
    "parquet": lambda path: FRAME.to_parquet(path, row_group_size=25),
    "jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "csv": lambda path: path.write_bytes(CSV),
}
PACKERS = {
    "plain": bytes,
    "zst": zstd.compress,
    "zip": lambda content: zipped({"README.txt": "", "a/table": content, "__MACOSX/a/._table": ""}),
}


@pytest.mark.parametrize("packing", PACKERS)
@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_features_of_pandas_whatever_its_name(tmp_path, kind, packing):
    WRITERS[kind](written := tmp_path / "table.xlsx")
    (path := tmp_path / "table.dat").write_bytes(PACKERS[packing](written.read_bytes()))
    assert assert_reads_as(path, FRAME) == ()


@pytest.mark.parametrize("packing", PACKERS)
@pytest.mark.parametrize("kind", sorted(WRITERS.keys() - {"csv"}))
def test_a_file_that_is_cut_short_is_refused(tmp_path, kind, packing):
    WRITERS[kind](path := tmp_path / "table.xlsx")
    content = PACKERS[packing](path.read_bytes())
    path.write_bytes(content[: len(content) * 3 // 4 + 1])
    with pytest.raises(InputError, match=r"table\.xlsx.*(again|not a whole)"):
        read_table(path)


@pytest.mark.parametrize(
    "content", [CSV, gzip.compress(CSV), FRAME.to_parquet()], ids=["csv", "gz", "parquet"]
)
def test_standard_input_is_read_and_leaves_no_copy(monkeypatch, tmp_path, content):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert_reads_as(Path("-"), FRAME)
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match=r"^standard input is empty"):
        read_table(Path("-"))


def test_a_named_pipe_is_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    (writer := threading.Thread(target=pipe.write_bytes, args=[CSV], daemon=True)).start()
    assert_reads_as(pipe, FRAME)
    writer.join()


def database():
    connection = sqlite3.connect(":memory:")
    FRAME.to_sql("patients", connection)
    content = connection.serialize()
    connection.close()
    return content


def tar():
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("table.csv"))
    return content.getvalue()


def as_orc():
    orc.write_table(pa.table(FRAME), content := io.BytesIO())
    return content.getvalue()


UNREAD = {
    "an SQLite database": database,
    "a tar archive": tar,
    "an ORC file": as_orc,
    "a Python pickle": lambda: pickle.dumps(FRAME),
    "an R data file": lambda: gzip.compress(b"X\n\0\0\0\3\0\4\2\1"),
    "an HTML page": lambda: FRAME.to_html().encode(),
    "XML": lambda: FRAME.to_xml(parser="etree").encode(),
    "an ARFF file": lambda: b"% about\n\n@RELATION ill\n@attribute age numeric\n",
    "JSON, but not JSON Lines": lambda: FRAME.to_json().encode(),
    "JSON, but not": lambda: FRAME.to_json(orient="records", indent=2).encode(),
    "compressed twice": lambda: gzip.compress(bz2.compress(CSV)),
    "a Word document": lambda: zipped({"word/document.xml": "", "[Content_Types].xml": ""}),
    "a zip archive of 2 files: 'a.csv', 'b.csv'": lambda: zipped({"a.csv": CSV, "b.csv": CSV}),
    "an empty zip archive": lambda: zipped({}),
    "an archive inside an archive": lambda: zipped({"inner.zip": zipped({"a.csv": CSV})}),
}


@pytest.mark.parametrize("what", UNREAD)
def test_a_format_that_is_not_read_is_named(tmp_path, what):
    (path := tmp_path / "table.csv").write_bytes(UNREAD[what]())
    with pytest.raises(InputError, match=f" is {what}") as refusal:
        read_table(path)
    assert "encoding" not in str(refusal.value)


@pytest.mark.parametrize(
    "first", ["ORCID", "PARENT", "PAR1", "Objective", "X", "CDF", "Rar", "% ill"]
)
def test_a_header_that_starts_like_a_format_is_a_header(tmp_path, first):
    (frame := FRAME.rename(columns={"age": first})).to_csv(tmp_path / "t", index=False)
    assert_reads_as(tmp_path / "t", frame)


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        zstd.compress,
        PACKERS["zip"],
        lambda content: zipped({"xl/workbook.xml": content}),
    ],
    ids=["gz", "bz2", "zst", "zip", "xlsx"],
)
def test_an_archive_beyond_the_limit_is_refused_before_its_rows_are_parsed(
    tmp_path, monkeypatch, pack
):
    # Parsing would stop at the short row, which lies below the limit.
    (path := tmp_path / "t").write_bytes(pack(b"1,0\n" * 300_000 + b"1\n" + b"1,0\n" * 700_000))
    monkeypatch.setattr("anylag.common.input_files.ALWAYS_UNPACKED_BYTES", 3_000_000)
    with pytest.raises(InputError, match="unpacks to over 3 MB and over 250 times its size"):
        read_table(path)


def test_an_archive_is_read_while_it_is_small_or_not_swollen(tmp_path, monkeypatch):
    (path := tmp_path / "t").write_bytes(zstd.compress(b"1,0\n" * 400_000))
    assert read_table(path).rows == 400_000
    monkeypatch.setattr("anylag.common.input_files.ALWAYS_UNPACKED_BYTES", 0)
    path.write_bytes(gzip.compress(CSV))
    assert_reads_as(path, FRAME)


def test_an_archives_members_cannot_be_written_outside_its_temporary_folder(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    (path := tmp_path / "t.zip").write_bytes(zipped({"../../table.csv": CSV}))
    assert_reads_as(path, FRAME)
    assert sorted(tmp_path.rglob("*")) == [scratch, path]


def test_json_lines_may_omit_keys_mix_types_and_hold_comments(tmp_path):
    lines = [
        '# 2024\n{"y": 1, "x": 2}',
        '{"x": 1.5, "c": 7, "y": 0}',
        "",
        '{"x": null, "c": "a", "y": 1}',
    ]
    (path := tmp_path / "t").write_text("\n".join(lines))
    frame, _ = as_read(path, missing="fill", categorical=("c",))
    assert frame.to_dict("list") == {
        "x": [2, 1.5, 1.75],
        "c=(missing)": [1, 0, 0],
        "c=7": [0, 1, 0],
        "c=a": [0, 0, 1],
        "label": ["1", "0", "1"],
    }
    with pytest.raises(InputError, match=r"line 2, column 2 \('c'\): the value is missing"):
        as_read(path, categorical=("c",))
