"""A site's rows in classes, as tables, curves and evaluations count them."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse

from anylag.common.arrays import Vector, slabs
from anylag.common.errors import shareable_error
from anylag.common.terms import WHOLE, Terms
from anylag.common.text import quote
from anylag.models.classifier import Classifier
from anylag.models.family import Family
from anylag.shards import FeatureSpace, Shard, TextColumn, UnknownWords, align, encode
from anylag.shards.cells import MISSING_CATEGORY
from anylag.shards.disclosure.counts import MERGE_LEVELS, Counts
from anylag.shards.disclosure.policy import Refused
from anylag.shards.disclosure.redaction import in_agreed_spellings
from anylag.shards.narrowing import Array, dense_column
from anylag.stats.statistic import Site, Statistic

OUTCOME = ""
"""In place of a column's name: the time of a survival curve, or a model's linear predictor."""
_TIME_DIGITS = 11


@dataclass(frozen=True)
class Predictor:
    family: Family
    weights: tuple[float, ...]
    """Those of each output in turn."""
    biases: tuple[float, ...]

    @property
    def is_binary(self) -> bool:
        return isinstance(self.family, Classifier) and self.family.outputs == 1


@dataclass(frozen=True)
class Grouping:
    """A class is a stratum, a group, and with events whether the row has one."""

    space: FeatureSpace
    min_count: int
    """The strictest site's. The analysis protects so many rows."""
    by: tuple[str, ...] = ()
    strata: tuple[str, ...] = ()
    has_events: bool = False
    predictor: Predictor | None = None
    is_weighted: bool = False

    def levels(self, column: str) -> tuple[str, ...]:
        return tuple(word for word in self.space.categories[column] if word != MISSING_CATEGORY)

    @property
    def shape(self) -> tuple[int, int, int]:
        strata, groups = (
            math.prod(len(self.levels(column)) for column in part)
            for part in (self.strata, self.by)
        )
        return strata, groups, 1 + self.has_events

    @property
    def classes(self) -> int:
        return math.prod(self.shape)


@dataclass(eq=False)
class GroupedRows:
    classes: Array
    numbers: dict[str, Vector]
    texts: dict[str, TextColumn] = field(default_factory=dict)
    margins: Vector | None = None
    labels: Vector | None = None
    """With a predictor. A class is its place among the model's."""
    _orders: dict[str, Array] = field(default_factory=dict)

    def in_order(self, column: str) -> tuple[Vector, Array]:
        """The values that are not missing, with their rows' classes."""
        values = self.numbers[column]
        if column not in self._orders:
            self._orders[column] = np.argsort(values)[: np.count_nonzero(values == values)]
        return values[self._orders[column]].astype(np.float64), self.classes[self._orders[column]]


_GROUPED = WeakKeyDictionary[Shard, tuple[Grouping, GroupedRows]]()


@dataclass(frozen=True)
class GroupedStatistic(Statistic):
    analyses: ClassVar[tuple[str, ...]] = ("table", "survival", "evaluate")
    grouping: Grouping

    def behind(self) -> tuple[Statistic, ...]:
        return (GroupCounts(self.grouping),)

    def terms(self, site: Site) -> Terms:
        if not site.rows.shard.rows:
            return {name: np.zeros(size) for name, size in self.sizes().items()}
        return self.terms_of(self.rows_at(site), site)

    @abstractmethod
    def terms_of(self, rows: GroupedRows, site: Site) -> Terms:
        """For a site that has rows."""

    def rows_at(self, site: Site) -> GroupedRows:
        shard, grouping = site.rows.shard, self.grouping
        if shard not in _GROUPED or _GROUPED[shard][0] != grouping:
            spelled = in_agreed_spellings(shard, grouping.space)
            rows = (
                _predicted(spelled, grouping, site.name)
                if grouping.predictor
                else _grouped(spelled, grouping)
            )
            _GROUPED[shard] = grouping, rows
        return _GROUPED[shard][1]


