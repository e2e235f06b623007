"""Telling a file's format from its content."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Protocol

from anylag.common.input_files import InputFile, receive
from anylag.common.isolation import Crashed, call_isolated
from anylag.common.memory import blaming_memory_on, return_freed_memory
from anylag.common.notes import Doubt, Note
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
from anylag.shards.formats.database import Database
from anylag.shards.formats.delimited.blocks import read_delimited
from anylag.shards.formats.rereading import Rereader
from anylag.shards.formats.zip_members import is_zip
from anylag.shards.options import FileFormat
from anylag.shards.table import Table


class Format(Protocol):
    """A format is a module with these two functions, and a place in `_FORMATS`."""

    def recognises(self, file: InputFile, /) -> bool: ...

    def read(self, file: InputFile, file_format: FileFormat, /) -> Table: ...


_FORMATS: dict[Format, tuple[str, ...]] = {
    parquet: (),
    idx: (),
    feather: (),
    statistical: ("encoding",),
    workbook: ("decimal", "header", "sheet"),
    npz: (),
    json_lines: ("encoding",),
}
"""With the options that each one reads."""
_DETECT = FileFormat()


def read_table(
    source: Path | Database, file_format: FileFormat = _DETECT, *, isolated: bool = False
) -> Table:
    """A path is a file, which may be compressed, a folder, a pipe, or - for standard input.

    If `isolated`, another process parses a binary format, so that a crash spares this one.
    """
    with blaming_memory_on(str(source)):
        if isinstance(source, Database):
            table = _noting_unused(source.read(), file_format, ())
        else:
            with receive(source) as file:
                # Of a pipe there is only a passing copy.
                lasts = file.path in (source, source.resolve())
                reread = Rereader(file.path.absolute(), file_format) if lasts else None
                table = _read(file, file_format, reread, isolated)
    return_freed_memory()
    return table


def _read(
    file: InputFile, file_format: FileFormat, reread: Rereader | None, isolated: bool
) -> Table:
    for known, options in _FORMATS.items():
        if known.recognises(file):
            try:
                read = partial(call_isolated, known.read) if isolated else known.read
                return _noting_unused(read(file, file_format), file_format, options)
            except Crashed:
                raise file.crashed_its_reader() from None
    if is_zip(file):
        with archive.extracted(file) as inner:
            return _read(inner, file_format, reread, isolated)
    unread.refuse_if_known(file)
    # Text has no mark of its own, so it is what remains.
    text = TextFile(file, file_format.encoding)
    if file_format.separator is None and libsvm.is_libsvm(text.sample):
        table, options = libsvm.read_libsvm(text), ("encoding",)
    else:
        table = replace(read_delimited(text, file_format), reread=reread)
        options = ("separator", "decimal", "header", "encoding")
    return _noting_unused(replace(table, notes=text.notes + table.notes), file_format, options)


def _noting_unused(table: Table, file_format: FileFormat, used: tuple[str, ...]) -> Table:
    given = (name for name, value in vars(file_format).items() if value is not None)
    notes = (
        Note(Doubt.OPTION, f"{table.name}: --{name} does nothing for a file of this format.")
        for name in given
        if name not in used
    )
    return replace(table, notes=(*table.notes, *notes))
