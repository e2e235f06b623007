"""From all agents' summaries to one feature space and its statistics."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from anylag.common.arrays import EPSILON, MAX_COEFFICIENTS, Vector
from anylag.common.errors import InputError
from anylag.common.names import list_names
from anylag.common.text import quote
from anylag.shards.codes import kept_apart, plain_spelling
from anylag.shards.column_layout import ColumnLayout
from anylag.shards.features.agreement import find_misfits
from anylag.shards.features.comparison import compare_sites
from anylag.shards.features.labels import check_classes
from anylag.shards.features.ordering import agree_on_order
from anylag.shards.features.reconciling import Reconciled
from anylag.shards.features.space import ColumnStatistics, FeatureSpace
from anylag.shards.features.summary import Summary
from anylag.shards.narrowing import Array

# Sums and conversions of one value differ by less than this share of it.
_ROUNDING = 100 * EPSILON


class Merged(NamedTuple):
    space: FeatureSpace
    statistics: ColumnStatistics
    warnings: tuple[str, ...]
    """From comparing the sites. Each site's own are in its summary."""


def merge_summaries(given: Mapping[str, Summary], *, has_formula: bool = False) -> Merged:
    """The keys are the agents' names. The first agent's file sets the order of the features."""
    if not given:
        raise InputError("There is no data to fit. Give at least one shard.")
    for reason in find_misfits(given).values():
        raise InputError(reason)
    if not (filled := {agent: summary for agent, summary in given.items() if summary.rows}):
        causes = next(iter(given.values())).survey.notes[-1:]
        raise InputError(" ".join(["No agent has any rows.", *causes]))
    reconciled = Reconciled(filled)
    summaries, spellings = reconciled.summaries, reconciled.spellings
    warnings = reconciled.notes + compare_sites(summaries)
    first = next(iter(summaries.values()))
    layout = _pooled_layout([summary.layout for summary in summaries.values()])
    counts = _category_counts(summaries)
    orders = {column: agree_on_order(summaries, column) for column in (None, *counts)}
    warnings += [note for order in orders.values() for note in order.notes]
    has_proportions = any(summary.survey.has_proportions for summary in summaries.values())
    classes = () if has_proportions else orders[None].words
    check_classes(classes, "Over all agents")

    is_numeric = ~layout.is_among(counts)
    pool = _Pool(layout.feature_count)
    for summary in summaries.values():
        pool.add(summary, layout)
    if (empty := is_numeric & (pool.count == 0)).any():
        name = quote(layout.name(int(layout.feature_numbers()[empty.argmax()])))
        raise InputError(
            f"Column {name} has no value at any agent, so it cannot be filled. "
            f"Leave it out with --ignore {name}."
        )
    constants = pool.settle_constants(layout, is_numeric)
    if constants:
        warnings.append(
            "These columns vary only by rounding, so they count as constant: "
            f"{list_names([quote(name) for name in constants])}."
        )
    # Rounding must not give a constant column a spread, nor a mean outside its range.
    mean = np.clip(pool.mean, pool.minimum, pool.maximum)[is_numeric]
    squares = np.where(pool.minimum == pool.maximum, 0.0, pool.squares)[is_numeric]
    space = FeatureSpace(
        rows=sum(summary.rows for summary in summaries.values()),
        classes=classes,
        has_proportions=has_proportions,
        label=layout.label,
        layout=layout,
        categories={name: orders[name].words for name in counts},
        fill_values=tuple(mean.tolist()) if first.fill else None,
        unit=first.unit,
        original_classes=_original_classes(summaries, classes),
        class_spellings=spellings.get(None, {}),
        category_spellings={name: own for name, own in spellings.items() if name is not None},
        constants=constants,
        declared_categories=tuple(name for name in counts if orders[name].declared),
        declared_classes=orders[None].declared,
    )
    if not has_formula:
        check_width(space)

    numeric, categorical = space.offsets()
    minimum, maximum, means, deviation = np.zeros((4, space.width))
    minimum[numeric] = pool.minimum[is_numeric] * space.unit
    maximum[numeric] = pool.maximum[is_numeric] * space.unit
    means[numeric] = mean * space.unit
    # A filled cell sits at the mean: it counts as a row, and adds nothing to the squares.
    deviation[numeric] = np.sqrt(squares / space.rows) * space.unit
    for name, words in space.categories.items():
        features = slice(categorical[name], categorical[name] + len(words))
        share = np.array([counts[name][word] for word in words]) / space.rows
        minimum[features], maximum[features] = len(words) == 1, 1
        means[features], deviation[features] = share, np.sqrt(share * (1 - share))
    if first.category_counts is None:
        return Merged(space, ColumnStatistics(minimum, maximum, None, None), tuple(warnings))
    return Merged(space, ColumnStatistics(minimum, maximum, means, deviation), tuple(warnings))


