"""Telling a file's format from its content."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

from anylag.common.errors import InputError
from anylag.common.text import TextFile, open_bytes
from anylag.shards.formats.delimited.blocks import read_delimited
from anylag.shards.formats.frames import read_parquet
from anylag.shards.formats.idx import is_idx, read_idx
from anylag.shards.formats.libsvm import is_libsvm, read_libsvm
from anylag.shards.formats.npz import read_npz
from anylag.shards.options import FileFormat
from anylag.shards.table import Table

_SAMPLE_BYTES = 1 << 16
_SAMPLE_LINES = 20
_OTHER_FORMATS = {
    b"\x93NUMPY": "a single NumPy array. Save it with numpy.savez(path, X=X, y=y).",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV.",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it, or use gzip, bzip2 or xz.",
    b"\x89HDF": "an HDF5 file. Export it as Parquet, NPZ or CSV.",
    b"ARROW1": "an Arrow (Feather) file. Export it as Parquet.",
    b'{"': "JSON. Export it as CSV or Parquet.",
    b'[{"': "JSON. Export it as CSV or Parquet.",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the data with git lfs pull.",
}
_DETECT = FileFormat()


def read_table(path: Path, file_format: FileFormat = _DETECT) -> Table:
    """Parse a CSV, TSV, Parquet, NPZ, LIBSVM or IDX file, which may be compressed."""
    with open_bytes(path) as stream:
        head = stream.read(512)
    if is_idx(head):
        return read_idx(path)
    if head.startswith(b"PAR1\x15"):
        return read_parquet(path)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz(path)
    if head[257:263] in (b"ustar\0", b"ustar "):
        raise InputError(f"{path} is a tar archive. Unpack it, and name the file inside.")
    for magic, what in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise InputError(f"{path} is {what}")

    file = TextFile(path, file_format.encoding)
    sample = _sample(file)
    if file_format.separator is None and is_libsvm(sample):
        table = read_libsvm(file)
    else:
        table = read_delimited(file, sample, file_format)
    return replace(table, notes=file.notes + table.notes)


def _sample(file: TextFile) -> str:
    sample = b""
    with closing(file.blocks(_SAMPLE_BYTES)) as blocks:
        for _, block in blocks:
            sample += block
            lines = sum(line.lstrip()[:1] not in b"#" for line in sample.split(b"\n"))
            if len(sample) > _SAMPLE_BYTES // 2 and lines >= _SAMPLE_LINES:
                break
    if not sample.strip():
        raise InputError(f"{file.path} is empty. Check that it is the right file.")
    return sample.decode()
