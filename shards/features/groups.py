"""Which rows belong together, as one patient's visits or one ward's patients do."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from anylag.common.errors import shareable_error
from anylag.shards.features.annotations import Annotations
from anylag.shards.features.roles import find_column
from anylag.shards.narrowing import Array
from anylag.shards.options import Selection
from anylag.shards.table import Table


def with_groups(
    annotations: Annotations, table: Table, selection: Selection, kept: Array | None
) -> Annotations:
    """For the `kept` rows. Raises unless the groupings are nested."""
    if not (groupings := selection.groupings):
        return annotations
    rows = np.arange(table.rows) if kept is None else kept
    groups = np.column_stack([_codes(table, columns, rows) for columns in groupings])
    order = outermost_first(groups)
    for outer, inner in pairwise(order):
        if count_groups(_combined(groups[:, outer], groups[:, inner])) > count_groups(
            groups[:, inner]
        ):
            first, second = (":".join(groupings[at]) for at in (outer, inner))
            words = (
                f"The groups of {first} and {second} are crossed, so the likelihood is no sum over "
                f"groups, and cannot be fitted. If each {second} belongs to one {first}, write "
                f"(1 | {first}/{second}). Otherwise make one of them a fixed term."
            )
            raise shareable_error(words, table.name)
    people = next((groups[:, at] for at in order if groupings[at]), None)
    return replace(annotations, groups=groups, people=people)


def people_in(table: Table, selection: Selection) -> Array | None:
    """The widest groups that a column makes, for all rows of the table."""
    rows = np.arange(table.rows)
    each = (_codes(table, columns, rows) for columns in selection.groupings if columns)
    return min(each, key=count_groups, default=None)


def count_groups(codes: Array) -> int:
    return int(np.count_nonzero(np.bincount(codes)))


def outermost_first(groups: Array) -> list[int]:
    """The places of nested groupings."""
    return sorted(range(groups.shape[1]), key=lambda at: count_groups(groups[:, at]))


def _codes(table: Table, columns: tuple[str, ...], rows: Array) -> Array:
    codes = np.zeros(len(rows), np.intp)
    for name in columns:
        values = table.words(find_column(table, name, "--formula")).codes[rows]
        codes = _combined(codes, np.unique(values, return_inverse=True)[1])
    return codes


def _combined(first: Array, second: Array) -> Array:
    return np.unique(first * len(second) + second, return_inverse=True)[1]
