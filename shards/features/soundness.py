"""Checking that an agent's summary is one that some rows could have."""

import numpy as np

from anylag.common.arrays import MAX_COEFFICIENTS
from anylag.shards.codes import plain_spelling
from anylag.shards.column_layout import ColumnLayout
from anylag.shards.features.summary import Summary


def _is_sound_layout(layout: ColumnLayout) -> bool:
    if layout.open_ended:
        plain = layout.first in (0, 1) and not layout.names and layout.label_number is None
    else:
        plain = layout.first == 1 and all(1 <= n <= layout.last for n in layout.skipped)
    return (
        plain
        and 0 <= layout.count <= MAX_COEFFICIENTS
        and len(layout.names) in (0, layout.count)
        and len(set(layout.skipped)) == len(layout.skipped)
        and layout.label_number in (None, *layout.skipped)
        and (not layout.names or len(set(layout.feature_columns())) == layout.feature_count)
    )


def is_sound(summary: Summary) -> bool:
    if not _is_sound_layout(summary.layout):
        return False
    sums, counts, categories = summary.sums, summary.category_counts, summary.categories
    numeric = summary.layout.feature_count - len(categories)
    vectors = [summary.minimum, summary.maximum]
    if sums is not None:
        vectors += [sums.count, sums.mean, sums.squares]
    if any(vector.shape != (numeric,) or not np.isfinite(vector).all() for vector in vectors):
        return False
    lower, upper = summary.survey.lower_quartile, summary.survey.upper_quartile
    if len(lower) != len(upper) or len(lower) not in (0, numeric + (not summary.classes)):
        return False
    for column in (None, *categories):
        written = summary.survey.levels_of(column).written
        if any(plain_spelling(text) != word != text for word, text in written.items()):
            return False
    if sums is None:
        if summary.fill or counts is not None:
            return False
    elif ((sums.count < 0) | (sums.count > summary.rows) | (sums.squares < 0)).any():
        return False
    if counts is not None and (
        {name: len(c) for name, c in counts.items()} != {n: len(c) for n, c in categories.items()}
        or any(sum(c) != summary.rows or min(c, default=1) < 1 for c in counts.values())
    ):
        return False
    fewest = 0 if summary.survey.ranges == "none" else min(summary.rows, 1)
    return bool(
        0 <= summary.rows < 2**53
        and summary.dropped_rows >= 0
        and 0 < summary.unit <= 1
        and (summary.minimum <= summary.maximum).all()
        and summary.layout.is_among(categories).sum() == len(categories)
        and all(fewest <= len(words) == len(set(words)) for words in categories.values())
        and not (categories and (summary.layout.open_ended or summary.unit != 1))
    )
