"""From all agents' summaries to one feature space and its statistics."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from anylag.common.arrays import MAX_COEFFICIENTS, Vector
from anylag.common.errors import InputError
from anylag.common.text import quote
from anylag.shards.cells import MISSING_CATEGORY, sorted_words
from anylag.shards.column_layout import ColumnLayout
from anylag.shards.features.agreement import check_summary, label_name, pooled_layout
from anylag.shards.features.labels import check_classes
from anylag.shards.features.space import ColumnStatistics, FeatureSpace
from anylag.shards.features.summary import Summary


def merge_summaries(summaries: Mapping[str, Summary]) -> tuple[FeatureSpace, ColumnStatistics]:
    """The keys are the agents' names. The first agent's file sets the order of the features."""
    if not summaries:
        raise InputError("There is no data to fit. Give at least one shard.")
    for agent, summary in summaries.items():
        check_summary(agent, summary)
    first = next(iter(summaries.values()))
    layout = pooled_layout(summaries)
    classes = sorted_words(word for summary in summaries.values() for word in summary.classes)
    check_classes(classes, "Over all agents")
    counts = _category_counts(summaries)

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
    # Rounding must not give a constant column a spread, nor a mean outside its range.
    mean = np.clip(pool.mean, pool.minimum, pool.maximum)[is_numeric]
    squares = np.where(pool.minimum == pool.maximum, 0.0, pool.squares)[is_numeric]
    space = FeatureSpace(
        rows=sum(summary.rows for summary in summaries.values()),
        classes=classes,
        label=label_name(layout),
        layout=layout,
        categories={name: sorted_words(words) for name, words in counts.items()},
        fill_values=tuple(mean.tolist()) if first.fill else None,
        unit=first.unit,
    )
    _check_width(space)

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
        return space, ColumnStatistics(minimum, maximum, None, None)
    return space, ColumnStatistics(minimum, maximum, means, deviation)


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


def _category_counts(summaries: Mapping[str, Summary]) -> dict[str, dict[str, int]]:
    """How many rows hold each category; zero where the agents did not say."""
    owners = {
        name: agent for agent, s in reversed(list(summaries.items())) for name in s.categories
    }
    pooled: dict[str, Counter[str]] = {name: Counter() for name in sorted(owners)}
    for agent, summary in summaries.items():
        for name, counts in pooled.items():
            if name in summary.categories:
                words = summary.categories[name]
                held = (summary.category_counts or {}).get(name, (0,) * len(words))
                counts.update(dict(zip(words, held, strict=True)))
            elif _is_blank(summary, name):
                counts[MISSING_CATEGORY] += summary.rows
            else:
                raise InputError(
                    f"Column {quote(name)} holds numbers at agent {agent}, but text at agent "
                    f"{owners[name]}. Correct the cells, or pass --categorical {quote(name)} to "
                    "make its values categories everywhere."
                )
    return {name: dict(counts) for name, counts in pooled.items()}


def _is_blank(summary: Summary, name: str) -> bool:
    """A column with no values at all looks numeric, but may be text elsewhere."""
    numeric = [c for c in summary.layout.feature_columns() if c not in summary.categories]
    return summary.sums is not None and bool(summary.sums.count[numeric.index(name)] == 0)


def _check_width(space: FeatureSpace) -> None:
    if space.width == 0:
        raise InputError("No agent's rows have any features. Check the files, and --ignore.")
    if space.width > MAX_COEFFICIENTS:
        raise InputError(
            f"The agents' columns and categories make {space.width:,} features, and the limit is "
            f"{MAX_COEFFICIENTS:,}. Leave out columns with many categories, with --ignore."
        )
