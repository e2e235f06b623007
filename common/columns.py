"""Text in columns, for a terminal."""

from collections.abc import Iterator, Sequence

from anylag.common.escaping import plain


def in_columns(rows: Sequence[Sequence[str]], sides: str) -> Iterator[str]:
    """`sides` has < or > for each column. Wide characters count twice."""
    from rich.cells import cell_len

    cells = [[plain(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        gaps = (" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        padded = (c + g if s == "<" else g + c for c, g, s in zip(row, gaps, sides, strict=True))
        yield "  ".join(padded).rstrip()
