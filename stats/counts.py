"""The counts of rows that stand behind several statistics. They have no terms of their own."""

from dataclasses import dataclass

from anylag.common.terms import WHOLE
from anylag.shards import FeatureSpace
from anylag.shards.disclosure.cohorts import Nearness
from anylag.shards.disclosure.counts import Counts, feature_counts
from anylag.shards.disclosure.policy import ANALYSES
from anylag.stats.statistic import Site, Statistic

NEAR_ROWS = f"{WHOLE}near rows"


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


@dataclass(frozen=True)
class CohortCounts(Statistic):
    name, words = "cohort counts", "the differences between this cohort and others"
    analyses = ANALYSES
    nearness: Nearness

    def counts(self, site: Site) -> dict[str, Counts]:
        return {NEAR_ROWS: site.rows.count_nearness(self.nearness)}


def behind_features(space: FeatureSpace) -> tuple[Statistic, ...]:
    return (TermCounts(space),) if space.formula else ()
