"""What a statistic must declare. docs/extending.md shows how to add one."""

import pkgutil
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Protocol, TypeVar

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import RunError
from anylag.common.records import Variant
from anylag.common.terms import Sizes, Terms
from anylag.models.family import ModelCost
from anylag.shards import Encoded, FeatureSpace, Selection, Shard
from anylag.shards.disclosure.cohorts import Nearness
from anylag.shards.disclosure.counts import Counts
from anylag.stats import STATISTICS

T = TypeVar("T")


class SelectedRows(Protocol):
    selection: Selection
    doubted_powers: set[int]
    """Of the weights, with which a row stands out here, so that all sites' rows must decide."""

    @property
    def shard(self) -> Shard: ...

    @property
    def folds(self) -> np.ndarray | None: ...

    def encoded(self, space: FeatureSpace, name: str) -> Encoded: ...

    def count_columns(self, space: FeatureSpace) -> dict[str, Counts]: ...

    def check_pooled_leverages(self, leverages: Vector, power: int) -> None: ...

    def check_unpooled(self, counts: Mapping[str, Counts]) -> None: ...

    def count_nearness(self, asked: Nearness) -> Counts: ...


@dataclass
class Site:
    """All that a statistic may read."""

    name: str
    rows: SelectedRows
    column_counts: Terms = field(default_factory=dict)
    """Under secure sums, those of all sites."""
    cost: ModelCost | None = None

    def encoded(self, space: FeatureSpace) -> Encoded:
        return self.rows.encoded(space, self.name)

    @property
    def defined_cost(self) -> ModelCost:
        if self.cost is None:
            raise RunError("it was asked for its cost before that was defined")
        return self.cost


class Statistic(Variant):
    """Each is a frozen dataclass, whose fields say what is asked.

    Its terms add up over the sites, plain or masked. Statistics that are asked for together give
    their terms different names.
    """

    words: ClassVar[str]
    """For the site's user and its audit log."""
    shows_cells: ClassVar[bool] = False
    """Then a policy refuses it, and so do secure sums."""
    analyses: ClassVar[tuple[str, ...]] = ("fit",)
    """Those that may ask for it. A policy allows or refuses each by its name."""

    @classmethod
    def named(cls, name: str) -> type["Statistic"]:
        statistic: type[Statistic] = pkgutil.resolve_name(STATISTICS[name])
        return statistic

    def sizes(self) -> Sizes:
        return {}

    def terms(self, site: Site) -> Terms:
        return {}

    def counts(self, site: Site) -> dict[str, Counts]:
        """Of the rows behind its terms. The policy judges these before any term leaves."""
        return {}

    def behind(self) -> tuple["Statistic", ...]:
        """Those whose `counts` must have passed."""
        return () if type(self).counts is Statistic.counts else (self,)


Analysis = Generator[tuple[Statistic, ...], Terms, T]
"""Each `yield` is one round: it hands out statistics, and gets the total of all their terms."""
