"""Which columns a file has, and which of them are features."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from anylag.shards.narrowing import Array


def unnamed(number: int) -> str:
    """The name of a column whose header is empty."""
    return f"column {number}"


@dataclass(frozen=True)
class ColumnLayout:
    """The columns numbered `first` to `last`. Without names, a column is called by its number."""

    last: int
    first: int = 1
    names: tuple[str, ...] = ()
    skipped: tuple[int, ...] = ()
    """The numbers of the columns that are not features: the label and the ignored ones."""
    label_number: int | None = None
    """None if the labels are kept beside the columns, as in LIBSVM, IDX and NPZ."""
    open_ended: bool = False
    """As in LIBSVM: columns beyond the range exist, and hold zeros."""

    @property
    def count(self) -> int:
        return self.last - self.first + 1

    @property
    def feature_count(self) -> int:
        return self.count - sum(self.first <= number <= self.last for number in self.skipped)

    @property
    def label(self) -> str | None:
        return None if self.label_number is None else self.name(self.label_number)

    def used_columns(self) -> list[str]:
        return self.feature_columns() + ([] if self.label is None else [self.label])

    def renamed(self, names: Mapping[str, str]) -> "ColumnLayout":
        return replace(self, names=tuple(names.get(n, n) for n in self.names)) if names else self

    def name(self, number: int) -> str:
        return self.names[number - self.first] if self.names else str(number)

    def feature_numbers(self) -> Array:
        inside = [n - self.first for n in self.skipped if self.first <= n <= self.last]
        return np.delete(np.arange(self.first, self.last + 1), inside)

    def feature_columns(self) -> list[str]:
        return [self.name(number) for number in self.feature_numbers().tolist()]

    def positions_in(self, pooled: "ColumnLayout") -> Array:
        """Where each of these feature columns stands among the pooled ones, which hold them all."""
        if not self.names:
            return np.searchsorted(pooled.feature_numbers(), self.feature_numbers())
        position = {name: index for index, name in enumerate(pooled.feature_columns())}
        return np.array([position[name] for name in self.feature_columns()], np.intp)

    def is_among(self, names: Collection[str]) -> Array:
        """For each feature column, whether it is one of `names`."""
        if not names:  # spares a million strings for wide sparse data
            return np.zeros(self.feature_count, bool)
        return np.array([name in names for name in self.feature_columns()], bool)
