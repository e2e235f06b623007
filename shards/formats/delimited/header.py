"""Finding where a text table's data starts: after any title, comments and column names."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

from anylag.common.errors import InputError
from anylag.common.notes import Doubt, Note
from anylag.common.text import quote, tidy
from anylag.shards.cells import NumberStyle
from anylag.shards.formats.delimited.lines import Record
from anylag.shards.formats.delimited.repeats import refuse_if_header_twice

_MOST_HEADINGS = 12
_MOST_WEIGHED = 64


@dataclass(frozen=True)
class Header:
    names: tuple[str, ...]
    first_line: int
    notes: tuple[Note, ...]
    may_be_data: bool = False
    """Whether the names were guessed, on slight evidence."""


def find_header(
    rows: Sequence[Record], width: int, style: NumberStyle, given: bool | None, source: str
) -> Header:
    start = next((i for i, row in enumerate(rows) if not _is_preamble(row, width, style)), 0)
    if given is not False:
        start = _below_headings(rows, start, width, style)
    above, top = rows[:start], rows[start]
    if not top.fits(width):
        raise top.misfit(width, source)
    body = [row.cells for row in rows[start + 1 :] if row.fits(width)]
    notes: tuple[Note, ...] = ()
    if given is not False and above and _lacks_row_name(above[-1], top, body, style):
        above, top = above[:-1], above[-1]._replace(cells=["", *above[-1].cells])
        given = True
        text = (
            f"{source}: line {top.line} is a cell short, as R's write.table writes a header, so "
            "its names were given to the columns after the first."
        )
        notes += (Note(Doubt.SHORT_HEADER, text),)
    named, doubtful = given, False
    if given is None:
        columns = [[row[index] for row in body[:200]] for index in range(width)]
        numeric = [index for index in range(width) if _is_mostly_numbers(columns[index], style)]
        named = _is_header(top, columns, numeric, style, source)
        doubtful = named and _evidence(top.cells[:width], columns, numeric, style) < 2
    if not named and given is None:
        refuse_if_header_twice(rows[start:], width, style, source)

    titles = [row for row in above if not row.is_comment]
    for title in titles:
        # Short of a header below it, this is a broken row rather than a title.
        if not named and not _is_lone_word(title, style) and not _is_prose(title, width, style):
            raise title.misfit(width, source)
    if titles:
        text = f"{source}: the text above line {top.line} was taken for a title, and skipped."
        notes += (Note(Doubt.TITLE, text),)
    if named:
        return Header(_without_hash(top.cells)[:width], top.last_line + 1, notes, doubtful)
    if above and above[-1].is_comment and given is None:  # as numpy.savetxt writes a header
        names = _without_hash(above[-1].cells, drop_empty=True)
        if len(names) == width and all(style.read(name) is None for name in names):
            return Header(names, top.line, notes)
    return Header((), top.line, notes)


def _below_headings(rows: Sequence[Record], start: int, width: int, style: NumberStyle) -> int:
    """Where the header is, if rows with a few cells, such as headings of groups, stand above it."""
    fullest = rows[start].filled
    for at, row in enumerate(rows[start + 1 : start + _MOST_HEADINGS], start + 1):
        if row.fits(width) and row.filled >= fullest + 2:
            body = [below.cells for below in rows[at + 1 : at + 200] if below.fits(width)]
            named = [index for index in range(width) if row.cells[index].strip()]
            only_words = all(style.read(row.cells[index]) is None for index in named)
            numeric = (_is_mostly_numbers([cells[i] for cells in body], style) for i in named)
            return at if only_words and any(numeric) else start
        fullest = max(fullest, row.filled)
    return start


def _lacks_row_name(
    row: Record, top: Record, body: Sequence[Sequence[str]], style: NumberStyle
) -> bool:
    """R's write.table puts a name before each row, and nothing above those names."""
    if row.is_comment or len(row.cells) != len(top.cells) - 1 or len(row.cells) < 2:
        return False
    if any(style.read(cell) is not None for cell in row.cells):
        return False
    top_is_data = any(
        style.read(cell) is not None or _recurs(cell, [cells[at] for cells in body])
        for at, cell in enumerate(top.cells)
    )
    names = [cells[0].strip() for cells in (top.cells, *body)]
    rising = all(map(str.isdecimal, names)) and all(
        (len(a), a) < (len(b), b) for a, b in pairwise(names)
    )
    like_names = top.opens_with_quote or rising or all(style.read(n) is None for n in names)
    return top_is_data and like_names and len(set(names)) == len(names)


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
    top: Record,
    columns: Sequence[Sequence[str]],
    numeric: list[int],
    style: NumberStyle,
    source: str,
) -> bool:
    width = len(columns)
    cells = top.cells[:width]
    values = [style.read(cell) for cell in cells]
    if not any(columns):
        return all(value is None for value in values)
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


def _evidence(
    cells: Sequence[str], columns: Sequence[Sequence[str]], numeric: list[int], style: NumberStyle
) -> int:
    """The columns whose top cell looks like a name, less those where it looks like the others."""
    if [cell.strip() for cell in cells] == [str(index) for index in range(len(cells))]:
        return len(cells)
    score = 0
    for index, cell in enumerate(cells[:_MOST_WEIGHED]):
        if style.read(cell) is not None or not any(map(str.isalpha, cell)):
            continue
        if _recurs(cell, column := columns[index]):
            score -= 1
        else:
            score += index in numeric or len(set(column)) <= len(column) / 2
    return score


def _is_mostly_numbers(cells: Sequence[str], style: NumberStyle) -> bool:
    values = list(map(cache(style.read), cells))
    numbers = sum(value is not None and not math.isnan(value) for value in values)
    return numbers >= max(values.count(None), 1)


def _has_integers(cells: Sequence[str]) -> bool:
    return any(tidy(cell).lstrip("+-").isdigit() for cell in cells)


def _recurs(cell: str, column: Sequence[str]) -> bool:
    return bool(tidy(cell)) and tidy(cell) in map(tidy, column)
