"""Warnings about a file, which know their kind and their column."""

from enum import Enum


class Doubt(Enum):
    """A kind of warning, in words that hold no cell, line or file name."""

    ENCODING = "is not UTF-8, and was read as Windows-1252"
    OPTION = "was given an option that does nothing for its format"
    SHEETS = "has several sheets, of which one was read"
    TITLE = "has text above the header, which was skipped as a title"
    SHORT_HEADER = "has a header that is a cell short, so the first column was taken for row names"
    SPARE_CELLS = "has empty cells after the last column, which were left out"
    QUOTE = "has a quoted cell that takes in lines which look like rows, and are not used as such"
    ROW_NAMES = "has a first column with no name, which was left out as row names"
    TOTALS = "ends in what looks like a row of totals, which counts as data"
    NO_ROWS = "has no usable rows"
    EXCLUDED = "has no row that meets the criteria"
    WEIGHTLESS = "has rows whose weight is 0, which were left out"
    CHANGED = "could not be read again as it was, so codes that are equal as numbers count as one"
    DATES = "holds dates, and each one becomes a category"
    IDENTIFIER = "looks like an identifier"
    MARKER = "has a value that may stand for a missing one, but counts as a value of its own"
    TWINS = "has values that are spelled nearly alike, and count as different"
    UNMATCHED = "holds none of the values that an expression compares it with"
    SOME_LABELS = "has labels for only some of its values, so all count as numbers"
    UNUSED_LABELS = "has value labels, but its codes count as numbers"
    SHARED_LABEL = "has one label for several codes, which count as one value"


class Note(str):
    """The text is for the file's own user. Under a policy, only the kind and the column leave."""

    kind: Doubt
    column: int | None
    """Its number. None stands for the whole file."""
    name: str | None
    """The column's, where the request has named it though the model does not use it."""

    def __new__(
        cls, kind: Doubt, text: str, column: int | None = None, name: str | None = None
    ) -> "Note":
        note = super().__new__(cls, text)
        note.kind, note.column, note.name = kind, column, name
        return note

    def __reduce__(self) -> tuple[type, tuple[Doubt, str, int | None, str | None]]:
        return Note, (self.kind, str(self), self.column, self.name)
