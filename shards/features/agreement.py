"""Checking that agents' summaries are sound, and that they describe the same table."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from anylag.common.arrays import MAX_COEFFICIENTS
from anylag.common.errors import InputError
from anylag.common.text import quote
from anylag.shards.column_layout import ColumnLayout
from anylag.shards.features.summary import Summary


def check_summary(agent: str, summary: Summary) -> None:
    if not (_is_sound_layout(summary.layout) and _is_sound(summary)):
        raise InputError(
            f"Agent {agent} sent a summary of its data that contradicts itself. "
            "Check that all agents run the same version of anylag."
        )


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


def _is_sound(summary: Summary) -> bool:
    sums, counts, categories = summary.sums, summary.category_counts, summary.categories
    numeric = summary.layout.feature_count - len(categories)
    vectors = [summary.minimum, summary.maximum]
    if sums is not None:
        vectors += [sums.count, sums.mean, sums.squares]
    if any(vector.shape != (numeric,) or not np.isfinite(vector).all() for vector in vectors):
        return False
    if sums is None:
        if summary.fill or counts is not None:
            return False
    elif ((sums.count < 0) | (sums.count > summary.rows) | (sums.squares < 0)).any():
        return False
    if counts is not None and (
        {name: len(c) for name, c in counts.items()} != {n: len(c) for n, c in categories.items()}
        or any(sum(c) != summary.rows or min(c, default=0) < 1 for c in counts.values())
    ):
        return False
    return bool(
        0 < summary.rows < 2**53
        and summary.dropped_rows >= 0
        and 0 < summary.unit <= 1
        and (summary.minimum <= summary.maximum).all()
        and summary.layout.is_among(categories).sum() == len(categories)
        and all(0 < len(words) == len(set(words)) for words in categories.values())
        and not (categories and (summary.layout.open_ended or summary.unit != 1))
    )


def pooled_layout(summaries: Mapping[str, Summary]) -> ColumnLayout:
    """The first agent's columns, widened to everyone's where the format is open-ended."""
    (leader, first), *others = summaries.items()
    for agent, summary in others:
        if _kind(summary) != _kind(first):
            raise InputError(
                f"Agent {leader} has {_kind(first)}, but agent {agent} has {_kind(summary)}. "
                "Give all agents the same kind of file; --header and --no-header settle a header."
            )
        if _settings(summary) != _settings(first):
            raise InputError(
                f"Agents {leader} and {agent} read their data with different options. "
                "Restart them, so that both take the coordinator's."
            )
        _check_columns(leader, first.layout, agent, summary.layout)
    layouts = [summary.layout for summary in summaries.values()]
    if not first.layout.open_ended:
        return first.layout
    return replace(
        first.layout,
        first=min(layout.first for layout in layouts),
        last=max(layout.last for layout in layouts),
    )


def label_name(layout: ColumnLayout) -> str | None:
    return None if layout.label_number is None else layout.name(layout.label_number)


def _kind(summary: Summary) -> str:
    if summary.layout.open_ended:
        return "LIBSVM rows"
    if summary.unit != 1:
        return "IDX images"
    return "named columns" if summary.layout.names else "columns without names"


def _settings(summary: Summary) -> tuple[object, ...]:
    ignored = summary.layout.skipped if summary.layout.open_ended else ()
    moments = summary.category_counts is not None
    return bool(summary.classes), summary.fill, moments, summary.unit, ignored


def _check_columns(leader: str, ours: ColumnLayout, agent: str, theirs: ColumnLayout) -> None:
    if ours.open_ended:
        return
    if not ours.names:
        if not np.array_equal(ours.feature_numbers(), theirs.feature_numbers()):
            raise InputError(
                f"Agent {leader} has {ours.count:,} columns and agent {agent} has "
                f"{theirs.count:,}, and their features do not line up. Without names, columns are "
                "matched by position: give all agents the same ones, or add a header."
            )
        return
    labels = label_name(ours), label_name(theirs)
    if labels[0] and labels[1] and labels[0] != labels[1]:
        raise InputError(
            f"The label is {quote(labels[0])} at agent {leader}, but {quote(labels[1])} at agent "
            f"{agent}. Give --label the name of the column, and use that name in every file."
        )
    columns = {leader: set(ours.feature_columns()), agent: set(theirs.feature_columns())}
    for owner, other in ((leader, agent), (agent, leader)):
        if extra := columns[owner] - columns[other]:
            raise InputError(
                f"Agent {owner} has the column {quote(min(extra))}, which agent {other} lacks. "
                "Give all agents the same columns, with the same names."
            )
