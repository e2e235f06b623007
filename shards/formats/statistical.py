"""The files of Stata, SAS and SPSS, through ReadStat, which applies their missing codes."""

import os
import re
import struct
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from anylag.common.errors import InputError
from anylag.common.input_files import InputFile
from anylag.shards.calendars import Calendar
from anylag.shards.cells import canonical_class, written_class
from anylag.shards.formats.date_formats import calendar_of, date_texts
from anylag.shards.formats.objects import table_from_objects
from anylag.shards.options import FileFormat
from anylag.shards.table import Table

_CHUNK_CELLS = 1 << 21
_MAX_CHUNKS = 16  # to reach a chunk, a compressed file is read from its start
_XPORT_RECORD_BYTES = 80
_ZSAV_BLOCK = struct.Struct("<qqii")
_READERS = {
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00": "read_dta",
    rb"\0{12}\xc2\xea\x81\x60": "read_sas7bdat",
    rb"HEADER RECORD\*{7}LIB(RARY|V8)": "read_xport",
    rb"\$FL[23]@\(#\)": "read_sav",
    rb"(?s:.{40})ASCII SPSS PORT FILE": "read_por",
}


def recognises(file: InputFile) -> bool:
    return any(re.match(magic, file.head) for magic in _READERS)


def read(file: InputFile, file_format: FileFormat) -> Table:
    import pyreadstat

    kind = next(name for magic, name in _READERS.items() if re.match(magic, file.head))
    options: dict[str, Any] = {"output_format": "dict"}
    if file_format.encoding and kind != "read_por":
        options["encoding"] = file_format.encoding
    with file.unpacked() as path:
        if kind == "read_xport" and path.stat().st_size % _XPORT_RECORD_BYTES:
            raise file.damaged("its last record is incomplete")  # it states no count of rows

        def reader(**part: Any) -> Any:
            return getattr(pyreadstat, kind)(path, **options, **part)

        try:
            _, about = reader(metadataonly=True)
            _check_size(file, path, about)
            displays = about.original_variable_types.items()
            dated = {name: found for name, form in displays if (found := calendar_of(kind, form))}
            table = table_from_objects(_chunks(reader, about, dated), file.name)
            labels = about.variable_value_labels
            if kind == "read_sas7bdat" and (catalogue := _catalogue(file.path)):
                formats = pyreadstat.read_sas7bcat(catalogue, **options)[1].value_labels
                labels = _by_column(about.variable_to_label, formats)
        except InputError:
            raise
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError) as error:
            if isinstance(error, UnicodeError) or re.search("encoding|byte sequence", str(error)):
                raise InputError(
                    f"{file.name} has text that is not in the encoding that was assumed. Name its "
                    "own with --encoding, such as cp1252."
                ) from None
            raise file.damaged(error) from None
    value_labels = {
        number: _spelled(labels[name])
        for number, name in enumerate(about.column_names, 1)
        if name in labels
    }
    calendars = {n: dated[name] for n, name in enumerate(about.column_names, 1) if name in dated}
    return replace(table, value_labels=value_labels, calendars=calendars)


def _check_size(file: InputFile, path: Path, about: Any) -> None:
    rows, columns = max(about.number_rows or 0, 0), max(about.number_columns, 1)
    if file.head.startswith(b"$FL3"):
        # A .zsav ends with the place and the size of its last block, which has a byte for a cell.
        with path.open("rb") as stream:
            stream.seek(-_ZSAV_BLOCK.size, os.SEEK_END)
            place, packed_place, size, packed_size = _ZSAV_BLOCK.unpack(stream.read())
        if 0 < packed_place < packed_place + packed_size < path.stat().st_size:
            file.check_column_bytes(place + size)
            rows = rows or (place + size) // columns
            file.check_cells(min(rows, place + size), columns)


def _chunks(
    reader: Any, about: Any, dated: Mapping[str, Calendar]
) -> Iterator[dict[str, list[Any]]]:
    """In pieces, since each cell comes as a Python object. Some formats state no count of rows."""
    stated = max(about.number_rows or 0, 0)
    step = max(_CHUNK_CELLS // max(about.number_columns, 1), -(-stated // _MAX_CHUNKS), 1)
    start, full = 0, True
    while full:
        part = partial(reader, row_offset=start, row_limit=step)
        columns = _columns(part, about.column_names, dated)
        for name in dated.keys() & columns.keys():
            # ReadStat leaves the rarer formats as numbers. As text, date() can replace them.
            columns[name] = [
                canonical_class(n) if type(n) in (int, float) else n for n in columns[name]
            ]
        rows = max(map(len, columns.values()), default=0)
        if rows or not start:
            yield columns
        start += rows
        full = rows == step and start != stated
    if start < stated:
        raise ValueError(f"it has {start:,} of its {stated:,} rows")


def _columns(
    reader: Any, names: list[str], dated: Mapping[str, Calendar], *, whole: bool = True
) -> dict[str, list[Any]]:
    """One impossible date stops ReadStat. Halving finds its column, which may well be unused."""
    try:
        return dict(reader(usecols=None if whole else names)[0])
    except OverflowError:
        if len(names) > 1:
            halves = names[: len(names) // 2], names[len(names) // 2 :]
            first, second = (_columns(reader, half, dated, whole=False) for half in halves)
            return first | second
    (name,) = names
    counts = reader(usecols=names, disable_datetime_conversion=True)[0][name]
    return {name: date_texts(counts, dated[name]) if name in dated else counts}


def _catalogue(data: Path) -> Path | None:
    """SAS keeps value labels in a file of their own."""
    beside = (data.with_name(f"{stem}.sas7bcat") for stem in (data.stem, "formats"))
    return next((path for path in beside if path.is_file()), None)


def _by_column(format_names: dict[str, str], formats: dict[str, Any]) -> dict[str, Any]:
    """A column may name its format with a width and a dot, as in SEX6."""

    def bare(name: str) -> str:
        return name.rstrip(".0123456789").upper()

    known = {bare(name): labels for name, labels in formats.items()}
    return {column: known[bare(own)] for column, own in format_names.items() if bare(own) in known}


def _spelled(labels: dict[object, str]) -> dict[str, str]:
    spelled = {written_class(code): canonical_class(text) for code, text in labels.items()}
    return {code: text for code, text in spelled.items() if text}
