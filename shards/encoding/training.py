"""From a shard to its rows of the agreed features."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from anylag.common.arrays import Matrix, Vector
from anylag.common.errors import InputError, shareable_error
from anylag.common.text import quote
from anylag.shards.codes import agreed_codes
from anylag.shards.columns import TextColumn, as_text
from anylag.shards.encoding.assembly import assemble
from anylag.shards.encoding.entries import indicators, lay_out
from anylag.shards.features.agreement import respelled
from anylag.shards.features.reconciling import digit_words
from anylag.shards.features.shard import Shard
from anylag.shards.features.space import FeatureSpace
from anylag.shards.narrowing import Array, csr, dense_column, is_sparse, narrowed, take_columns

_PREVIEW_CELLS = 1 << 18


@dataclass(frozen=True, eq=False)
class Encoded:
    """The features are matrix * unit. A label is an index into the classes, or a target."""

    matrix: Matrix
    unit: float
    labels: Vector


class Aligned(NamedTuple):
    """A shard's columns in the agreed words, before any gap is filled."""

    numbers: Matrix
    slots: Array
    """The place of each among the agreed numeric columns."""
    texts: Mapping[str, TextColumn]
    labels: TextColumn | Vector


class UnknownWords(InputError):
    def __init__(self, shard: Shard, column: str | None) -> None:
        what = "classes" if column is None else f"categories in column {quote(column)}"
        super().__init__(*_mismatch(shard, what).args)
        self.column = column


def encode(shard: Shard, space: FeatureSpace, site: str | None = None) -> Encoded:
    """`site` is the agent's name, which a formula may have as a term."""
    numbers, slots, texts, labels = align(shard, space)
    matrix = assemble(numbers, slots, texts, space, fill=shard.fill, site=site)
    if isinstance(labels, TextColumn):
        labels = labels.positions_in(space.classes).astype(np.float64)
    return Encoded(matrix, shard.unit, labels)


def align(shard: Shard, space: FeatureSpace, *, any_words: bool = False) -> Aligned:
    shard = _renamed(shard, respelled(shard.layout, space.layout))
    if not _has_columns_of(shard, space):
        raise _mismatch(shard, "columns")
    is_numeric = ~shard.layout.is_among(space.categories)
    own_numeric = ~shard.layout.is_among(shard.texts)
    texts = {
        name: _in_agreed_words(_category_column(shard, name), name, shard, space, any_words)
        for name in space.categories
    }
    numbers = take_columns(shard.numbers, np.flatnonzero(is_numeric[own_numeric]))
    rank_among_numeric = np.cumsum(~space.layout.is_among(space.categories)) - 1
    slots = rank_among_numeric[shard.layout.positions_in(space.layout)[is_numeric]]
    if space.constants:
        names = [name for name in shard.layout.feature_columns() if name not in space.categories]
        numbers = _with_constants(numbers, np.array([space.constants.get(n) for n in names], float))
    if isinstance(labels := shard.labels, TextColumn) and space.has_proportions:
        if not (((labels := labels.numbers()) >= 0) & (labels <= 1)).all():
            words = "The label holds shares from 0 to 1 at other sites, but not here."
            raise shareable_error(words, shard.name)
    elif isinstance(labels, TextColumn):
        labels = _in_agreed_words(labels, None, shard, space)
    elif space.classes:
        raise _mismatch(shard, "labels")
    return Aligned(numbers, slots, texts, labels)


def preview(shard: Shard) -> Matrix:
    """The first rows, stored as they are likely to be once the features are agreed."""
    if not shard.texts:
        return shard.numbers
    first = slice(_PREVIEW_CELLS // (shard.numbers.shape[1] + len(shard.texts)) + 1)
    numbers = shard.numbers[first]
    numbers = narrowed(np.nan_to_num(numbers.toarray() if is_sparse(numbers) else numbers))
    entries, width = list(enumerate(numbers.T)), numbers.shape[1]
    for column in shard.texts.values():
        entries.append(indicators(column[first], column.words, width))
        width += max(len(column.words), 1)
    return lay_out(entries, len(numbers), width)


def _renamed(shard: Shard, names: Mapping[str, str]) -> Shard:
    return replace(
        shard,
        layout=shard.layout.renamed(names),
        texts={names.get(name, name): column for name, column in shard.texts.items()},
        truth_columns=tuple(names.get(name, name) for name in shard.truth_columns),
    )


def _category_column(shard: Shard, name: str) -> TextColumn:
    """One that is text only at other agents is empty here, or true and false."""
    if name in shard.texts:
        return shard.texts[name]
    at = [n for n in shard.layout.feature_columns() if n not in shard.texts].index(name)
    column = as_text(dense_column(shard.numbers, at))
    if not {"0", "1"}.issuperset(column.words):
        raise InputError(
            f"{shard.name}: column {quote(name)} is a category at other agents, but has numbers "
            "beside 0 and 1 here. Correct the cells."
        )
    words = digit_words(name, shard.truth_columns)
    return column.renamed(dict(zip("01", words, strict=True))).with_missing_as_category()


def _in_agreed_words(
    column: TextColumn, name: str | None, shard: Shard, space: FeatureSpace, any_words: bool = False
) -> TextColumn:
    known, spellings = space.words(name)
    column = column.renamed(agreed_codes(column.written, known)).renamed(spellings)
    all_known = set(column.words) <= set(known)
    if not any_words and (column.codes if all_known else column.positions_in(known)).min() < 0:
        raise UnknownWords(shard, name)
    return column


def _with_constants(numbers: Matrix, values: Vector) -> Matrix:
    """`values` is NaN for the columns that stay."""
    if not is_sparse(numbers):
        return np.where(np.isnan(values), numbers, values)
    data = np.where(np.isnan(own := values[numbers.indices]), numbers.data, own)
    return csr(data, numbers.indices, numbers.indptr, numbers.shape[1])


def _has_columns_of(shard: Shard, space: FeatureSpace) -> bool:
    ours, pooled = shard.layout, space.layout
    if not shard.texts.keys() <= space.categories.keys():
        return False
    if shard.fill != (space.fill_values is not None):
        return False
    if ours.open_ended and pooled.open_ended:
        inside = pooled.first <= ours.first and ours.last <= pooled.last
        return inside and ours.skipped == pooled.skipped
    if ours.names or pooled.names:
        return set(ours.feature_columns()) == set(pooled.feature_columns())
    return np.array_equal(ours.feature_numbers(), pooled.feature_numbers())


def _mismatch(shard: Shard, what: str) -> InputError:
    return InputError(
        f"The {what} of {shard.name} are not those that this run agreed on. "
        "Keep to those that it began with, or start a new run."
    )
