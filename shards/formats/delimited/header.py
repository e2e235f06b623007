"""Finding where a text table's data starts: after any title, comments and column names."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from anylag.common.errors import InputError
from anylag.common.text import quote, tidy
from anylag.shards.cells import NumberStyle, plain_number
from anylag.shards.columns import TextColumn
from anylag.shards.formats.delimited.lines import Record
from anylag.shards.table import Table


@dataclass(frozen=True)
class Header:
    names: tuple[str, ...]
    first_line: int
    notes: tuple[str, ...]


def find_header(
    rows: Sequence[Record], width: int, style: NumberStyle, given: bool | None, source: str
) -> Header:
    start = next((i for i, row in enumerate(rows) if not _is_preamble(row, width, style)), 0)
    above, top = rows[:start], rows[start]
    if not top.fits(width):
        raise top.misfit(width, source)
    body = [row.cells for row in rows[start + 1 :] if row.fits(width)]
    if given is not False and above and _lacks_row_name(above[-1], [top.cells, *body], style):
        above, top = above[:-1], above[-1]._replace(cells=["", *above[-1].cells])
        given = True
    named = _is_header(top, body, width, style, source) if given is None else given
    if not named and given is None:
        _refuse_if_header_twice(rows[start:], width, style, source)

    titles = [row for row in above if not row.is_comment]
    for title in titles:
        # Short of a header below it, this is a broken row rather than a title.
        if not named and not _is_lone_word(title, style) and not _is_prose(title, width, style):
            raise title.misfit(width, source)
    notes: tuple[str, ...] = ()
    if titles:
        notes = (f"{source}: the text above line {top.line} was taken for a title, and skipped.",)
    if named:
        return Header(_without_hash(top.cells)[:width], top.last_line + 1, notes)
    if above and above[-1].is_comment and given is None:  # as numpy.savetxt writes a header
        names = _without_hash(above[-1].cells, drop_empty=True)
        if len(names) == width and all(style.read(name) is None for name in names):
            return Header(names, top.line, notes)
    return Header((), top.line, notes)


def refuse_repeated_header(table: Table) -> None:
    """Files that were joined end to end keep each one's header."""
    layout, repeats = table.layout, np.ones(table.rows, bool)
    named = [n for n, name in enumerate(layout.names, 1) if name != f"column {n}"]
    names = {layout.name(number).casefold() for number in named}
    for number in named:
        if not isinstance(column := table.apart.get(number), TextColumn):
            if plain_number(layout.name(number)) is None:
                return
        else:
            repeats &= np.array([*(w.casefold() in names for w in column.words), False])[
                column.codes
            ]
    if len(table.apart.keys() & set(named)) > 1 and table.lines is not None and repeats.any():
        raise _repeated(table.name, table.lines[repeats.argmax()], "the header", "")


def _refuse_if_header_twice(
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


def _lacks_row_name(row: Record, body: Sequence[Sequence[str]], style: NumberStyle) -> bool:
    """R's write.table puts a name before each row, and nothing above those names."""
    if row.is_comment or len(row.cells) != len(body[0]) - 1 or len(row.cells) < 2:
        return False
    if any(style.read(cell) is not None for cell in row.cells):
        return False
    names = [cells[0].strip() for cells in body]
    plausible = all(name.isdigit() or style.read(name) is None for name in names)
    is_data = any(
        style.read(cell) is not None or _recurs(cell, [cells[at] for cells in body[1:]])
        for at, cell in enumerate(body[0])
    )
    return is_data and len(set(names)) == len(names) and plausible


def _is_preamble(row: Record, width: int, style: NumberStyle) -> bool:
    if not row.fits(width) or row.cells[0].startswith("# "):
        return True
    return width > 1 and _is_lone_word(row, style)


def _is_lone_word(row: Record, style: NumberStyle) -> bool:
    return style.read(row.cells[0]) is None and not "".join(row.cells[1:]).strip()


def _is_prose(row: Record, width: int, style: NumberStyle) -> bool:
    """Far too short for a row or a header, and opening with a word."""
    return 2 * len(row.cells) < width and style.read(row.cells[0]) is None


def _without_hash(cells: Sequence[str], drop_empty: bool = False) -> tuple[str, ...]:
    first = cells[0].removeprefix("#")
    if drop_empty and not first:
        return tuple(cells[1:])
    return (first or cells[0], *cells[1:])


def _is_header(
    top: Record, body: Sequence[Sequence[str]], width: int, style: NumberStyle, source: str
) -> bool:
    cells = top.cells[:width]
    values = [style.read(cell) for cell in cells]
    if not body:
        return all(value is None for value in values)
    columns = [[row[index] for row in body[:200]] for index in range(width)]
    numeric = [index for index in range(width) if _is_mostly_numbers(columns[index], style)]
    words = [index for index in numeric if values[index] is None]
    numbers = [value for i in numeric if (value := values[i]) is not None and not math.isnan(value)]

    # pandas names unnamed columns 0, 1, 2...
    counting = len(numbers) >= 3 and numbers == list(range(len(numbers)))
    names_categories = any(
        values[i] is None and len(set(columns[i])) <= len(columns[i]) / 2 for i in range(width)
    )
    if words and (not numbers or counting):
        return True
    if words:
        doubt = f"has numbers, but also {quote(cells[words[0]])} in column {words[0] + 1}"
    elif counting and not _has_integers(columns[numeric[0]]):
        return True
    elif counting:
        doubt = "counts 0, 1, 2..."
    elif any(_recurs(cells[i], columns[i]) for i in range(width) if values[i] is None):
        return False
    elif numbers:
        # Years or wavelengths may name columns; then the label's name is no label.
        rising = len(numbers) > 1 and all(a < b for a, b in pairwise(numbers))
        if not (rising and names_categories):
            return False
        doubt = "has rising numbers, and a word that no other row has"
    elif names_categories:
        return True
    elif None not in values:
        return False
    else:
        doubt = "is text, like the rows below it"
    raise InputError(
        f"{source}, line {top.line} {doubt}, so it could be the column names or a row of data. "
        "Say which with --header or --no-header."
    )


def _is_mostly_numbers(cells: Sequence[str], style: NumberStyle) -> bool:
    values = [style.read(cell) for cell in cells]
    numbers = sum(value is not None and not math.isnan(value) for value in values)
    return numbers >= max(values.count(None), 1)


def _has_integers(cells: Sequence[str]) -> bool:
    return any(tidy(cell).lstrip("+-").isdigit() for cell in cells)


def _recurs(cell: str, column: Sequence[str]) -> bool:
    return bool(tidy(cell)) and tidy(cell) in map(tidy, column)
