"""Counts of the rows behind each figure that would leave. They add up over sites.

Where a column groups the rows, as a patient's identifier does, each group counts once.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from anylag.common.arrays import Matrix, Vector, slabs
from anylag.common.text import quote
from anylag.shards.columns import TextColumn
from anylag.shards.disclosure.strata import StratumTable
from anylag.shards.encoding.training import Encoded, align, encode
from anylag.shards.features.groups import count_groups
from anylag.shards.features.shard import Shard
from anylag.shards.features.space import FeatureSpace
from anylag.shards.narrowing import Array, dense_column, is_sparse

MERGE_LEVELS = """ Merge rare levels, as with --derive 'x = recode(x, "rare" = "other")'."""
_SAMPLED_ROWS = 1025
_MOST_CELLS = 1 << 20
_VARIES = 1e290
_CODES = 0, 1, 2, -1
_KINDS = 1 + len(_CODES)  # the counts for a column: beside its usual value, and beside each code
_ANNOTATIONS = {"weights": "The weight", "offsets": "The offset", "events": "The event"}


@dataclass(frozen=True, eq=False)
class Counts:
    """Each must be 0, or at least the policy's min_count."""

    rows: Vector
    subject: Callable[[int], str]
    """For a place in `rows`: what is too rare. It quotes no cell."""
    table: StratumTable | None = None
    """Where the sites have no common order for `rows`, they add this up instead."""
    remedy: str = ""

    def terms(self) -> Vector:
        return self.table.terms() if self.table else self.rows

    def pooled(self, total: Vector | None) -> Vector:
        """All sites' `rows`, from the total of their terms. Without one, this site's."""
        if total is None or len(total) != len(self.terms()):
            return self.rows
        return self.table.pooled_rows(total) if self.table else total


