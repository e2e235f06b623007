"""Excel's and OpenDocument's workbooks, through calamine.

A sheet is laid out as a text table is, with titles, blank rows and perhaps no header. So it is
written out as one, with a line for each row, and read by the same rules.
"""

import csv
import re
import shutil
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from anylag.common.errors import InputError
from anylag.common.input_files import InputFile, scratch_folder
from anylag.common.isolation import call_isolated
from anylag.common.notes import Doubt, Note
from anylag.common.text import TextFile, quote
from anylag.shards.cells import NumberStyle
from anylag.shards.formats.delimited.blocks import read_delimited
from anylag.shards.formats.delimited.dialect import given_style
from anylag.shards.formats.sheet_extent import (
    MAX_SHEET_CELLS,
    check_extent,
    known_cells,
    pieces,
    too_large,
)
from anylag.shards.formats.zip_members import member_names, open_zip
from anylag.shards.options import FileFormat
from anylag.shards.table import Table

_SAFE_CELLS = 1_000_000
_MOST_BYTES = 160 * MAX_SHEET_CELLS
_OLE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_OPEN_DOCUMENT = b"application/vnd.oasis.opendocument.spreadsheet"
_CONTENT_TYPES = "[Content_Types].xml"
_WORKBOOK_PART = re.compile(rb"(spreadsheetml|ms-excel)\.(sheet|template)[\w.]*\.main")


def recognises(file: InputFile) -> bool:
    if file.head.startswith(_OLE):
        return True
    names = member_names(file)
    is_open_document = "mimetype" in names and _OPEN_DOCUMENT in file.head
    if is_open_document or not {"xl/workbook.xml", "xl/workbook.bin"}.isdisjoint(names):
        return True
    if _CONTENT_TYPES not in names:
        return False
    with open_zip(file) as archive:  # the folder xl is only a habit
        return any(_WORKBOOK_PART.search(piece) for piece in pieces(archive, _CONTENT_TYPES))


def read(file: InputFile, given: FileFormat) -> Table:
    cells = None
    if not file.head.startswith(_OLE):
        with open_zip(file) as archive:
            cells = known_cells(archive, file.name)
    # Text among a sheet's numbers tells nothing of how thousands are grouped.
    style = given_style(given, file.name) or NumberStyle()
    with file.unpacked() as path, scratch_folder(file.name) as folder:
        job = file, path, folder, given.sheet, style.decimal
        if cells is not None and cells <= _SAFE_CELLS:
            name, notes, codes = _write_sheet(*job)
        else:  # calamine aborts its process if it cannot lay a sheet out
            name, notes, codes = call_isolated(_write_sheet, *job, most_bytes=_MOST_BYTES)
        text = TextFile(InputFile(folder / "sheet", name), "utf-8")
        try:
            table = read_delimited(text, FileFormat("tab", header=given.header), style, codes)
        except InputError as error:  # it may be the wrong sheet
            raise InputError(" ".join([str(error), *notes])) from None
    return replace(table, notes=notes + table.notes)


def _write_sheet(
    file: InputFile, path: Path, folder: Path, wanted: str | None, decimal: str
) -> tuple[str, tuple[Note, ...], set[int]]:
    """Returns its name, any notes, and its columns of codes."""
    import python_calamine as calamine

    try:
        with path.open("rb") as stream, calamine.CalamineWorkbook.from_filelike(stream) as book:
            sheet, notes = _choose_sheet(book, wanted, file.name)
            check_extent(file.name, *(1 + place for place in sheet.end or (0, 0)))
            codes = _write_rows(sheet, folder / "sheet", decimal)
            return f"{file.name}, sheet {quote(sheet.name)}", notes, codes
    except BaseException as error:  # Rust's panics are no Exceptions
        if not (isinstance(error, calamine.CalamineError) or "Panic" in type(error).__name__):
            raise
        if "Cell limit exceeded" in str(error):
            raise too_large(file.name, "that reaches too far") from None
        if file.head.startswith(_OLE) or path == (copy := folder / "repacked"):
            raise _unreadable(file, path, error) from None
    return _write_sheet(file, _repacked(path, copy), folder, wanted, decimal)


def _choose_sheet(book: Any, wanted: str | None, name: str) -> tuple[Any, tuple[Note, ...]]:
    import python_calamine as calamine

    load = partial(book.get_sheet_by_name, load_merged_cells=False)
    sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
    titles = [sheet.name for sheet in sheets]
    if wanted is not None:
        named = [title for title in titles if title.strip().casefold() == wanted.strip().casefold()]
        numbered = [title for number, title in enumerate(titles, 1) if str(number) == wanted]
        if not (named or numbered):
            raise InputError(
                f"{name} has no sheet {quote(wanted)}. Give --sheet a number from 1 to "
                f"{len(titles)}, or one of {', '.join(map(quote, titles[:12]))}."
            )
        return load((named or numbered)[0]), ()
    visible = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
    filled = (sheet for sheet in map(load, visible) if sheet.start is not None)
    first, others = next(filled, None), []
    if first is None:
        raise InputError(
            f"{name} is empty: no visible sheet has a cell. Check that it is the right file."
        )
    for sheet in filled:
        if _is_table(sheet) and not _is_table(first):  # a cover, or a page of remarks
            first, sheet = sheet, first
        others.append(quote(sheet.name))
    if not others:
        return first, ()
    text = (
        f"{name}: the sheet {quote(first.name)} was read, and not {', '.join(others[:12])}. "
        "Choose one with --sheet."
    )
    return first, (Note(Doubt.SHEETS, text),)


def _is_table(sheet: Any) -> bool:
    return bool(sheet.height > 1 and sheet.width > 1)


def _write_rows(sheet: Any, path: Path, decimal: str) -> set[int]:
    """Returns the columns with text that starts like a number, such as the code 042."""
    codes: set[int] = set()

    def text(cell: object) -> str:
        if isinstance(cell, float):
            return str(int(cell)) if cell.is_integer() else repr(cell).replace(".", decimal)
        return " ".join(str(cell).splitlines())

    with path.open("w", encoding="utf-8", newline="") as file:
        if sheet.start is not None:
            writer = csv.writer(file, delimiter="\t", lineterminator="\n")
            for row in sheet.iter_rows():
                writer.writerow(map(text, row))
                if str in map(type, row):
                    codes.update(
                        n for n, c in enumerate(row, 1) if type(c) is str and c[:1].isdigit()
                    )
    return codes


def _unreadable(file: InputFile, path: Path, error: BaseException) -> InputError:
    if file.head.startswith(_OLE):
        streams = path.read_bytes()
        if "EncryptedPackage".encode("utf-16-le") in streams or "assword" in str(error):
            return InputError(f"{file.name} is protected by a password. Save a copy without one.")
        if "WordDocument".encode("utf-16-le") in streams:
            return InputError(f"{file.name} is a Word document. Save its table as a workbook.")
    return InputError(f"{file.name} is not a whole workbook ({error}). Copy or save it again.")


def _repacked(path: Path, copy: Path) -> Path:
    """calamine refuses archives whose time stamps and the like are written loosely."""
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(copy, "w") as plain:
        for name in dict.fromkeys(archive.namelist()):
            is_huge = archive.getinfo(name).file_size > zipfile.ZIP64_LIMIT
            with archive.open(name) as source, plain.open(name, "w", force_zip64=is_huge) as sink:
                shutil.copyfileobj(source, sink)
    return copy
