"""How many rows each criterion and each gap has removed, and how many are left in each level."""

from dataclasses import dataclass

import numpy as np

from anylag.common.terms import Sizes, Terms
from anylag.runs.flow import FlowStep, LevelRows
from anylag.shards import FeatureSpace, align
from anylag.shards.disclosure.policy import ANALYSES
from anylag.shards.formula.terms import Factor
from anylag.shards.narrowing import Array, dense_column
from anylag.stats.statistic import Site, Statistic


@dataclass(frozen=True)
class Flow(Statistic):
    name, words, analyses = "flow", "the counts of rows that are left out", ANALYSES
    criteria: tuple[str, ...]
    columns: tuple[str, ...]
    """A row with several gaps counts for the first of these."""

    def sizes(self) -> Sizes:
        return {"flow": len(self.criteria) + len(self.columns) + 3}

    def terms(self, site: Site) -> Terms:
        shard = site.rows.shard
        left = shard.attrition.left or (0,) * (len(self.criteria) + 1)
        removed = shard.attrition.removed_by(self.columns)
        return {"flow": np.array([*left, *removed, shard.dropped_rows, shard.rows], np.float64)}

    def read(self, terms: Terms) -> tuple[FlowStep, ...]:
        *counts, dropped, used = map(int, terms["flow"])
        left, gaps = counts[: len(self.criteria) + 1], counts[len(self.criteria) + 1 :]
        steps = [FlowStep("all rows", 0, left[0])]
        for criterion, rows in zip(self.criteria, left[1:], strict=True):
            steps.append(FlowStep(criterion, steps[-1].rows - rows, rows))
        removals = [(f"{name} is missing", n) for name, n in zip(self.columns, gaps, strict=True)]
        # A row of weight 0 may have a gap too.
        removals.append(("a value is missing", others := max(dropped - sum(gaps), 0)))
        removals.append(("the weight is 0", left[-1] - sum(gaps) - others - used))
        for step, removed in removals:
            steps += [FlowStep(step, removed, steps[-1].rows - removed)] if removed else []
        return tuple(steps)


@dataclass(frozen=True)
class LevelCounts(Statistic):
    name, words = "levels", "the counts of rows in each category"
    space: FeatureSpace

    def sizes(self) -> Sizes:
        return {"category_counts": sum(map(len, self._levels().values()))}

    def terms(self, site: Site) -> Terms:
        shard, counts = site.rows.shard, list[Array]([np.zeros(0)])
        if not shard.rows:
            return {"category_counts": np.zeros(self.sizes()["category_counts"])}
        numbers, slots, texts, _ = align(shard, self.space)
        for factor, levels in self._levels().items():
            column = factor.steps[0].column
            if factor.kind == "truth":
                at = slots.tolist().index(self.space.numeric_names().index(column))
                counts.append(np.sum(dense_column(numbers, at) == [[0], [1]], axis=1))
            else:
                counts.append(np.bincount(texts[column].positions_in(levels), None, len(levels)))
        return {"category_counts": np.concatenate(counts)}

    def read(self, terms: Terms) -> tuple[LevelRows, ...]:
        names = [(f.name, level) for f, levels in self._levels().items() for level in levels]
        counts = map(int, terms["category_counts"])
        return tuple(LevelRows(*name, rows) for name, rows in zip(names, counts, strict=True))

    def _levels(self) -> dict[Factor, tuple[str, ...]]:
        factors = self.space.formula.factors if self.space.formula else ()
        counted = (factor for factor in factors if factor.kind in ("category", "truth"))
        return {factor: factor.levels or ("False", "True") for factor in counted}
