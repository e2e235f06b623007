"""Finding the header again among the rows, as in files that were joined end to end."""

from collections.abc import Sequence

import numpy as np

from anylag.common.errors import InputError
from anylag.common.text import tidy
from anylag.shards.cells import NumberStyle, plain_number
from anylag.shards.column_layout import unnamed
from anylag.shards.columns import TextColumn
from anylag.shards.formats.delimited.lines import Record
from anylag.shards.table import Table


def refuse_repeated_header(table: Table) -> None:
    """A repeat makes text of each column whose name is a word."""
    named = enumerate(table.layout.names, 1)
    words = {n: name for n, name in named if name != unnamed(n) and plain_number(name) is None}
    repeats = np.ones(table.rows, bool)
    for number, name in words.items():
        if not isinstance(column := table.apart.get(number), TextColumn):
            return
        is_name = [word.casefold() == name.casefold() for word in column.words]
        repeats &= np.array([*is_name, False])[column.codes]
    if len(words) > 1 and table.lines is not None and repeats.any():
        raise _repeated(table.name, table.lines[repeats.argmax()], "the header", "")


def refuse_if_header_twice(
    rows: Sequence[Record], width: int, style: NumberStyle, source: str
) -> None:
    """Among only words, a first row that recurs is data, unless no other row has its words."""
    top, *body = ([tidy(cell) for cell in row.cells[:width]] for row in rows if row.fits(width))
    others = [cells for cells in body if cells != top]
    shared = any(cell == name for cells in others for cell, name in zip(cells, top, strict=True))
    rare = 0 < len(body) - len(others) < len(others) / 2
    if rare and not shared and all(style.read(name) is None for name in top):
        line = next(r.line for r in rows[1:] if [tidy(cell) for cell in r.cells[:width]] == top)
        what = f"line {rows[0].line}, which looks like the header"
        raise _repeated(source, line, what, " If both are data, pass --no-header.")


def _repeated(source: str, line: int, what: str, more: str) -> InputError:
    return InputError(
        f"{source}, line {line} repeats {what}, as when files are joined. Remove that line.{more}"
    )
