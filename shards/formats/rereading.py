"""A second pass over a text table, for the numeric columns that are to become categories.

Keeping each number's spelling in the first pass would cost every numeric file time and memory.
"""

from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from anylag.common.errors import InputError
from anylag.common.input_files import InputFile
from anylag.common.notes import Doubt, Note
from anylag.common.text import TextFile
from anylag.shards.cells import sorted_words
from anylag.shards.codes import plain_spelling
from anylag.shards.columns import TextColumn
from anylag.shards.formats import archive
from anylag.shards.formats.delimited.blocks import read_words
from anylag.shards.formats.zip_members import is_zip
from anylag.shards.options import FileFormat
from anylag.shards.table import Table


@dataclass(frozen=True, eq=False)
class Rereader:
    path: Path
    file_format: FileFormat
    _known: dict[int, TextColumn | None] = field(default_factory=dict)
    """None where all numbers are written plainly. A study's site asks again for each fit."""

    def __call__(self, table: Table, numbers: set[int]) -> Table:
        if table.rows and (new := numbers - self._known.keys()):
            found = self._read(table, new)
            if not all(n in found and _are_same(found[n], table, n) for n in new):
                text = (
                    f"{table.name} has changed or gone since it was read, so codes that are equal "
                    "as numbers, such as 042 and 42, count as one. If it has such, read it again."
                )
                return replace(table, notes=(*table.notes, Note(Doubt.CHANGED, text)))
            self._known.update({number: _if_not_plain(found[number]) for number in new})
        written = {number: column for number, column in self._known.items() if column}
        return replace(table, written=written)

    def _read(self, table: Table, numbers: set[int]) -> dict[int, TextColumn]:
        assert table.lines is not None
        if not self.path.is_file():
            return {}
        file = InputFile.at(self.path)
        try:
            with archive.extracted(file) if is_zip(file) else nullcontext(file) as inner:
                text = TextFile(inner, self.file_format.encoding)
                found = read_words(text, self.file_format, sorted(numbers), table.lines)
        except InputError:
            return {}
        return {number: column.without_markers() for number, column in found.items()}


def _are_same(column: TextColumn, table: Table, number: int) -> bool:
    values = table.column(number)
    assert not isinstance(values, TextColumn)
    return np.array_equal(column.numbers(), values, equal_nan=True)


def _if_not_plain(column: TextColumn) -> TextColumn | None:
    """With its words in the order that `as_text` gives, which the rows' checksum depends on."""
    if all(plain_spelling(word) == word for word in column.words):
        return None
    words = sorted_words(column.words)
    return TextColumn(column.positions_in(words), words)
