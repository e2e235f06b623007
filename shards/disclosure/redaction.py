"""A shard's summary, less what must not leave."""

from dataclasses import replace

import numpy as np

from anylag.common.notes import Note
from anylag.common.text import quote
from anylag.shards.cells import sorted_words
from anylag.shards.codes import agreed_codes, plain_spelling
from anylag.shards.columns import TextColumn
from anylag.shards.features.agreement import respelled
from anylag.shards.features.shard import Shard
from anylag.shards.features.space import FeatureSpace, rough_range
from anylag.shards.features.spelling import match_words
from anylag.shards.features.summary import ColumnSums, Summary, summarise
from anylag.shards.features.survey import FEWEST_VALUES, TWO_CODES


def _without_extremes(summary: Summary, moments: bool) -> Summary:
    """`summary` must have moments, which give a rough range in place of the real one."""
    sums, low, high = summary.sums, summary.minimum, summary.maximum
    assert sums is not None
    constant = low == high
    mean, squares = np.where(constant, low, sums.mean), np.where(constant, 0.0, sums.squares)
    minimum, maximum = rough_range(mean, np.sqrt(squares / np.maximum(sums.count, 1)))
    return replace(
        summary,
        minimum=minimum,
        maximum=maximum,
        sums=ColumnSums(sums.count, mean, squares) if moments or summary.fill else None,
        category_counts=summary.category_counts if moments else None,
        survey=replace(summary.survey, ranges="rough"),
    )


def guarded_summary(shard: Shard, moments: bool, min_count: int) -> Summary:
    """Of a shard that has passed the rules, so that all its classes and categories are common."""
    # A quartile then has min_count values beyond it.
    fewest = max(FEWEST_VALUES, 4 * min_count + 1)
    whole = summarise(without_notes(shard), moments=True, fewest=fewest, min_count=min_count)
    summary, coded = _without_extremes(whole, moments), _coded(whole)
    return replace(
        summary,
        minimum=np.where(coded, whole.minimum, summary.minimum),
        maximum=np.where(coded, whole.maximum, summary.maximum),
        survey=replace(summary.survey, two_valued=_names(whole, coded)),
    )


def outline(shard: Shard, min_count: int) -> Summary:
    """For secure sums: the columns, their kinds and their common words, and no figure of them."""
    whole, labels = summarise(shard, moments=False, min_count=min_count), shard.labels
    binary = _two_valued(whole) & np.isin(whole.minimum, (0, 1)) & np.isin(whole.maximum, (0, 1))
    binary &= whole.sums.count > 0 if whole.sums else True
    classes = _common_words(labels, shard, min_count) if isinstance(labels, TextColumn) else ()
    zeros, survey = np.zeros(len(binary)), whole.survey
    return replace(
        whole,
        classes=classes,
        categories={
            name: _common_words(own, shard, min_count) for name, own in shard.texts.items()
        },
        minimum=zeros,
        maximum=binary.astype(np.float64),
        sums=whole.sums
        and ColumnSums(np.where(whole.sums.count, zeros + shard.rows, 0), zeros, zeros),
        survey=replace(
            survey,
            ranges="none",
            lower_quartile=np.zeros(0),
            upper_quartile=np.zeros(0),
            sizes=(),
            two_valued=_names(whole, binary),
            coded_classes=tuple(word for word in survey.coded_classes if word in classes),
            original_classes={k: v for k, v in survey.original_classes.items() if k in classes},
        ),
    )


def in_agreed_spellings(shard: Shard, space: FeatureSpace) -> Shard:
    """The coordinator could not match the rare words, which an outline leaves out."""

    def matched(column: TextColumn, name: str | None) -> TextColumn:
        if name is not None and name not in space.categories:
            return column
        known, spellings = space.words(name)
        column = column.renamed(agreed_codes(column.written, known))
        # A rare 042 is not the common 42 of the same site.
        held = [w for w in column.held() if w not in spellings and plain_spelling(w) == w]
        return column.renamed(match_words(held, known, {}))

    names, labels = respelled(shard.layout, space.layout), shard.labels
    return replace(
        shard,
        texts={name: matched(own, names.get(name, name)) for name, own in shard.texts.items()},
        labels=matched(labels, None) if isinstance(labels, TextColumn) else labels,
    )


def _common_words(column: TextColumn, shard: Shard, min_count: int) -> tuple[str, ...]:
    return common_words(column.once_for_each(shard.annotations.people), min_count)


def common_words(column: TextColumn, min_count: int) -> tuple[str, ...]:
    return sorted_words(word for word, count in column.held().items() if count >= min_count)


def without_notes(shard: Shard) -> Shard:
    """Any warning may quote a cell, so only its kind and its column leave."""

    def shareable(note: str) -> str:
        if not isinstance(note, Note):
            return "Reading its file gave a warning."
        if note.column is not None:
            return f"Column {quote(note.name or shard.layout.name(note.column))} {note.kind.value}."
        return f"Its file {note.kind.value}."

    told = dict.fromkeys(map(shareable, shard.warnings))
    return replace(
        shard, warnings=tuple(f"{note} The site's own output has more." for note in told)
    )


def _two_valued(summary: Summary) -> np.ndarray:
    names = set(summary.survey.two_valued)
    if not names:  # spares a million strings for wide sparse data
        return np.zeros(len(summary.minimum), bool)
    return np.array([name in names for name in summary.numeric_columns], bool)


def _coded(summary: Summary) -> np.ndarray:
    """The columns of two usual codes. Sites that use different ones must be told."""
    low, high = summary.minimum, summary.maximum
    usual = np.any([np.isin(low, codes) & np.isin(high, codes) for codes in TWO_CODES], axis=0)
    return np.asarray(_two_valued(summary) & usual)


def _names(summary: Summary, chosen: np.ndarray) -> tuple[str, ...]:
    return tuple(
        name for name in summary.survey.two_valued if chosen[summary.numeric_columns[name]]
    )
