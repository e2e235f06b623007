"""How far a workbook's sheets reach. calamine lays each out in full, up to its farthest cell."""

import re
import zipfile
from collections.abc import Iterator

from anylag.common.errors import InputError
from anylag.common.input_files import BLOCK_BYTES

MAX_SHEET_CELLS = 50_000_000
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_OVERLAP = 256


def check_extent(name: str, rows: int, columns: int) -> None:
    if rows * columns > MAX_SHEET_CELLS:
        raise too_large(name, f"that reaches to row {rows:,} and column {columns:,}")


def known_cells(archive: zipfile.ZipFile, name: str) -> int | None:
    """Of all sheets. None if some cell does not say where it is. Raises above the limit."""
    filled = {member: _count_filled(archive, member, name) for member in archive.namelist()}
    total, is_known = 0, "xl/workbook.xml" in filled
    for member in filter(filled.get, filled):
        columns = rows = placed = 0
        for piece in pieces(archive, member):
            if b'r="' in piece and (cells := _FILLED_CELL.findall(piece)):
                columns = max(columns, *map(_column_number, {letters for letters, _ in cells}))
                rows = max(rows, *(int(row) for row in {row for _, row in cells}))
                placed += len(cells) - len(_FILLED_CELL.findall(piece[-_OVERLAP:]))
        placed += len(_FILLED_CELL.findall(piece[-_OVERLAP:]))
        check_extent(name, rows, columns)
        total, is_known = total + rows * columns, is_known and placed == filled[member]
    return total if is_known else None


def pieces(archive: zipfile.ZipFile, member: str) -> Iterator[bytes]:
    """Each starts with the end of the last."""
    with archive.open(member) as stream:
        overlap = b""
        while more := stream.read(BLOCK_BYTES):
            yield (piece := overlap + more)
            overlap = piece[-_OVERLAP:]


def _count_filled(archive: zipfile.ZipFile, member: str, name: str) -> int:
    """By their closing tags, which is quick. It reads to the end, which proves the stated size."""
    count, tag, overlap = 0, b"", b""
    for piece in pieces(archive, member):
        if tag or ((found := re.search(rb"</(\w+:)?c>", piece)) and (tag := found[0])):
            count += piece.count(tag) - overlap.count(tag)
        if count > MAX_SHEET_CELLS:
            raise too_large(name, "with too many filled cells")
        overlap = piece[-_OVERLAP:]
    return count


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def too_large(name: str, how: str) -> InputError:
    return InputError(
        f"{name} has a sheet {how}, and the limit is {MAX_SHEET_CELLS:,} cells. Delete any stray "
        "cell far from the table, or save the table as CSV."
    )
