"""Telling a file's format from its content."""

from dataclasses import replace
from pathlib import Path
from typing import Protocol

from anylag.common.input_files import InputFile, receive
from anylag.common.memory import return_freed_memory
from anylag.common.text import TextFile
from anylag.shards.formats import (
    archive,
    feather,
    idx,
    json_lines,
    libsvm,
    npz,
    parquet,
    statistical,
    unread,
    workbook,
)
from anylag.shards.formats.delimited.blocks import read_delimited
from anylag.shards.formats.rereading import Rereader
from anylag.shards.formats.zip_members import is_zip
from anylag.shards.options import FileFormat
from anylag.shards.table import Table


class Format(Protocol):
    """A format is a module with these two functions, and a place in `_FORMATS`."""

    def recognises(self, file: InputFile, /) -> bool: ...

    def read(self, file: InputFile, file_format: FileFormat, /) -> Table: ...


_FORMATS: tuple[Format, ...] = (parquet, idx, feather, statistical, workbook, npz, json_lines)
_DETECT = FileFormat()


def read_table(path: Path, file_format: FileFormat = _DETECT) -> Table:
    """`path` is a file, which may be compressed, a folder, a pipe, or - for standard input."""
    with receive(path) as file:
        lasts = file.path == path  # of a pipe there is only a passing copy
        table = _read(file, file_format, Rereader(path.absolute(), file_format) if lasts else None)
    return_freed_memory()
    return table


def _read(file: InputFile, file_format: FileFormat, reread: Rereader | None) -> Table:
    for known in _FORMATS:
        if known.recognises(file):
            return known.read(file, file_format)
    if is_zip(file):
        with archive.extracted(file) as inner:
            return _read(inner, file_format, reread)
    unread.refuse_if_known(file)
    # Text has no mark of its own, so it is what remains.
    text = TextFile(file, file_format.encoding)
    if file_format.separator is None and libsvm.is_libsvm(text.sample):
        table = libsvm.read_libsvm(text)
    else:
        table = replace(read_delimited(text, file_format), reread=reread)
    return replace(table, notes=text.notes + table.notes)
