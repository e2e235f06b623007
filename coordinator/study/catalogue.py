"""The sites' descriptions of their columns, as one table."""

from anylag.common.columns import in_columns
from anylag.common.names import list_names
from anylag.shards.disclosure.listing import ColumnDescription

_HEADINGS = ["column", "site", "kind", "rows", "missing", "mean", "std. dev.", "categories"]


class Catalogue(list[ColumnDescription]):
    def __repr__(self) -> str:
        order = {name: at for at, name in enumerate(dict.fromkeys(own.column for own in self))}
        rows = map(_cells, sorted(self, key=lambda own: order[own.column]))
        return "\n".join(in_columns([_HEADINGS, *rows], "<<<>>>><"))


def _cells(own: ColumnDescription) -> list[str]:
    counts = ["" if count is None else f"{count:,}" for count in (own.rows, own.missing)]
    figures = ["" if value is None else f"{value:.4g}" for value in (own.mean, own.deviation)]
    words = list_names(list(own.categories))
    if own.withheld:
        words = f"{words} (others withheld)" if words else "(withheld)"
    return [own.column, own.site, own.kind, *counts, *figures, words]
