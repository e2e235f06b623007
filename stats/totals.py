"""The totals of the rows' weights, events and folds, and of the cells that fill gaps."""

from dataclasses import dataclass

import numpy as np

from anylag.common.terms import Sizes, Terms
from anylag.models.frame import Totals
from anylag.shards import FeatureSpace, TextColumn, align
from anylag.shards.features.groups import count_groups
from anylag.shards.features.proportions import count_successes
from anylag.stats.counts import ColumnCounts
from anylag.stats.moments import column_moments
from anylag.stats.statistic import Site, Statistic


@dataclass(frozen=True)
class RowTotals(Statistic):
    name, words = "totals", "the totals of the rows' weights, events and folds"
    space: FeatureSpace
    folds: int
    by_class: bool
    fills: bool
    groupings: int = 0

    def behind(self) -> tuple[Statistic, ...]:
        return (ColumnCounts(self.space),)

    def sizes(self) -> Sizes:
        filled = len(self.space.fill_values or ()) if self.fills else 0
        classes = len(self.space.classes) if self.by_class else 0
        sizes = {"weight": 1, "events": 1, "roles": 3, "class_weights": classes}
        sizes |= {"groups": self.groupings} if self.groupings else {}
        return sizes | {"fold_rows": self.folds, "filled_count": filled, "filled_sum": filled}

    def terms(self, site: Site) -> Terms:
        shard, folds = site.rows.shard, site.rows.folds
        weights, events = shard.annotations.weights, shard.annotations.events
        numbers, slots, _, labels = align(shard, self.space)
        terms = {name: np.zeros(size) for name, size in self.sizes().items()}
        terms["weight"] += shard.rows if weights is None else weights.sum()
        terms["events"] += 0 if events is None else events.sum()
        has_fractions = bool(events is not None and weights is not None and (weights % 1).any())
        if self.space.has_proportions and not isinstance(labels, TextColumn):
            has_fractions = not count_successes(
                labels, np.ones(shard.rows) if weights is None else weights
            )
        terms["roles"][:] = (
            weights is not None,
            shard.annotations.offsets is not None,
            has_fractions,
        )
        if self.by_class and isinstance(labels, TextColumn):
            classes = self.space.classes
            terms["class_weights"] += np.bincount(
                labels.positions_in(classes), weights, len(classes)
            )
        if self.groupings and (groups := shard.annotations.groups) is not None:
            terms["groups"] += [count_groups(codes) for codes in groups.T]
        if folds is not None:
            terms["fold_rows"] += np.bincount(folds, minlength=self.folds)
        if len(terms["filled_sum"]):
            count, mean, _ = column_moments(numbers, shard.name)
            terms["filled_count"] += shard.rows  # the columns that a LIBSVM shard lacks hold zeros
            terms["filled_count"][slots], terms["filled_sum"][slots] = count, count * mean
        return terms


def read_totals(terms: Terms) -> Totals:
    weighted, has_offsets, has_fractions = map(bool, terms["roles"])
    return Totals(
        float(terms["weight"][0]),
        weighted,
        has_offsets,
        tuple(terms["class_weights"].tolist()),
        tuple(map(int, terms["fold_rows"])),
        int(terms["events"][0]),
        has_fractions,
        tuple(map(int, terms.get("groups", ()))),
    )
