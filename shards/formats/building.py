"""Building a Table from pieces, each narrowed as it arrives."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from anylag.common.arrays import MAX_CLASSES
from anylag.common.text import tidy
from anylag.shards.cells import NumberStyle, class_value, sorted_words, written_class
from anylag.shards.codes import plain_spelling
from anylag.shards.column_layout import ColumnLayout, unnamed
from anylag.shards.columns import Column, TextColumn, factorise
from anylag.shards.narrowing import Array, GrowingArray, narrowed
from anylag.shards.table import Table


class Words(NamedTuple):
    """A piece of a text column: a code for each row, and what each code stands for."""

    codes: Array
    words: Sequence[str | None]
    """None is an empty cell."""
    originals: Sequence[object] = ()
    """What each word was, where the source tells text from numbers."""
    order: Sequence[str | None] = ()
    """The order of the categories, where the source declares one."""


@dataclass(frozen=True, eq=False)
class Batch:
    """Some rows: the numeric columns side by side, and the text ones by their number."""

    numbers: Array
    texts: Mapping[int, Words]


def words_of_objects(values: Iterable[object]) -> Words:
    # A tuple keeps the number 1 apart from the text "1", and costs text nothing.
    codes, cells = factorise(v if isinstance(v, str) else (_spelled(v),) for v in values)
    style = NumberStyle()
    words = [style.word(cell if isinstance(cell, str) else cell[0]) for cell in cells]
    return Words(codes, words, cells)


def _spelled(value: object) -> str:
    text = "" if value is None else written_class(value)
    return "" if text in ("nan", "NaN", "NaT") else text


def has_long_integers(values: Array) -> bool:
    """Whether float64 may round some of them."""
    if values.dtype.kind not in "iu" or values.dtype.itemsize < 8:
        return False
    return max(int(values.max(initial=0)), -int(values.min(initial=0))) >= 2**53


class TextCollector:
    """Joins pieces of a text column that each have codes of their own."""

    def __init__(self) -> None:
        self._codes = GrowingArray(np.int32)
        self._known: dict[str, int] = {}
        self._originals: dict[str, str] = {}
        self._orders: set[tuple[str, ...]] = set()

    def add(self, piece: Words) -> None:
        known = self._known
        recoded = [-1 if w is None else known.setdefault(w, len(known)) for w in piece.words]
        self._codes.append(np.array(recoded, np.int32)[piece.codes])
        if len(known) <= MAX_CLASSES:  # only classes are handed back
            for word, original in zip(piece.words, piece.originals, strict=False):
                if (
                    word
                    and isinstance(original, str)
                    and original != class_value(plain_spelling(word))
                ):
                    self._originals.setdefault(word, original)
        if piece.order:
            self._orders.add(tuple(dict.fromkeys(filter(None, piece.order))))

    def finish(self, declared: bool = False) -> TextColumn:
        words, order = tuple(self._known), _common_order(self._orders)
        return TextColumn(self._codes.finish(), words, declared, self._originals, order=order)


def _common_order(orders: Collection[tuple[str, ...]]) -> tuple[str, ...]:
    """The longest of the pieces' orders, if the others are parts of it."""
    longest = max(orders, key=len, default=())
    for order in orders:
        rest = iter(longest)
        if not all(word in rest for word in order):
            return ()
    # Left to themselves, pandas and R sort text, which puts 10 before 2.
    if list(longest) == sorted(longest):
        return sorted_words(longest)
    return longest


class TableBuilder:
    """Collects batches of whole rows."""

    def __init__(self, width: int, text: Collection[int]) -> None:
        self._width = width
        self._texts = {number: TextCollector() for number in text}
        self._last = None if width in text else GrowingArray()
        self._block_width = width - len({*text, width})
        self._block = GrowingArray(row_shape=(self._block_width,))

    def add(self, batch: Batch) -> None:
        self._block.append(narrowed(batch.numbers[:, : self._block_width]))
        if self._last is not None:
            self._last.append(narrowed(batch.numbers[:, -1]))
        for number, collector in self._texts.items():
            collector.add(batch.texts[number])

    def finish(self, name: str, names: Sequence[str], declared: Collection[int] = ()) -> Table:
        apart: dict[int, Column] = {
            number: collector.finish(number in declared)
            for number, collector in self._texts.items()
        }
        if self._last is not None:
            apart[self._width] = self._last.finish()
        layout = named_layout(self._width, names)
        return Table(name, layout, self._block.finish(), apart, owns_block=True)


def named_layout(width: int, names: Sequence[str]) -> ColumnLayout:
    return ColumnLayout(
        width, names=tuple(tidy(text) or unnamed(n) for n, text in enumerate(names, 1))
    )
