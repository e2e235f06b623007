"""Counts of the rows behind each figure that would leave. They add up over sites."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from anylag.common.arrays import Matrix, Vector, slabs
from anylag.common.text import quote
from anylag.shards.columns import TextColumn
from anylag.shards.encoding.training import Encoded, align, encode
from anylag.shards.features.shard import Shard
from anylag.shards.features.space import FeatureSpace
from anylag.shards.narrowing import Array, is_sparse

_SAMPLED_ROWS = 1025
_ANNOTATIONS = {"weights": "The weight", "offsets": "The offset", "events": "The event"}


@dataclass(frozen=True, eq=False)
class Counts:
    """Each must be 0, or at least the policy's min_count."""

    rows: Vector
    subject: Callable[[int], str]
    """For a place in `rows`: what is too rare. It quotes no cell."""


def column_counts(
    shard: Shard, folds: Array | None, fold_count: int, space: FeatureSpace | None = None
) -> dict[str, Counts]:
    """In the order of an agreed `space`, or else in the shard's own."""
    numbers, texts, labels = shard.numbers, shard.texts, shard.labels
    words = {name: column.words for name, column in texts.items()}
    classes = labels.words if isinstance(labels, TextColumn) else ()
    layout, slots = shard.layout, np.arange(numbers.shape[1])
    if space:
        numbers, slots, texts, labels = align(shard, space)
        layout, words, classes = space.layout, space.categories, space.classes
    numeric = layout.feature_numbers()[~layout.is_among(words)]
    # The columns that a LIBSVM shard lacks hold zeros.
    present, unusual = np.full(len(numeric), float(shard.rows)), np.zeros((len(numeric), 3))
    unusual[:, 2] = shard.rows
    present[slots], unusual[slots] = _count_values(numbers)
    owners = [name for name, own in words.items() for _ in own]

    def column(at: int) -> str:
        return f"Column {quote(layout.name(int(numeric[at])))}"

    counts = {
        "categories": Counts(
            np.concatenate([[], *(_count_words(texts[name], own) for name, own in words.items())]),
            lambda at: f"Column {quote(owners[at])} has a category",
        ),
        "present": Counts(present, lambda at: f"{column(at)} has values"),
        "unusual": Counts(unusual.ravel(), lambda at: f"{column(at // 3)} has a value"),
    }
    beside = {words: getattr(shard.annotations, role) for role, words in _ANNOTATIONS.items()}
    if isinstance(labels, TextColumn):
        by_class = Counts(_count_words(labels, classes), lambda _: "The label has a class")
        counts = {"classes": by_class} | counts
    else:
        beside["The label"] = labels
    counts["beside"] = _unusual_among({k: v for k, v in beside.items() if v is not None})
    if folds is not None:
        sizes = np.bincount(folds, minlength=fold_count).astype(np.float64)
        counts["folds"] = Counts(sizes, lambda _: "The cross-validation has a fold")
    if (strata := shard.annotations.strata) is not None:
        sizes = _count_words(strata, strata.words)
        if space:  # each site has its own strata, and one of a single row adds nothing to a sum
            sizes = sizes[sizes > 1].sum(keepdims=True)
        counts["strata"] = Counts(sizes, lambda _: "--strata has a stratum")
    return counts


def feature_counts(
    shard: Shard, space: FeatureSpace, encoded: Encoded, site: str
) -> dict[str, Counts]:
    """Of a formula's terms. An interaction's reference cells count too."""
    formula, matrix = space.formula, encoded.matrix
    assert formula is not None
    terms = tuple(
        replace(term, full=tuple(at for at in term.factors if formula.factors[at].is_categorical))
        if len(term.factors) > 1
        else term
        for term in formula.terms
    )
    if terms != formula.terms:
        formula = replace(formula, terms=terms)
        matrix = encode(shard, replace(space, formula=formula), site).matrix
    unusual = _count_values(matrix)[1].ravel()
    names = formula.term_of_each_feature()
    return {"terms": Counts(unusual, lambda at: f"The term {names[at // 3]} has a value")}


def usual_values(matrix: Array) -> Vector:
    """Each column's commonest value, if nearly all rows have it. NaN is a missing value."""
    ordered = np.sort(matrix[:_SAMPLED_ROWS], axis=0).astype(np.float64)
    usual: Vector = ordered[(len(ordered) - 1) // 2]
    for at in np.flatnonzero(np.isnan(ordered[-1])):
        present = np.sort(matrix[~np.isnan(matrix[:, at]), at])
        usual[at] = present[(len(present) - 1) // 2] if len(present) else np.nan
    return usual


def _count_words(column: TextColumn, words: Sequence[str]) -> Vector:
    return np.bincount(column.positions_in(words), minlength=len(words)).astype(np.float64)


def _unusual_among(columns: Mapping[str, Vector]) -> Counts:
    names = list(columns)
    unusual = [_count_values(values[:, None])[1][0] for values in columns.values()]
    return Counts(np.concatenate([[], *unusual]), lambda at: f"{names[at // 3]} has a value")


def _count_values(matrix: Matrix) -> tuple[Vector, Vector]:
    """For each column: its values, and those that are not its usual one, not 0, and not 1.

    The last two show a rare value in the sites' total, where each site alone is constant.
    """
    rows, width = matrix.shape
    if is_sparse(matrix):
        gaps, ones, stored = (
            np.bincount(matrix.indices[kind], minlength=width)
            for kind in (np.isnan(matrix.data), matrix.data == 1, matrix.data != 0)
        )
        present, other_than_0 = rows - gaps, stored - gaps
        unusual = np.minimum(other_than_0, present - ones), other_than_0, present - ones
        return present.astype(np.float64), np.column_stack(unusual).astype(np.float64)
    usual, present, equal = usual_values(matrix), np.zeros(width), np.zeros((width, 3))
    for part in slabs(matrix):
        values = matrix[part]
        present += (values == values).sum(axis=0)
        for at, value in enumerate((usual, 0, 1)):
            equal[:, at] += (values == value).sum(axis=0)
    return present, present[:, None] - equal
