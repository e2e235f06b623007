"""Working out how a text table is written, from its first lines."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from anylag.common.errors import InputError
from anylag.common.notes import Doubt, Note
from anylag.common.text import quote, tidy
from anylag.shards.cells import NumberStyle
from anylag.shards.formats.delimited.header import find_header
from anylag.shards.formats.delimited.lines import Record, UnclosedQuoteError, records
from anylag.shards.formats.delimited.quotes import check_quotes
from anylag.shards.options import FileFormat

_SEPARATORS = ("\t", ";", "|", ",", " ")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_FEW_CODES = 50
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*\n')

# A number that only one decimal mark explains, and one that both do.
_MARKED = {
    ".": re.compile(r"[-+−]?(\d*|\d{1,3}([, '’\u202f]\d{3})+)\.\d+([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+−]?(\d*|\d{1,3}([. '’\u202f]\d{3})+),\d+([eE][-+]?\d+)?"),
}
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")


@dataclass(frozen=True)
class Dialect:
    separator: str
    style: NumberStyle
    names: tuple[str, ...]
    width: int
    spare: int
    """Empty cells after the last column, left by separators at the ends of lines."""
    first_line: int
    text: frozenset[int]
    """The numbers of the columns in which the sample has words."""
    notes: tuple[Note, ...]
    names_may_be_data: bool


def detect_dialect(
    sample: str, given: FileFormat, source: str, style: NumberStyle | None
) -> Dialect:
    hint = _EXCEL_HINT.match(sample)
    if hint:
        sample = "\n" + sample[hint.end() :]
    separator = _given_separator(given, source) or (hint[1] if hint else _separator(sample))
    rows = _sample_records(sample, separator, source)
    if not rows:
        raise InputError(f"{source} has no rows of data. Check that it is complete.")
    cells_in_line = _usual_length(rows)
    full = [row.cells for row in rows if len(row.cells) == cells_in_line]
    width = max(_filled_length(cells) for cells in full)
    style = style or given_style(given, source) or _number_style(rows, separator, source)
    header = find_header(rows, width, style, given.header, source)
    body = [row.cells for row in rows if row.line >= header.first_line and row.fits(width)]
    text = frozenset(
        number
        for number, column in enumerate(zip(*(cells[:width] for cells in body), strict=True), 1)
        if any(style.read(cell) is None for cell in set(column)) or _has_codes(column, style)
    )
    spare = cells_in_line - width
    notes = header.notes
    if spare and not header.names:
        left_out = f"{source}: the empty cells after column {width} were left out."
        notes += (Note(Doubt.SPARE_CELLS, left_out),)
    for row in rows:
        if row.spanned and row.line < header.first_line:
            notes += check_quotes(row, separator, width, text, style, source)
    layout = header.names, width, spare, header.first_line
    return Dialect(separator, style, *layout, text, notes, header.may_be_data)


def _has_codes(cells: Sequence[str], style: NumberStyle) -> bool:
    """Numbers whose parsing would lose something are kept as text, unless too many to be codes.

    Those are integers that float64 would round, 042, and 250.10 beside 250.1.
    """
    stripped = list(map(str.strip, cells))
    distinct = set(stripped)
    long = {cell for cell in distinct if len(cell) > 15 and cell.isdigit()}
    padded = {cell for cell in distinct if "00" <= cell < "0:"}  # a zero, and then a digit
    shorter = {cell: cell.rstrip("0") for cell in distinct if cell[-1:] == "0"}
    twins = {cell for cell, own in shorter.items() if own in distinct and style.decimal in own[:-1]}
    if not (codes := long | padded | twins):
        return False
    return len(codes) <= max(_FEW_CODES, sum(cell in codes for cell in stripped) // 2)


def _given_separator(given: FileFormat, source: str) -> str | None:
    if given.separator is None:
        return None
    separator = _SEPARATOR_NAMES.get(given.separator, given.separator)
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0':
        raise InputError(
            f"{source}: {quote(separator)} cannot separate cells. "
            "Give --separator one ASCII character, or the word tab or space."
        )
    return separator


def _separator(sample: str) -> str:
    """The separator that cuts most lines alike. Commas and spaces also occur inside cells, so
    they win only where they do clearly better."""
    best, best_share = ",", 0.0
    for separator in _SEPARATORS:
        if separator not in sample or (separator == " " and best_share > 0.5):
            continue
        try:
            rows = _sample_records(sample, separator, "")[:200]
        except InputError:
            continue
        rows = [row for row in rows if not row.is_comment] or rows
        usual = _usual_length(rows) if rows else 0
        share = sum(len(row.cells) > 1 for row in rows) / len(rows) if usual > 1 else 0.0
        if separator == " " and best_share and share:
            share = sum(len(row.cells) == usual for row in rows) / len(rows)
        if share > best_share + (0.0 if best_share < 0.5 else _margin(rows, usual)):
            best, best_share = separator, share
    return best


def _margin(rows: Sequence[Record], usual: int) -> float:
    """A title may hold a comma and no semicolon: only an even cut of every line outranks that."""
    return 0.0 if all(len(row.cells) == usual for row in rows) else 1.0


def _sample_records(sample: str, separator: str, source: str) -> list[Record]:
    rows: list[Record] = []
    try:
        for row in records(sample, separator, 1, source):
            rows.append(row)
    except UnclosedQuoteError:
        if len(rows) < 2:  # otherwise the sample may merely end inside a cell
            raise
    return rows


def _usual_length(rows: Sequence[Record]) -> int:
    """The commonest number of cells. In a tie the earliest wins, unless it could be a title."""
    lengths = Counter(len(row.cells) for row in rows if not row.is_comment)
    lengths = lengths or Counter(len(row.cells) for row in rows)
    return max(lengths, key=lambda length: (lengths[length], length > 1))


def _filled_length(cells: Sequence[str]) -> int:
    return next(n for n in range(len(cells), 0, -1) if cells[n - 1].strip())


def given_style(given: FileFormat, source: str) -> NumberStyle | None:
    if given.decimal not in (None, *_MARKED):
        raise InputError(f"{source}: --decimal must be '.' or ',', not {given.decimal!r}.")
    return NumberStyle(given.decimal, thousands=True) if given.decimal else None


def _number_style(rows: Sequence[Record], separator: str, source: str) -> NumberStyle:
    certain: Counter[str] = Counter()
    doubtful: dict[str, str] = {}
    for row in rows:
        for number, cell in enumerate(row.cells, 1):
            if "." not in cell and "," not in cell:
                continue
            text = tidy(cell)
            if either := _EITHER.fullmatch(text):
                place = f"line {row.line}, column {number}: {quote(text)}"
                doubtful.setdefault(either[1], place)
            else:
                certain.update(mark for mark, form in _MARKED.items() if form.fullmatch(text))
    if certain:
        return NumberStyle(certain.most_common(1)[0][0], thousands=len(certain) == 1)
    # Semicolons are the habit of the places where a point groups thousands.
    if doubt := doubtful.get(",") or (separator == ";" and doubtful.get(".")):
        raise InputError(
            f"{source}, {doubt} could have a decimal mark or a thousands separator. "
            "Name the file's decimal mark with --decimal '.' or --decimal ','."
        )
    return NumberStyle()
