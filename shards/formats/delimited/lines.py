"""Cutting delimited text into cells, while keeping the true line numbers."""

import csv
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from anylag.common.errors import InputError


class UnclosedQuoteError(InputError):
    """The text ends inside a quoted cell."""


class Record(NamedTuple):
    line: int
    last_line: int
    cells: list[str]
    opens_with_quote: bool = False
    spanned: Sequence[str] = ()
    """Its lines, if a quoted cell runs over several."""

    @property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        """Whether it may be one. A row of the right length is data: #ff0000 is a colour."""
        return self.cells[0].startswith("#")

    def fits(self, width: int) -> bool:
        return len(self.cells) >= width and not "".join(self.cells[width:]).strip()

    def misfit(self, width: int, source: str) -> InputError:
        count = len(self.cells)
        return InputError(
            f"{source}, line {self.line}: this row has {count} cell{'s' * (count != 1)}, but the "
            f"table has {width} column{'s' * (width != 1)}. Complete or remove the row, and "
            "quote cells that hold the separator; or name another one with --separator."
        )


def records(text: str, separator: str, first_line: int, source: str) -> Iterator[Record]:
    """The rows that are not blank. The separator " " stands for any run of spaces and tabs."""
    lines = text.split("\n")
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    # Only an unclosed quote can swallow the extra line at the end.
    reader = csv.reader(
        (line + "\n" for line in [*lines, ""]), delimiter=separator, skipinitialspace=True
    )
    line = first_line
    try:
        for cells in reader:
            if cells and reader.line_num > len(lines):
                raise csv.Error
            following = first_line + reader.line_num
            if "".join(cells).strip():
                start = line - first_line
                spanned = lines[start : reader.line_num] if following > line + 1 else ()
                yield Record(line, following - 1, cells, lines[start].startswith('"'), spanned)
            line = following
    except csv.Error:
        raise UnclosedQuoteError(
            f"{source}, line {line}: a quote is never closed, or a cell is longer than "
            f'{csv.field_size_limit():,} characters. Close the quote, and write " in a cell as "".'
        ) from None
