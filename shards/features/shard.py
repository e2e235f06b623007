"""One agent's rows, with the label chosen and the cells checked."""

import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from anylag.common.arrays import Matrix, Vector
from anylag.common.errors import InputError
from anylag.shards.cells import sorted_words
from anylag.shards.column_layout import ColumnLayout
from anylag.shards.columns import TextColumn
from anylag.shards.features.annotations import Annotations, Measure
from anylag.shards.features.gaps import Attrition
from anylag.shards.features.value_labels import Labelled
from anylag.shards.narrowing import Array, is_sparse
from anylag.shards.options import Selection


@dataclass(frozen=True, eq=False)
class Shard:
    name: str
    layout: ColumnLayout
    numbers: Matrix = field(repr=False)
    """The numeric feature columns, in the file's order. NaN marks a cell to be filled."""
    texts: Mapping[str, TextColumn] = field(repr=False)
    labels: TextColumn | Vector = field(repr=False)
    """Classes, or regression targets."""
    unit: float
    fill: bool
    dropped_rows: int
    warnings: tuple[str, ...]
    truth_columns: tuple[str, ...] = ()
    """The numeric columns that are written as true and false."""
    coded_classes: tuple[str, ...] = ()
    """Classes that are value labels, in the order of their codes."""
    is_site: bool = True
    """False for a part of one table."""
    annotations: Annotations = field(default_factory=Annotations, repr=False)
    labelled: tuple[Labelled, ...] = ()
    """The used columns that have value labels."""
    keeps_order: bool = False
    """Whether a declared order of categories and classes counts, as it does with a formula."""
    measures: Mapping[Measure, Vector] = field(default_factory=dict, repr=False)
    """A sample of each, to compare its unit with the other sites'."""
    fold_seed: int = 0
    """From the whole table, so that sites draw different folds, and a formula has no say."""
    has_proportions: bool = False
    rows_checksum: int | None = None
    """With a formula: of the whole table, and of which of its rows are used."""
    attrition: Attrition = field(default_factory=Attrition, repr=False)

    @property
    def notes(self) -> tuple[str, ...]:
        """For its own user. The coordinator learns of dropped rows by their count."""
        return (*map(str, self.warnings), *dropped_note(self.name, self.dropped_rows, self.rows))

    @property
    def rows(self) -> int:
        return len(self.labels)

    def checksum(self) -> int:
        """CRC-32 of the cells as they are stored."""
        annotations = (own for own in vars(self.annotations).values() if own is not None)
        return checksum_of(self.numbers, *self.texts.values(), self.labels, *annotations)


def checksum_of(*parts: Matrix | TextColumn) -> int:
    crc = 0
    for part in parts:
        arrays: Iterable[Array]
        if isinstance(part, TextColumn):
            crc, arrays = zlib.crc32(repr(part.words).encode(), crc), [part.codes]
        else:
            arrays = [part.data, part.indices, part.indptr] if is_sparse(part) else [part]
        for array in arrays:
            crc = zlib.crc32(array.ravel("K").data, crc)
    return crc


def dropped_note(name: str, dropped: int, kept: int) -> tuple[str, ...]:
    note = f"{name}: dropped {dropped:,} of {dropped + kept:,} rows for missing values."
    return (note,) if dropped else ()


def split(
    shard: Shard, parts: int, how: Literal["shuffle", "contiguous", "by-label"], seed: int
) -> list[Shard]:
    """Even parts, with groups whole. The first has the notes and dropped rows, to count once."""
    if not shard.rows:
        raise InputError(shard.warnings[-1])
    if not 1 <= parts <= shard.rows:
        raise InputError(
            f"{shard.name} has {shard.rows:,} rows, which {parts:,} agents cannot share. "
            f"Give --agents a number from 1 to {shard.rows:,}."
        )
    if how == "shuffle":
        order = np.random.default_rng(seed).permutation(shard.rows)
    elif how == "by-label":
        order = np.argsort(_label_ranks(shard.labels), kind="stable")
    else:
        order = np.arange(shard.rows)
    groups = shard.annotations.people
    pieces = np.array_split(order, parts) if groups is None else _whole(order, groups, parts)
    first, *others = (_take(shard, rows) for rows in pieces)
    return [
        first,
        *(replace(p, dropped_rows=0, warnings=(), attrition=Attrition()) for p in others),
    ]


def _whole(order: Array, groups: Array, parts: int) -> list[Array]:
    """Each group goes where its first row would, and each part gets one at least."""
    _, firsts, codes, sizes = np.unique(groups[order], True, True, True)
    if len(sizes) < parts:
        raise InputError(
            f"The rows have {len(sizes):,} groups, and each must stay with one agent. Give "
            f"--agents a number up to {len(sizes):,}."
        )
    ends, least = np.cumsum(sizes[np.argsort(firsts)]), np.arange(parts - 1)
    cuts = np.searchsorted(ends, len(order) * (least + 1) / parts) - least
    cuts = np.minimum(np.maximum.accumulate(np.maximum(cuts, 0)), len(sizes) - parts) + least
    return np.split(order[np.argsort(firsts[codes], kind="stable")], ends[cuts])


def _label_ranks(labels: TextColumn | Vector) -> Array:
    if isinstance(labels, TextColumn):
        return labels.positions_in(sorted_words(labels.held()))
    return labels


def _take(shard: Shard, rows: Array) -> Shard:
    return replace(
        shard,
        numbers=shard.numbers[rows],
        texts={name: column[rows] for name, column in shard.texts.items()},
        labels=shard.labels[rows],
        is_site=False,
        annotations=shard.annotations[rows],
        fold_seed=shard.fold_seed + int(rows[0]),
    )


def assign_folds(shard: Shard, selection: Selection) -> Array | None:
    """At random, and evenly within each class or kind of event."""
    if (given := shard.annotations.folds) is not None:
        return given.astype(np.uint8)
    if not selection.folds:
        return None
    rng, labels = np.random.default_rng([selection.seed, shard.fold_seed]), shard.labels
    order = rng.permutation(shard.rows)
    groups = labels.codes if isinstance(labels, TextColumn) else shard.annotations.events
    order = order if groups is None else order[np.argsort(groups[order], kind="stable")]
    folds = np.empty(shard.rows, np.uint8)
    folds[order] = np.resize(rng.permutation(selection.folds), shard.rows)
    return folds
