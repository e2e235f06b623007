"""A Table from parts whose columns have Arrow types, read a few columns at a time.

A reader holds a page or a batch of each column that it has open, so a wide file that is read by
whole rows takes several times the memory of its values.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from anylag.common.errors import InputError
from anylag.common.input_files import InputFile
from anylag.common.text import quote
from anylag.shards.cells import NumberStyle
from anylag.shards.codes import plain_spelling
from anylag.shards.columns import Column
from anylag.shards.formats.arrow_arrays import floats_of, stored_values, words_of
from anylag.shards.formats.arrow_categories import categories_in, ordered_in
from anylag.shards.formats.building import TextCollector, Words, named_layout, words_of_objects
from anylag.shards.narrowing import Array, narrowed
from anylag.shards.table import Table

BATCH_ROWS = 1 << 15
_OPEN_CELLS = 1 << 19
_FEWEST_OPEN_COLUMNS = 4
_LONG_TEXT_BYTES = 1024


@dataclass(frozen=True)
class Part:
    name: str
    schema: Any
    rows: int
    read: Callable[[list[int]], Iterable[Any]]
    """Record batches of the columns at these positions, which are given in rising order."""
    categories: frozenset[str] = frozenset()
    """By name: the columns that were saved as categories, even if the schema has numbers."""
    unordered: frozenset[str] = frozenset()
    """By name: the categories whose order the file has lost."""


@contextmanager
def explaining(file: InputFile) -> Iterator[None]:
    """Turns Arrow's complaints about a file into an InputError."""
    import pyarrow as pa

    try:
        yield
    except (InputError, MemoryError):
        raise
    except (pa.ArrowException, ValueError, OSError) as error:
        if re.search(r"alloc of size \d+ failed|bad_alloc|Allocation error", str(error)):
            raise MemoryError from None
        raise file.damaged(error) from None


def part_of(table: Any, name: str) -> Part:
    """Of an Arrow table in memory."""
    return Part(name, table.schema, len(table), lambda at: table.select(at).to_batches(BATCH_ROWS))


