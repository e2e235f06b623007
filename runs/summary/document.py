"""What a summary holds, whatever its form. Its text is raw, and each form makes it safe."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from anylag.common.escaping import plain

Cell: TypeAlias = str | tuple[str, str]
"""A pair is a figure and what follows it, as 12 and (3.4). A column lines up between the two."""
Facts: TypeAlias = Sequence[tuple[str, str]]

LONGEST_LABEL, LONGEST_HEADING = 24, 20
"""In a table that folds, longer ones take several lines."""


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
    """Whether long names wrap, and columns that do not fit go on below."""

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
        labels = [str(self.heading[0]), *("  " * row.is_indented + row.label for row in self.rows)]
        room = width - min(max(map(width_of, labels)), LONGEST_LABEL)
        start = used = 0
        for at, column in enumerate(self.columns()):
            heading = min(max(map(width_of, parts_of(self.heading[at + 1]))), LONGEST_HEADING)
            needed = 2 + max(heading, *map(len, lined_up(column)), 0)
            if used and used + needed > room:
                yield self._panel(start, at)
                start, used = at, 0
            used += needed
        yield self._panel(start, len(self.heading))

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
    from rich.cells import cell_len

    return cell_len(plain(text))


def parts_of(cell: Cell) -> tuple[str, ...]:
    return (cell,) if isinstance(cell, str) else cell


def lined_up(column: Sequence[Cell]) -> list[str]:
    """For letters of one width, and a column that is set to the right."""
    width = max((len(f" {c[1]}".rstrip()) for c in column if isinstance(c, tuple)), default=0)
    return [c if isinstance(c, str) else c[0] + f" {c[1]}".rstrip().ljust(width) for c in column]
