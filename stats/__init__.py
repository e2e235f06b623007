"""What the set-up may compute from a site's rows. A site refuses all that is not on this list."""

STATISTICS = {
    "column counts": "anylag.stats.counts:ColumnCounts",
    "term counts": "anylag.stats.counts:TermCounts",
    "totals": "anylag.stats.totals:RowTotals",
    "moments": "anylag.stats.moments:Moments",
    "extremes": "anylag.stats.moments:Extremes",
    "gram": "anylag.stats.leverage:Gram",
    "leverage": "anylag.stats.leverage:Leverage",
    "labels": "anylag.stats.labels:LabelSums",
    "null loss": "anylag.stats.labels:NullLoss",
}
