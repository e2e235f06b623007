"""A table's columns as a study's analyst may see them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Literal

import numpy as np

from anylag.shards.columns import TextColumn, missing_rows
from anylag.shards.disclosure.access import barred_columns
from anylag.shards.disclosure.counts import usual_values
from anylag.shards.disclosure.policy import Policy, Refused
from anylag.shards.disclosure.redaction import common_words
from anylag.shards.disclosure.rules import check_rows
from anylag.shards.features.kinds import is_categorical
from anylag.shards.table import Table

MOST_LISTED = 4096


@dataclass(frozen=True)
class ColumnDescription:
    site: str
    column: str
    kind: Literal["number", "category"]
    rows: int | None = None
    missing: int | None = None
    mean: float | None = None
    deviation: float | None = None
    """The standard deviation, as R gives it."""
    categories: tuple[str, ...] = ()
    withheld: bool = False
    """Whether the policy has kept a figure or a category back."""


def list_columns(table: Table, policy: Policy, site: str) -> Iterator[ColumnDescription]:
    """Those that the policy offers. A site with too few rows gives their names and kinds alone."""
    barred, layout = barred_columns(table, policy), table.layout
    try:
        check_rows(policy, table.rows)
        has_figures = not policy.require_secure_sums
    except Refused:
        has_figures = False
    offered = (n for n in range(layout.first, layout.last + 1) if n not in barred)
    for number in islice(offered, MOST_LISTED):
        is_text = is_categorical(table, number)
        bare = ColumnDescription(site, layout.name(number), "category" if is_text else "number")
        yield _with_figures(bare, table, number, policy) if has_figures else _withheld(bare)


@np.errstate(all="ignore")
def _with_figures(
    bare: ColumnDescription, table: Table, number: int, policy: Policy
) -> ColumnDescription:
    column = table.column(number)
    counted = replace(bare, rows=table.rows, missing=int(missing_rows(column).sum()))
    if bare.kind == "category":
        words = table.words(number)
        common = common_words(words, policy.min_count)
        return replace(counted, categories=common, withheld=len(common) < len(words.held()))
    values = column.numbers() if isinstance(column, TextColumn) else column.astype(np.float64)
    values = values[np.isfinite(values)] * table.unit
    if len(values) < max(policy.min_rows, policy.min_count, 2):
        return _withheld(counted) if len(values) else counted
    unusual = np.count_nonzero(values != usual_values(values[:, None]))
    mean, deviation = float(values.mean()), float(values.std(ddof=1))
    if 0 < unusual < policy.min_count or not np.isfinite(mean + deviation):
        return _withheld(counted)
    return replace(counted, mean=mean, deviation=deviation)


def _withheld(description: ColumnDescription) -> ColumnDescription:
    return replace(description, withheld=True)