def table_from_parts(parts: Sequence[Part], name: str, file: InputFile | None = None) -> Table:
    """A column is numeric if it is so in every part. What a `file` unpacks to is limited."""
    import pyarrow as pa

    places = [_positions(part, parts[0]) for part in parts]
    if not places[0]:
        raise InputError(f"{name} has no columns. Check that it is complete.")
    types = [
        [part.schema.field(p).type for p in at] for part, at in zip(parts, places, strict=True)
    ]
    names = [parts[0].schema.field(at).name for at in places[0]]
    categories = {name for part in parts for name in part.categories | categories_in(part.schema)}
    ordered = frozenset.intersection(*(ordered_in(part.schema) - part.unordered for part in parts))
    if file:
        texts = sum(not _is_numeric(kind) for kind in types[0])
        file.check_cells(sum(part.rows for part in parts), len(names), texts)
    columns = _Columns(
        sum(part.rows for part in parts),
        list(zip(*types, strict=True)),
        declared={number for number, own in enumerate(names, 1) if own in categories},
        ordered={number for number, own in enumerate(names, 1) if own in ordered},
    )
    start = repeated = 0
    for part, positions in zip(parts, places, strict=True):
        numbers = dict(sorted((at, number) for number, at in enumerate(positions, 1)))
        step = max(_FEWEST_OPEN_COLUMNS, _OPEN_CELLS // max(part.rows, 1))
        order = list(numbers)
        for group in (order[first : first + step] for first in range(0, len(order), step)):
            row = start
            for batch in part.read(group):
                if file and (more := sum(map(_long_texts, batch.columns))):
                    file.check_column_bytes(repeated := repeated + more)
                columns.add(
                    row, dict(zip(map(numbers.__getitem__, group), batch.columns, strict=True))
                )
                row += batch.num_rows
            if row != start + part.rows:
                raise ValueError("its columns differ in length")
            pa.default_memory_pool().release_unused()
        start += part.rows
    return columns.finish(name, names)


def _long_texts(array: Any) -> int:
    """The bytes that a dictionary's long entries take, once each row has its own copy."""
    import pyarrow as pa

    if not pa.types.is_dictionary(array.type) or array.dictionary.nbytes <= _LONG_TEXT_BYTES:
        return 0
    import pyarrow.compute as pc

    with suppress(pa.ArrowNotImplementedError):  # it holds no text
        lengths = pc.binary_length(array.dictionary)
        if (pc.max(lengths).as_py() or 0) > _LONG_TEXT_BYTES:
            each = lengths.take(array.indices)
            return int(pc.sum(each.filter(pc.greater(each, _LONG_TEXT_BYTES))).as_py() or 0)
    return 0


def _positions(part: Part, first: Part) -> list[int]:
    """Where the part has each of the first part's columns."""
    own, wanted = _stored_columns(part.schema), _stored_columns(first.schema)
    if list(own.values()) == list(wanted.values()):
        return list(own)
    position = {name: at for at, name in own.items()}
    if sorted(own.values()) != sorted(set(wanted.values())):
        odd = min(position.keys() ^ set(wanted.values()) or position)
        raise InputError(
            f"{first.name} and {part.name} have different columns, such as {quote(odd)}. "
            "Keep only the parts of one table together."
        )
    return [position[name] for name in wanted.values()]


def _stored_columns(schema: Any) -> dict[int, str]:
    # pandas stores its row index as the last columns, where the label is expected.
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return {at: name for at, name in enumerate(schema.names) if name not in index}


class _Columns:
    """Each column's pieces arrive in the order of their rows."""

    def __init__(
        self, rows: int, types: Sequence[Sequence[Any]], declared: set[int], ordered: set[int]
    ) -> None:
        self._width, self._declared, self._ordered = len(types), declared, ordered
        kinds = dict(enumerate(types, 1))
        text = (n for n in kinds if n in declared or not all(map(_is_numeric, kinds[n])))
        self._texts = {number: TextCollector() for number in text}
        inside = [n for n in kinds if n not in self._texts and n != self._width]
        self._slots = {number: slot for slot, number in enumerate(inside)}
        self._block: Array = np.zeros((rows, len(inside)), np.uint8)
        self._last = None if self._width in self._texts else np.zeros(rows)
        self._long: dict[int, list[tuple[int, Array]]] = {}

    def add(self, row: int, arrays: dict[int, Any]) -> None:
        for number in [number for number in arrays if number in self._texts]:
            words = _words_of_array(array := arrays.pop(number))
            if number in self._ordered and len(array.dictionary):
                words = words._replace(order=_words_of_array(array.dictionary).words)
            self._texts[number].add(words)
        if not arrays or not len(values := floats_of(list(arrays.values()))):
            return
        rows, numbers = slice(row, row + len(values)), list(arrays)
        for at in np.flatnonzero((np.abs(values) >= 2.0**53).any(axis=0)):
            self._keep_exact(numbers[at], row, arrays[numbers[at]])
        if self._last is not None and self._width in arrays:
            self._last[rows] = values[:, numbers.index(self._width)]
            values = np.delete(values, numbers.index(self._width), axis=1)
            numbers.remove(self._width)
        if numbers:
            self._store(rows, [self._slots[number] for number in numbers], narrowed(values))

    def finish(self, name: str, names: Sequence[str]) -> Table:
        apart: dict[int, Column] = {
            number: collector.finish(number in self._declared)
            for number, collector in self._texts.items()
        }
        if self._last is not None:
            apart[self._width] = narrowed(self._last)
        layout, exact = named_layout(self._width, names), {n: self._exact(n) for n in self._long}
        return Table(name, layout, self._block, apart, owns_block=True, long_integers=exact)

    def _store(self, rows: slice, slots: list[int], values: Array) -> None:
        if (dtype := np.promote_types(self._block.dtype, values.dtype)) != self._block.dtype:
            self._block = _widened(self._block, dtype)
        adjacent = slots == list(range(slots[0], slots[-1] + 1))
        self._block[rows, slice(slots[0], slots[-1] + 1) if adjacent else slots] = values

    def _keep_exact(self, number: int, row: int, array: Any) -> None:
        import pyarrow as pa

        if pa.types.is_integer(array.type):
            self._long.setdefault(number, []).append((row, stored_values(array).copy()))

    def _exact(self, number: int) -> Array:
        pieces = self._long[number]
        rounded = self._block[:, self._slots[number]] if number in self._slots else self._last
        assert rounded is not None
        with np.errstate(invalid="ignore"):  # NaNs, and the pieces that are replaced next
            exact = rounded.astype(pieces[0][1].dtype)
        for row, piece in pieces:
            exact[row : row + len(piece)] = piece
        return exact


def _widened(block: Array, dtype: np.dtype[Any]) -> Array:
    """The old rows are let go as they are copied, so that the two never take their full memory."""
    wider, step = np.empty(block.shape, dtype), max(1, _OPEN_CELLS // block.shape[1])
    for start in reversed(range(0, len(block), step)):
        wider[start : start + step] = block[start:]
        block.resize((start, block.shape[1]), refcheck=False)
    return wider


def _is_numeric(arrow_type: Any) -> bool:
    import pyarrow as pa

    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
    return any(is_kind(arrow_type) for is_kind in kinds)


def _words_of_array(array: Any) -> Words:
    import pyarrow as pa

    kind = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    is_text = not (_is_numeric(kind) or pa.types.is_boolean(kind))
    try:
        words = words_of(array.cast(pa.large_string()), NumberStyle(), typed=is_text)
    except pa.ArrowException:  # lists, structs and raw bytes, which may yet be ignored
        return words_of_objects(array.to_pylist())
    if is_text:
        return words
    return Words(
        words.codes, [plain_spelling(w) if w and w != "nan" else None for w in words.words]
    )
