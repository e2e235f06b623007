"""A document for a terminal."""

import textwrap
from collections.abc import Iterator
from itertools import zip_longest

from anylag.common.columns import in_columns
from anylag.common.escaping import plain
from anylag.runs.summary.document import LONGEST_HEADING, Document, Table, lined_up, parts_of

_WIDTH = 100


def as_text(document: Document) -> str:
    blocks = [[plain(document.title), *(plain(f"{n:<10} {text}") for n, text in document.facts)]]
    for table in (*document.results, *document.sources):
        if isinstance(table, Table):
            blocks += map(table_lines, table.panels(_WIDTH))
            blocks.append([line for note in table.footnotes for line in _wrapped(note, _WIDTH)])
    blocks.append([f"note: {plain(note)}" for note in document.notes])
    return "\n\n".join("\n".join(block) for block in blocks if block)


def table_lines(table: Table) -> list[str]:
    rows = [*_heading(table), *_body(table)]
    return list(in_columns(rows, "<" + ">" * (len(table.heading) - 1)))


def _heading(table: Table) -> list[tuple[str, ...]]:
    """Headings of several lines end on the same one."""
    stacks = [
        [line for part in parts_of(cell) for line in _wrapped(part, LONGEST_HEADING)]
        for cell in table.heading
    ]
    return list(zip_longest(*map(reversed, stacks), fillvalue=""))[::-1]


def _body(table: Table) -> Iterator[list[str]]:
    width = table.label_width(_WIDTH)
    for row, *cells in zip(table.rows, *map(lined_up, table.columns()), strict=True):
        indent = "  " * row.is_indented
        lines = _wrapped(row.label, width - len(indent)) if table.folds else [row.label]
        yield [indent + lines[0], *cells]
        yield from ([indent + line, *[""] * len(cells)] for line in lines[1:])


def _wrapped(text: str, width: int) -> list[str]:
    return textwrap.wrap(plain(text), width, break_on_hyphens=False) or [""]
