"""What a summary holds, whatever its form. Its text is raw, and each form makes it safe."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TypeAlias

from anylag.common.escaping import plain

Cell: TypeAlias = str | tuple[str, str]
"""A pair is a figure and what follows it, as 12 and (3.4). A column lines up between the two."""
Facts: TypeAlias = Sequence[tuple[str, str]]

LONGEST_HEADING = 18
"""A longer one takes several lines."""
_LEAST_LABEL, _LONGEST_LABEL = 17, 60


@dataclass(frozen=True)
class Row:
    label: str
    cells: Sequence[Cell] = ()
    """The last may be left out. A row with none spans the table."""
    is_indented: bool = False


@dataclass(frozen=True)
class Table:
    caption: str
    heading: Sequence[Cell]
    """The labels' comes first. A pair is a group's name, and a line below it."""
    rows: Sequence[Row]
    footnotes: Sequence[str] = ()
    folds: bool = False
    """Whether long names wrap, and groups that do not fit go on below."""

    def columns(self) -> list[list[Cell]]:
        """Without the labels and the heading."""
        return [
            [row.cells[at] if at < len(row.cells) else "" for row in self.rows]
            for at in range(len(self.heading) - 1)
        ]

    def panels(self, width: int) -> Iterator["Table"]:
        """Tables of at most so many characters across, each with the labels."""
        if not self.folds:
            yield self
            return
        needs = self._column_widths()
        # A group takes along the plain columns after it, such as p, which mean little alone.
        starts = [at for at, cell in enumerate(self.heading[1:]) if isinstance(cell, tuple)]
        start = 0
        for at, end in pairwise([*starts, len(needs)]):
            if at > start and sum(needs[start:end]) > width - _LEAST_LABEL:
                yield self._panel(start, at)
                start = at
        yield self._panel(start, len(needs))

    def is_wider_than(self, width: int) -> bool:
        return sum(self._column_widths()) > width - _LEAST_LABEL

    def label_width(self, width: int) -> int:
        """What the other columns leave of so many characters."""
        return min(max(width - sum(self._column_widths()), _LEAST_LABEL), _LONGEST_LABEL)

    def _column_widths(self) -> list[int]:
        """Each with the gap before it."""
        headings = (min(max(map(width_of, parts_of(c))), LONGEST_HEADING) for c in self.heading[1:])
        return [
            2 + max([heading, *map(len, lined_up(column))])
            for heading, column in zip(headings, self.columns(), strict=True)
        ]

    def _panel(self, start: int, end: int) -> "Table":
        heading = [self.heading[0], *self.heading[start + 1 : end + 1]]
        rows = [replace(row, cells=row.cells[start:end]) for row in self.rows]
        return replace(self, heading=heading, rows=rows)


@dataclass(frozen=True)
class Figure:
    svg: str
    """Markup, which `drawings.py` has made safe. A terminal leaves it out."""
    caption: str


@dataclass(frozen=True)
class Recipe:
    """How to repeat a fit or an analysis. Only a page shows it."""

    title: str
    facts: Facts
    lead: str
    lines: Sequence[str] = ()
    closing: str = ""


@dataclass(frozen=True)
class Document:
    title: str
    facts: Facts
    results: Sequence[Table | Figure]
    notes: Sequence[str] = ()
    sources: Sequence[Table] = ()
    """Where the rows came from."""
    recipe: Recipe | None = None


def width_of(text: str) -> int:
    """As it is shown. Wide characters count twice."""
    if (text := plain(text)).isascii() and text.isprintable():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def parts_of(cell: Cell) -> tuple[str, ...]:
    return (cell,) if isinstance(cell, str) else cell


def lined_up(column: Sequence[Cell]) -> list[str]:
    """For letters of one width, and a column that is set to the right."""
    width = max((len(f" {c[1]}".rstrip()) for c in column if isinstance(c, tuple)), default=0)
    return [c if isinstance(c, str) else c[0] + f" {c[1]}".rstrip().ljust(width) for c in column]
