"""Finding rows that a stray quote has taken into one cell."""

import csv
from collections.abc import Collection

from anylag.common.errors import InputError
from anylag.common.notes import Doubt, Note
from anylag.shards.cells import NumberStyle
from anylag.shards.formats.delimited.lines import Record


def check_quotes(
    row: Record,
    separator: str,
    width: int,
    text: Collection[int],
    style: NumberStyle,
    source: str,
) -> tuple[Note, ...]:
    """An error if the quotes are also misplaced. Sound CSV may mean it, and gets a warning.

    `text` has the numbers of the columns that may hold words.
    """

    def split(line: str) -> list[str]:
        return line.replace('"', "").split(None if separator == " " else separator)

    def is_row(cells: list[str]) -> bool:
        # A separator inside a cell shifts the later ones, so then their kinds say nothing.
        numeric = (cell for number, cell in enumerate(cells[:width], 1) if number not in text)
        kinds = [style.read(cell) is not None for cell in numeric]
        return len(cells) >= width and (all(kinds) or (len(cells) > width and any(kinds)))

    first, *others = (split(line) for line in row.spanned if line.strip())
    swallowed = sum(map(is_row, others))
    # A cell in the first column leaves a full row on its last line, but a short one on its first.
    needed = 1 if len(first) >= width or row.is_comment else 2
    if swallowed < max(needed, len(others) / 2):
        return ()
    fact = (
        f"{source}, line {row.line}: a quote takes the lines up to {row.last_line} into one cell, "
        "though they look like rows of the table."
    )
    remedy = 'remove the quote, or put its cell in quotes and write " in it as "".'
    try:
        list(csv.reader(row.spanned, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        raise InputError(f"{fact} To keep them, {remedy}") from None
    return (Note(Doubt.QUOTE, f"{fact} If they are rows, {remedy}"),)