def column_counts(
    shard: Shard,
    folds: Array | None,
    fold_count: int,
    min_count: int,
    space: FeatureSpace | None = None,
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
    present, unusual = np.full(len(numeric), float(shard.rows)), np.zeros((len(numeric), _KINDS))
    unusual[:, 2:] = shard.rows
    present[slots], unusual[slots] = _count_values(numbers, min_count)
    people = shard.annotations.people
    owners = [name for name, own in words.items() for _ in own]

    def column(at: int) -> str:
        return f"Column {quote(layout.name(int(numeric[at])))}"

    counts = {
        "categories": Counts(
            np.concatenate(
                [[], *(_count_words(texts[name], own, people) for name, own in words.items())]
            ),
            lambda at: f"Column {quote(owners[at])} has a category",
            remedy=MERGE_LEVELS,
        ),
        "present": Counts(present, lambda at: f"{column(at)} has values"),
        "unusual": Counts(unusual.ravel(), lambda at: f"{column(at // _KINDS)} has a value"),
    }
    if people is not None:  # beside the rows' counts, which also show a column's two codes
        held, by_person = np.zeros(len(numeric)), np.zeros((len(numeric), _KINDS))
        held[slots], by_person[slots] = _count_values(numbers, min_count, people)
        everyone = Counts(np.array([count_groups(people)], float), lambda _: "The fit has data")
        counts = {"people": everyone} | counts
        counts["people present"] = replace(counts["present"], rows=held)
        counts["people unusual"] = replace(counts["unusual"], rows=by_person.ravel())
    beside = {words: getattr(shard.annotations, role) for role, words in _ANNOTATIONS.items()}
    if isinstance(labels, TextColumn):
        by_class = Counts(_count_words(labels, classes, people), lambda _: "The label has a class")
        counts = {"classes": by_class} | counts
    else:
        beside["The label"] = labels
        if (space or shard).has_proportions:  # the sums show the totals of both sides
            trials = 1.0 if shard.annotations.weights is None else shard.annotations.weights
            beside["The count of successes"] = np.round(labels * trials, 6)
            beside["The count of failures"] = np.round((1 - labels) * trials, 6)
    given = {name: values for name, values in beside.items() if values is not None}
    counts["beside"] = _unusual_among(given, min_count, people)
    if folds is not None:
        sizes = np.bincount(folds, minlength=fold_count).astype(np.float64)
        counts["folds"] = Counts(sizes, lambda _: "The cross-validation has a fold")
    if (strata := shard.annotations.strata) is not None:
        table = StratumTable(strata.once_for_each(people))
        counts["strata"] = Counts(table.rows, lambda _: "--strata has a stratum", table)
        if space:  # each site has its own baselines, and one of a single row adds nothing to a sum
            compared = table.rows[table.rows > 1].sum(keepdims=True)
            counts["compared"] = Counts(compared, lambda _: "--strata has a stratum")
    return counts


def feature_counts(
    shard: Shard,
    space: FeatureSpace,
    encoded: Encoded,
    site: str,
    totals: Mapping[str, Vector] | None = None,
) -> dict[str, Counts]:
    """Of a formula's terms, and each cell of its interactions. `totals` are of `column_counts`."""
    formula, matrix = space.formula, encoded.matrix
    assert formula is not None
    categories = {at for at, factor in enumerate(formula.factors) if factor.is_categorical}
    terms = tuple(
        replace(term, full=tuple(at for at in term.factors if at in categories or at in term.full))
        if len(term.factors) > 1
        else term
        for term in formula.terms
    )
    if terms != formula.terms:  # the reference cells count too
        formula = replace(formula, terms=terms)
        matrix = encode(shard, replace(space, formula=formula), site).matrix
    unusual = _count_values(matrix, 0, shard.annotations.people)[1].ravel()
    names = formula.term_of_each_feature()
    counts = {"terms": Counts(unusual, lambda at: f"The term {names[at // _KINDS]} has a value")}
    if any(len(term.factors) > 1 for term in terms):
        own = totals or {k: v.rows for k, v in column_counts(shard, None, 0, 0, space).items()}
        counts["cells"] = _count_cells(shard, space, own)
    return counts


def _count_cells(shard: Shard, space: FeatureSpace, totals: Mapping[str, Vector]) -> Counts:
    """A numeric column of two codes, such as 0 and 1, splits the rows as a category does."""
    numbers, slots, texts, _ = align(shard, space)
    numeric = space.numeric_names()
    held = totals["present"][:, None] - totals["unusual"].reshape(-1, _KINDS)[:, 1:]
    levels = {
        name: (len(own), texts[name].positions_in(own)) for name, own in space.categories.items()
    }
    for at, slot in enumerate(slots.tolist()):
        codes = np.compress(held[slot] > 0, _CODES)
        if len(codes) == 2 and held[slot].sum() == totals["present"][slot]:
            values = dense_column(numbers, at)
            levels[numeric[slot]] = 2, np.select([values == code for code in codes], [0, 1], -1)
    assert space.formula is not None
    rows, names = [], []
    for term in space.formula.terms:
        factors = [space.formula.factors[at] for at in term.factors]
        read = [{step.column for step in factor.steps if step.column} for factor in factors]
        columns = sorted({name for own in read if len(own) == 1 for name in own if name in levels})
        sizes = [levels[name][0] for name in columns]
        if len(columns) > 1 and math.prod(sizes) <= _MOST_CELLS:
            places = np.array([levels[name][1] for name in columns])
            cells = np.ravel_multi_index(
                tuple(places[:, known := (places >= 0).all(axis=0)]), sizes
            )
            if (people := shard.annotations.people) is not None:
                cells = np.unique(people[known] * _MOST_CELLS + cells) % _MOST_CELLS
            rows.append(np.bincount(cells, minlength=math.prod(sizes)))
            names += [space.formula.name_of(term)] * math.prod(sizes)
    return Counts(np.concatenate([[], *rows]), lambda at: f"The term {names[at]} has a cell")


def usual_values(matrix: Array) -> Vector:
    """Each column's commonest value, if nearly all rows have it. NaN is a missing value."""
    ordered = np.sort(matrix[:_SAMPLED_ROWS], axis=0).astype(np.float64)
    usual: Vector = ordered[(len(ordered) - 1) // 2]
    for at in np.flatnonzero(np.isnan(ordered[-1])):
        present = np.sort(matrix[~np.isnan(matrix[:, at]), at])
        usual[at] = present[(len(present) - 1) // 2] if len(present) else np.nan
    return usual


def _count_words(column: TextColumn, words: Sequence[str], people: Array | None) -> Vector:
    places = column.once_for_each(people).positions_in(words)
    return np.bincount(places, minlength=len(words)).astype(np.float64)


def _unusual_among(columns: Mapping[str, Vector], min_count: int, people: Array | None) -> Counts:
    names = list(columns)
    unusual = [_count_values(v[:, None], min_count, people)[1][0] for v in columns.values()]
    return Counts(np.concatenate([[], *unusual]), lambda at: f"{names[at // _KINDS]} has a value")


def _count_values(
    matrix: Matrix, min_count: int, people: Array | None = None
) -> tuple[Vector, Vector]:
    """For each column: its values; those that are not its usual one; those that are not each code.

    Where each site alone is constant, a rare value shows in the codes' total. Any other value
    counts as unusual at a site that has too few rows to tell.
    """
    matrix = matrix if people is None else _by_person(matrix, people)
    rows, width = matrix.shape
    present, equal = np.zeros(width), np.zeros((width, _KINDS))
    full = np.arange(width)
    if is_sparse(matrix):

        def count(chosen: Array) -> Array:
            return np.bincount(matrix.indices[chosen], minlength=width)

        zeros = rows - count(matrix.data != 0)
        present[:], equal[:, 0] = rows - count(np.isnan(matrix.data)), zeros
        for at, code in enumerate(_CODES, 1):
            equal[:, at] = count(matrix.data == code) if code else zeros
        full = np.flatnonzero(2 * zeros < rows)  # in the others, the usual value is 0
        matrix, present[full], equal[full] = matrix[:, full].toarray(), 0, 0
    usual = usual_values(matrix)
    for part in slabs(matrix):
        values = matrix[part]
        present[full] += (values == values).sum(axis=0)
        for at, value in enumerate((usual, *_CODES)):
            equal[full, at] += (values == value).sum(axis=0)
    equal[full[(present[full] < min_count) & ~np.isin(usual, _CODES)], 0] = 0
    if people is not None:
        equal[usual >= _VARIES, 0] = 0
    return present, present[:, None] - equal


def _by_person(matrix: Matrix, people: Array) -> Vector:
    """A row for each. Where a person's values differ, it has one that no other cell has."""
    order = np.argsort(people, kind="stable")
    starts = np.flatnonzero(np.diff(people[order], prepend=-1))
    by_column = matrix.tocsc() if is_sparse(matrix) else matrix
    merged, unique = (
        np.empty((len(starts), matrix.shape[1])),
        _VARIES * np.arange(1, len(starts) + 1),
    )
    for at in range(matrix.shape[1] if len(starts) else 0):
        values = dense_column(by_column, at)[order]
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        merged[:, at] = np.where(low < high, unique, low)
    return merged
