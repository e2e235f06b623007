"""One column of a table: numbers with NaN for the missing ones, or text."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias, TypeVar

import numpy as np

from anylag.common.arrays import Vector, slabs
from anylag.shards.cells import (
    DOTTED_MARKER,
    MISSING_CATEGORY,
    MISSING_MARKERS,
    TRUTH_VALUES,
    canonical_class,
    plain_number,
)
from anylag.shards.narrowing import Array

_Cell = TypeVar("_Cell")


@dataclass(frozen=True, eq=False)
class TextColumn:
    """Row r holds words[codes[r]]. The code -1 is a missing value."""

    codes: Array
    words: tuple[str, ...]
    declared: bool = False
    """The source itself says that these are categories, even if they look like numbers."""
    originals: Mapping[str, str] = field(default_factory=dict)
    """The text that a word was in a typed source, where it is not evident, as "01" for 1."""
    written: Mapping[str, str] = field(default_factory=dict)
    """How the source writes a word that is a number, if otherwise or in several ways."""
    order: tuple[str, ...] = ()
    """The order that the source declares, if any. It may have words that no row holds."""

    def __getitem__(self, rows: Array | slice) -> "TextColumn":
        return replace(self, codes=self.codes[rows])

    def __len__(self) -> int:
        return len(self.codes)

    def counts(self) -> Array:
        counts = np.zeros(len(self.words) + 1, np.intp)
        for rows in slabs(self.codes):
            counts += np.bincount(self.codes[rows] + 1, minlength=len(counts))
        return counts[1:]

    def held(self) -> dict[str, int]:
        """The words that occur in these rows, and how often."""
        return {w: n for w, n in zip(self.words, self.counts().tolist(), strict=True) if n}

    def once_for_each(self, people: Array | None) -> "TextColumn":
        """With one row for each word that a person holds, so that its counts are of people."""
        if people is None:
            return self
        return self[np.unique(people * (len(self.words) + 1) + self.codes, return_index=True)[1]]

    def positions_in(self, words: Sequence[str]) -> Array:
        """For each row, the position of its word in `words`, or -1."""
        position = {word: index for index, word in enumerate(words)}
        return np.array([*(position.get(w, -1) for w in self.words), -1], np.int32)[self.codes]

    def numbers(self) -> Vector:
        """The words as numbers, with NaN for those that are none."""
        values = [plain_number(word) for word in self.words]
        if TRUTH_VALUES.keys() >= set(self.words):
            values = [TRUTH_VALUES[word] for word in self.words]
        return np.array([*values, None], np.float64)[self.codes]

    def renamed(self, names: Mapping[str, str | None]) -> "TextColumn":
        """With other words for some. None makes a word a missing value."""
        if not names:
            return self
        new = [names.get(word, word) for word in self.words]
        words = tuple(dict.fromkeys(word for word in new if word is not None))
        position = {word: index for index, word in enumerate(words)}
        codes = np.array([*(-1 if word is None else position[word] for word in new), -1], np.int32)
        order = dict.fromkeys(filter(None, (names.get(word, word) for word in self.order)))
        written = {word: text for word, text in self.written.items() if word not in names}
        return replace(
            self, codes=codes[self.codes], words=words, written=written, order=tuple(order)
        )

    def without_markers(self, known: Collection[str] = ()) -> "TextColumn":
        """With words such as NA made missing values, unless they are `known` categories."""
        if self.declared:
            return self
        gaps = MISSING_MARKERS.intersection(self.words)
        dotted = {word for word in self.words if word[0] == "." and DOTTED_MARKER.fullmatch(word)}
        others = (word for word in self.words if word not in gaps and word not in dotted)
        if dotted and all(w in TRUTH_VALUES or plain_number(w) is not None for w in others):
            gaps |= dotted
        return self.renamed({word: None for word in gaps if word not in known})

    def with_missing_as_category(self) -> "TextColumn":
        if self.codes.min(initial=0) >= 0:
            return self
        words = tuple(dict.fromkeys((*self.words, MISSING_CATEGORY)))
        codes = np.where(self.codes < 0, np.int32(words.index(MISSING_CATEGORY)), self.codes)
        return replace(self, codes=codes, words=words)


Column: TypeAlias = Array | TextColumn


def as_text(column: Column) -> TextColumn:
    if isinstance(column, TextColumn):
        return column
    values = np.unique(column)
    values = values[~np.isnan(values)]
    codes = np.searchsorted(values, column).astype(np.int32)
    codes[np.isnan(column)] = -1
    return TextColumn(codes, tuple(canonical_class(value) for value in values.tolist()))


def missing_rows(column: Column) -> Array:
    return np.asarray(column.codes < 0 if isinstance(column, TextColumn) else np.isnan(column))


def factorise(cells: Iterable[_Cell]) -> tuple[Array, list[_Cell]]:
    """A code for each cell, and the distinct cells that the codes stand for."""
    seen: dict[_Cell, int] = {}
    codes = np.array([seen.setdefault(cell, len(seen)) for cell in cells], np.int32)
    return codes, list(seen)
