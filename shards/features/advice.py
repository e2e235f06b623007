"""Warnings about columns that are legal features, but probably not meant as such."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from anylag.common.text import quote
from anylag.shards.features.extraction import Features
from anylag.shards.narrowing import Array, is_sparse
from anylag.shards.table import Table

_ENOUGH_ROWS = 10
_IDENTIFIER_NAME = re.compile(r"(?i:(^|[\W_])(id|key|index|uuid)$)|[a-z](Id|ID)$")
_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}")


def column_advice(table: Table, wanted: Array, features: Features) -> Iterator[str]:
    rows = features.numbers.shape[0]

    def advice(number: int, what: str) -> str:
        return (
            f"{table.name}: {table.describe(number)} {what}. "
            f"To leave it out, pass --ignore {quote(table.layout.name(number))}."
        )

    for number, column in features.texts.items():
        words = column.held()
        yield from spelling_advice(table, number, words)
        if all(map(_DATE.match, words)):
            yield advice(number, "holds dates, and each one becomes a category")
        elif rows >= _ENOUGH_ROWS and len(words) > 0.9 * rows:
            yield advice(number, f"looks like an identifier ({len(words):,} different values)")
    if rows < _ENOUGH_ROWS or is_sparse(features.numbers):
        return
    numeric = wanted[~np.isin(wanted, list(features.texts))]
    head = np.sort(features.numbers[:_ENOUGH_ROWS], axis=0)
    suspects = (head[1:] > head[:-1]).all(axis=0) & (head == head.round()).all(axis=0)
    for position in np.flatnonzero(suspects):
        number = int(numeric[position])
        if _is_identifier(features.numbers[:, position], table.layout.name(number)):
            yield advice(number, "looks like an identifier (a different integer in each row)")


def spelling_advice(table: Table, number: int | None, words: Iterable[str]) -> Iterator[str]:
    seen: dict[str, str] = {}
    for word in words:
        if (twin := seen.setdefault(word.casefold().rstrip("."), word)) != word:
            yield (
                f"{table.name}: {table.describe(number)} has both {quote(twin)} and {quote(word)}, "
                "which count as different values. If they are the same, spell them alike."
            )
            return


def _is_identifier(values: Array, name: str) -> bool:
    """Distinct integers that are named like a key, or that run with few gaps."""
    if len(np.unique(head := values[:1000])) < len(head):  # spares most columns a full pass
        return False
    dense = float(values.max()) - float(values.min()) < 1.5 * len(values)
    if not (dense or _IDENTIFIER_NAME.search(name)):
        return False
    ordered = np.sort(values)
    return bool((ordered[1:] > ordered[:-1]).all())
