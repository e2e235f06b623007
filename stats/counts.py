"""The counts of rows that stand behind several statistics. They have no terms of their own."""

from dataclasses import dataclass

from anylag.shards import FeatureSpace
from anylag.shards.disclosure.counts import Counts, feature_counts
from anylag.stats.statistic import Site, Statistic


@dataclass(frozen=True)
class ColumnCounts(Statistic):
    name, words = "column counts", "each column's categories and values"
    space: FeatureSpace

    def counts(self, site: Site) -> dict[str, Counts]:
        return site.rows.count_columns(self.space)


@dataclass(frozen=True)
class TermCounts(Statistic):
    name, words = "term counts", "the values and cells of the formula's terms"
    space: FeatureSpace

    def counts(self, site: Site) -> dict[str, Counts]:
        encoded = site.encoded(self.space)
        return feature_counts(site.rows.shard, self.space, encoded, site.name, site.column_counts)


def behind_features(space: FeatureSpace) -> tuple[Statistic, ...]:
    return (TermCounts(space),) if space.formula else ()
