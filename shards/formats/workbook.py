"""Excel's and OpenDocument's workbooks, through calamine.

A sheet is laid out as a text table is, with titles, blank rows and perhaps no header. So it is
written out as one, with a line for each row, and read by the same rules.
"""

import csv
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from anylag.common.errors import InputError
from anylag.common.input_files import BLOCK_BYTES, InputFile, scratch_folder
from anylag.common.notes import Doubt, Note
from anylag.common.text import TextFile, quote
from anylag.shards.cells import NumberStyle
from anylag.shards.formats.delimited.blocks import read_delimited
from anylag.shards.formats.delimited.dialect import given_style
from anylag.shards.formats.zip_members import member_names, open_zip
from anylag.shards.options import FileFormat
from anylag.shards.table import Table

MAX_SHEET_CELLS = 50_000_000
_OLE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_OPEN_DOCUMENT = b"application/vnd.oasis.opendocument.spreadsheet"
_CONTENT_TYPES = "[Content_Types].xml"
_WORKBOOK_PART = re.compile(rb"(spreadsheetml|ms-excel)\.(sheet|template)[\w.]*\.main")
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')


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
        return any(_WORKBOOK_PART.search(piece) for piece in _pieces(archive, _CONTENT_TYPES))


def read(file: InputFile, given: FileFormat) -> Table:
    import python_calamine as calamine

    if not file.head.startswith(_OLE):
        _check_size(file)
    # Text among a sheet's numbers tells nothing of how thousands are grouped.
    style = given_style(given, file.name) or NumberStyle()
    with file.unpacked() as path, scratch_folder(file.name) as folder:
        try:
            with path.open("rb") as stream, calamine.CalamineWorkbook.from_filelike(stream) as book:
                sheet, notes = _choose_sheet(book, given.sheet, file.name)
                name = f"{file.name}, sheet {quote(sheet.name)}"
                codes = _write_rows(sheet, folder / "sheet", style.decimal)
        except BaseException as error:  # Rust's panics are no Exceptions
            if isinstance(error, calamine.CalamineError) or "Panic" in type(error).__name__:
                raise _unreadable(file, path, error) from None
            raise
        del sheet, book
        text = TextFile(InputFile(folder / "sheet", name), "utf-8")
        try:
            table = read_delimited(text, FileFormat("tab", header=given.header), style, codes)
        except InputError as error:  # it may be the wrong sheet
            raise InputError(" ".join([str(error), *notes])) from None
    return replace(table, notes=notes + table.notes)


def _choose_sheet(book: Any, wanted: str | None, name: str) -> tuple[Any, tuple[Note, ...]]:
    import python_calamine as calamine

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
        return book.get_sheet_by_name((named or numbered)[0]), ()
    visible = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
    filled = (sheet for sheet in map(book.get_sheet_by_name, visible) if sheet.start is not None)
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


def _check_size(file: InputFile) -> None:
    """calamine unpacks without a limit, and lays each sheet out in full up to its farthest cell."""
    with open_zip(file) as archive:
        for member in archive.namelist():
            columns, rows = _extent(archive, member)
            if columns * rows > MAX_SHEET_CELLS:
                raise InputError(
                    f"{file.name} has a sheet that reaches to row {rows:,} and column {columns:,}, "
                    f"and the limit is {MAX_SHEET_CELLS:,} cells. Delete any stray cell far from "
                    "the table, or save the table as CSV."
                )


def _extent(archive: zipfile.ZipFile, member: str) -> tuple[int, int]:
    """Reads the member to its end, which proves its stated size."""
    columns = rows = 0
    for piece in _pieces(archive, member):
        if cells := _FILLED_CELL.findall(piece):
            columns = max(columns, *map(_column_number, {letters for letters, _ in cells}))
            rows = max(rows, int(cells[-1][1]))
    return columns, rows


def _pieces(archive: zipfile.ZipFile, member: str) -> Iterator[bytes]:
    with archive.open(member) as stream:
        overlap = b""
        while piece := stream.read(BLOCK_BYTES):
            yield overlap + piece
            overlap = piece[-256:]


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))
