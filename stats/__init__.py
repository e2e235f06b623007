"""What may be computed from a site's rows. A site refuses all that is not on this list."""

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
    "cohort counts": "anylag.stats.counts:CohortCounts",
    "flow": "anylag.stats.flow:Flow",
    "levels": "anylag.stats.flow:LevelCounts",
    "group counts": "anylag.stats.grouping:GroupCounts",
    "cross-table": "anylag.stats.tables:CrossTable",
    "group moments": "anylag.stats.tables:GroupMoments",
    "grid": "anylag.stats.grid:GridCounts",
    "prediction sums": "anylag.stats.predictions:PredictionSums",
    "calibration": "anylag.stats.predictions:CalibrationSums",
    "bin sums": "anylag.stats.predictions:BinSums",
    "concordance": "anylag.stats.predictions:Concordance",
}
