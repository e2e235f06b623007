"""Codes that are equal as numbers, such as 042 and 0042, or 250.1 and 250.10.

A number goes by its plain spelling, so that 1 at one site is 1.0 at another. But where one table
writes a number in two ways, those are different codes, and each goes by its own spelling.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

from anylag.shards.cells import DOTTED_MARKER, MISSING_MARKERS, canonical_class
from anylag.shards.columns import TextColumn

_WHOLE = re.compile(r"[-+]?((0|[1-9]\d*)(\.0*)?|\d\.\d+[eE][-+]\d+)")


def plain_spelling(word: str) -> str:
    return word if word[:1].isalpha() else canonical_class(word)


def twins_among(words: Iterable[str]) -> set[str]:
    """The plain spelling of each number that is written in several ways."""
    return {word for word, count in Counter(map(plain_spelling, words)).items() if count > 1}


def with_plain_numbers(column: TextColumn) -> TextColumn:
    """Of a column as it was read. `written` keeps what other sites may need to know."""
    plain = {word: new for word in column.words if (new := plain_spelling(word)) != word}
    if not plain:
        return column
    twins = twins_among(column.words)
    names = {word: new for word, new in plain.items() if new not in twins}
    written = {new: word for word, new in names.items()}
    written |= {word: word for word in column.words if plain.get(word, word) in twins}
    originals = {names.get(word, word): text for word, text in column.originals.items()}
    # An unused 42 must not lend its place in the order to the 042 that now goes by that name.
    taken = set(names.values())
    column = replace(column, order=tuple(word for word in column.order if word not in taken))
    return replace(column.renamed(names), written=written, originals=originals)


def with_whole_numbers_united(column: TextColumn) -> TextColumn:
    """For a file without types. Among nothing but whole numbers, 1 and 1.0 are no codes."""

    def is_gap(word: str) -> bool:
        return word in MISSING_MARKERS or bool(DOTTED_MARKER.fullmatch(word))

    if not all(_WHOLE.fullmatch(word) or is_gap(word) for word in column.words):
        return column
    twins = twins_among(column.words)
    return column.renamed({w: new for w in column.words if (new := plain_spelling(w)) in twins})


def kept_apart(agreed: Iterable[str]) -> set[str]:
    """The numbers, in their plain spelling, whose codes go by their own among the agreed words."""
    return {plain for word in agreed if (plain := plain_spelling(word)) != word}


def agreed_codes(written: Mapping[str, str], agreed: Iterable[str]) -> dict[str, str]:
    """The own spelling of each of a site's numbers whose codes are kept apart."""
    apart = kept_apart(agreed) if written else ()
    return {word: text for word, text in written.items() if text != word and word in apart}


def match_numbers(new: Iterable[str], agreed: Iterable[str]) -> dict[str, str]:
    """The plain spelling of each new number whose codes are not kept apart."""
    plain = {word: spelled for word in new if (spelled := plain_spelling(word)) != word}
    apart = kept_apart(agreed) if plain else ()
    return {word: spelled for word, spelled in plain.items() if spelled not in apart}