@dataclass(frozen=True)
class GroupCounts(GroupedStatistic):
    name, words = "group counts", "each group, stratum and outcome"

    def terms_of(self, rows: GroupedRows, site: Site) -> Terms:
        return {}

    def counts(self, site: Site) -> dict[str, Counts]:
        grouping = self.grouping
        classes = self.rows_at(site).classes if site.rows.shard.rows else np.zeros(0, np.intp)
        cube = np.bincount(classes, None, grouping.classes).reshape(grouping.shape).astype(float)
        by, strata = (" and ".join(map(quote, part)) for part in (grouping.by, grouping.strata))
        return {
            f"{WHOLE}groups": Counts(
                cube.sum((0, 2)), lambda _: f"{by} has a group", remedy=MERGE_LEVELS
            ),
            f"{WHOLE}strata": Counts(
                cube.sum((1, 2)), lambda _: f"{strata} has a stratum", remedy=MERGE_LEVELS
            ),
            f"{WHOLE}outcomes": Counts(cube.sum((0, 1)), lambda _: "The outcome has a value"),
        }


def tied_times(times: Vector) -> Vector:
    """Rounded, so that times are tied which differ only as 0.3 and 0.1 + 0.2 do."""
    distinct, places = np.unique(times, return_inverse=True)
    return np.array([float(f"{time:.{_TIME_DIGITS}g}") for time in distinct.tolist()])[places]


def _grouped(shard: Shard, grouping: Grouping) -> GroupedRows:
    numbers, slots, texts, labels = align(shard, grouping.space, any_words=True)
    names, classes = grouping.space.numeric_names(), np.zeros(shard.rows, np.intp)
    columns = {names[slot]: dense_column(numbers, at) for at, slot in enumerate(slots.tolist())}
    for column in (*grouping.strata, *grouping.by):
        places = texts[column].positions_in(levels := grouping.levels(column))
        if places.min() < 0:
            reason = (
                f"Column {quote(column)} has a category that too few rows hold at any one site."
            )
            raise Refused(f"min_count = {grouping.min_count}", reason + MERGE_LEVELS)
        classes = classes * len(levels) + places
    if (events := shard.annotations.events) is not None and not isinstance(labels, TextColumn):
        classes, columns[OUTCOME] = 2 * classes + events.astype(np.intp), tied_times(labels)
    return GroupedRows(classes, columns, dict(texts))


def _predicted(shard: Shard, grouping: Grouping, site: str) -> GroupedRows:
    space, predictor = grouping.space, grouping.predictor
    assert predictor is not None
    try:
        encoded = encode(shard, space, site)
    except UnknownWords as error:
        subject = f"Column {quote(error.column)}" if error.column else "The label"
        words = (
            f"{subject} has a category that the model never saw. Recode it with --derive, or leave "
            "those rows out with --where."
        )
        raise shareable_error(words, shard.name) from None
    weights = np.reshape(predictor.weights, (len(predictor.biases), -1)).T * encoded.unit
    # A sparse product adds in one order, so equal rows have equal predictions at all sites.
    parts = (
        [encoded.matrix]
        if scipy.sparse.issparse(encoded.matrix)
        else (encoded.matrix[rows] for rows in slabs(encoded.matrix))
    )
    margins = np.vstack(
        [scipy.sparse.csr_array(part, dtype=np.float64) @ weights for part in parts]
    )
    margins += predictor.biases
    margins += 0.0 if shard.annotations.offsets is None else shard.annotations.offsets[:, None]
    classes = shard.annotations.events
    if predictor.is_binary and isinstance(family := predictor.family, Classifier):
        classes = family.outcome_of_each(space.classes)[encoded.labels.astype(np.intp)]
    classes = np.zeros(shard.rows, np.intp) if classes is None else classes.astype(np.intp)
    return GroupedRows(classes, {OUTCOME: margins[:, 0]}, {}, margins, encoded.labels)
