"""The features that all agents agree on."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from anylag.common.arrays import Vector
from anylag.shards.column_layout import ColumnLayout
from anylag.shards.formula.steps import Named
from anylag.shards.formula.terms import Formula
from anylag.shards.narrowing import Array


@dataclass(frozen=True)
class FeatureSpace:
    """All that is needed to turn a file's rows into the model's features."""

    rows: int
    classes: tuple[str, ...]
    label: str | None
    layout: ColumnLayout
    categories: dict[str, tuple[str, ...]]
    """By column. Each category is one indicator, in place of its column."""
    fill_values: tuple[float, ...] | None
    """For each numeric column, without the unit. None unless missing values are filled."""
    unit: float
    original_classes: dict[str, str] = field(default_factory=dict)
    """The classes that were given as text, where that is not evident, as "01" for 1."""
    class_spellings: dict[str, str] = field(default_factory=dict)
    category_spellings: dict[str, dict[str, str]] = field(default_factory=dict)
    """What the other spellings that sites had stand for. Those of categories are by column."""
    constants: dict[str, float] = field(default_factory=dict)
    """The value of each column that only rounding keeps from being constant."""
    formula: Formula | None = None
    """If there is one, its terms are the features, and the fields above describe its columns."""
    offset_columns: dict[str, str] = field(default_factory=dict)
    """The names of the offset's column and the exposure's, by option."""
    declared_categories: tuple[str, ...] = ()
    """The columns whose categories stand in an order that the sites declare, and not sorted."""
    declared_classes: bool = False
    has_proportions: bool = False
    """Whether the label is a share. A site with only two values may have read it as classes."""
    derived: tuple[Named, ...] = ()
    """The columns that are computed before any other step."""

    @property
    def width(self) -> int:
        if self.formula:
            return self.formula.width
        return self.layout.feature_count + sum(len(c) - 1 for c in self.categories.values())

    def words(self, column: str | None) -> tuple[tuple[str, ...], dict[str, str]]:
        """A column's categories, or with None the classes, and their other spellings."""
        if column is None:
            return self.classes, self.class_spellings
        return self.categories[column], self.category_spellings.get(column, {})

    def numeric_names(self) -> list[str]:
        return [name for name in self.layout.feature_columns() if name not in self.categories]

    def feature_names(self) -> list[str]:
        return list(self.each_feature_name())

    def each_feature_name(self) -> Iterator[str]:
        if self.formula:
            yield from self.formula.each_feature_name()
            return
        for column in map(self.layout.name, self.layout.feature_numbers().data):
            if column in self.categories:
                yield from (f"{column}={category}" for category in self.categories[column])
            else:
                yield column

    def offsets(self) -> tuple[Array, dict[str, int]]:
        """The feature of each numeric column, and the first feature of each categorical one."""
        if not self.categories:
            return np.arange(self.width), {}
        numeric, categorical, offset = [], {}, 0
        for column in self.layout.feature_columns():
            if column in self.categories:
                categorical[column] = offset
                offset += len(self.categories[column])
            else:
                numeric.append(offset)
                offset += 1
        return np.array(numeric, np.intp), categorical


@dataclass(frozen=True, eq=False)
class ColumnStatistics:
    """Of each encoded feature, over all agents' rows. `deviation` divides by the count of rows."""

    minimum: Vector
    maximum: Vector
    mean: Vector | None
    deviation: Vector | None


def rough_range(mean: Vector, deviation: Vector) -> tuple[Vector, Vector]:
    """Stands in for minima and maxima that may not leave: a uniform column would have this one."""
    return mean - np.sqrt(3) * deviation, mean + np.sqrt(3) * deviation