class _Pool:
    """Running statistics of each feature column, merged by the formula of Chan et al."""

    def __init__(self, width: int) -> None:
        self.count, self.mean, self.squares = np.zeros((3, width))
        self.minimum, self.maximum = np.full(width, np.inf), np.full(width, -np.inf)

    def add(self, summary: Summary, pooled: ColumnLayout) -> None:
        numeric = summary.layout.positions_in(pooled)[~summary.layout.is_among(summary.categories)]

        def spread(values: Vector, elsewhere: float = 0.0) -> Vector:
            """In the pooled order. The columns that a LIBSVM shard lacks hold zeros."""
            result = np.full(len(self.count), elsewhere, np.float64)
            result[numeric] = values
            return result

        sums = summary.sums
        count = spread(sums.count, summary.rows) if sums else np.full(len(self.count), summary.rows)
        np.minimum(self.minimum, spread(summary.minimum), out=self.minimum, where=count > 0)
        np.maximum(self.maximum, spread(summary.maximum), out=self.maximum, where=count > 0)
        if sums:
            shift = spread(sums.mean) - self.mean
            weight = count / np.maximum(self.count + count, 1)
            self.squares += spread(sums.squares) + shift * self.count * weight * shift
            self.mean += shift * weight
        self.count += count

    def settle_constants(self, pooled: ColumnLayout, is_numeric: Array) -> dict[str, float]:
        """Give one value to each column in which only rounding varies, lest that be fitted."""
        low, high = self.minimum, self.maximum
        varied = np.flatnonzero(is_numeric & (low < high) & ((low > 0) | (high < 0)))
        low, high = low[varied], high[varied]
        # Large integers, such as times in nanoseconds, differ in earnest.
        integral = (low == low.round()) & (high == high.round())
        near = varied[(high - low <= _ROUNDING * abs(low)) & ~integral]
        self.maximum[near] = self.minimum[near]
        names = map(pooled.name, pooled.feature_numbers()[near].tolist())
        return dict(zip(names, self.minimum[near].tolist(), strict=True))


def _pooled_layout(layouts: Sequence[ColumnLayout]) -> ColumnLayout:
    """The first agent's columns, widened to everyone's where the format is open-ended."""
    if not layouts[0].open_ended:
        return layouts[0]
    first, last = min(own.first for own in layouts), max(own.last for own in layouts)
    return replace(layouts[0], first=first, last=last)


def _category_counts(summaries: Mapping[str, Summary]) -> dict[str, dict[str, int]]:
    """How many rows hold each category; zero where the agents did not say."""
    pooled: dict[str, Counter[str]] = {}
    for summary in summaries.values():
        for name, words in summary.categories.items():
            held = (summary.category_counts or {}).get(name, (0,) * len(words))
            pooled.setdefault(name, Counter()).update(dict(zip(words, held, strict=True)))
    return {name: dict(pooled[name]) for name in sorted(pooled)}


def _original_classes(summaries: Mapping[str, Summary], classes: Sequence[str]) -> dict[str, str]:
    originals: dict[str, str] = {}
    for summary in reversed(list(summaries.values())):
        originals |= summary.survey.original_classes
    apart = kept_apart(classes)
    originals |= {name: name for name in classes if plain_spelling(name) in apart}
    return {name: originals[name] for name in classes if name in originals}


def check_width(space: FeatureSpace) -> None:
    if space.width == 0 and not space.formula:
        raise InputError("No agent's rows have any features. Check the files, and --ignore.")
    if space.width > MAX_COEFFICIENTS:
        raise InputError(
            f"The agents' columns and categories make {space.width:,} features, and the limit is "
            f"{MAX_COEFFICIENTS:,}. Leave out columns with many categories, with --ignore."
        )
