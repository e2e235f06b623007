"""Refines a grid where an analysis needs it, until its cells hold single values.

A cell is split, or else probed, which shows whether its rows hold one value and then gives that.
A cell with one of the outermost rows is never probed, and one with only such is never split.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from anylag.analyses.histogram import Cells, Histogram
from anylag.common.arrays import Vector
from anylag.common.float_keys import Keys, keys_of, values_of
from anylag.common.terms import Terms
from anylag.shards.narrowing import Array
from anylag.stats.counts import CohortCounts
from anylag.stats.grid import COUNTS, DIGIT_BITS, DIGIT_SUMS, DIGITS, LARGEST, Grid, GridCounts
from anylag.stats.grouping import Grouping
from anylag.stats.statistic import Analysis, Statistic

MOST_ROUNDS = 8
"""With that of a cohort's counts. A table has two more before these, and up to two after."""
MOST_NUMBERS = 1 << 19
"""For one column in one round. All columns together get eight times as many."""
_FEWEST_PARTS, _PARTS_FOR_A_VALUE, _PARTS_FOR_TIES = 16, 256, 4096
_NO_KEYS = np.zeros(0, np.int64)


class Wanted(NamedTuple):
    """Each marks cells."""

    values: Array
    order: Array
    """Where only the order of the rows and their ties matter."""


Wish = Callable[[Histogram], Wanted]


@dataclass(frozen=True, eq=False)
class _Step:
    """What one round asks of one column."""

    split: Array
    edges: Keys
    probed: Array

    def grid(self, column: str, cells: Cells) -> Grid:
        ends = cells.lows[self.probed], cells.highs[self.probed]
        return Grid(column, *map(values_of, (self.edges, *ends)))


def refine(
    grouping: Grouping, wishes: Mapping[str, Wish], beside: tuple[Statistic, ...]
) -> Analysis[tuple[dict[str, Histogram], Terms]]:
    """The statistics `beside` go with the first round, and their terms come back."""
    edges, none = _first_edges(), np.zeros(0)
    grids = tuple(Grid(column, values_of(edges), none, none) for column in wishes)
    first = yield (*beside, GridCounts(grouping, grids))
    counts = first[COUNTS].astype(np.int64).reshape(len(grids), len(edges) - 1, grouping.classes)
    found = {
        column: Histogram(_cells(edges, table), grouping.min_count)
        for column, table in zip(wishes, counts, strict=True)
    }
    room = min(MOST_NUMBERS, 8 * MOST_NUMBERS // max(len(wishes), 1))
    has_doubts = any(isinstance(statistic, CohortCounts) for statistic in beside)
    for left in reversed(range(1, MOST_ROUNDS - has_doubts)):
        planned = {
            c: _plan(found[c], wish(found[c]), room, left <= 2) for c, wish in wishes.items()
        }
        if not (steps := {column: step for column, step in planned.items() if step}):
            break
        found |= yield from _take(grouping, found, steps)
    return found, first


def cut_at(
    grouping: Grouping, column: str, histogram: Histogram, values: Vector
) -> Analysis[Histogram]:
    """Gives each of these values a cell of its own, unless it lies among the outermost rows."""
    cells, keys = histogram.cells, keys_of(values)
    places = np.searchsorted(cells.lows, keys, "right") - 1
    is_open = ~(histogram.is_point | histogram.is_lowest | histogram.is_highest)
    inside = (places >= 0) & (keys < cells.highs[places]) & is_open[places]
    if not inside.any():
        return histogram
    split, keys = np.unique(places[inside]), keys[inside]
    edges = np.unique(np.concatenate([cells.lows[split], cells.highs[split], keys, keys + 1]))
    step = _Step(split, edges, _NO_KEYS)
    return (yield from _take(grouping, {column: histogram}, {column: step}))[column]


def _first_edges() -> Keys:
    """Powers of 2: each from 1e-5 to 1e14, and every sixteenth beyond. Zero has its own cell."""
    far = int(np.log2(LARGEST))
    sizes = 2.0 ** np.union1d(np.arange(-far, far + 1, 16), np.arange(-16, 48))
    return np.union1d(keys_of([*-sizes, *sizes]), [0, 1])


def _cells(edges: Keys, counts: Array) -> Cells:
    lows = edges[:-1]
    return Cells(lows, edges[1:], counts, np.zeros(len(lows), bool), lows)[counts.sum(axis=1) > 0]


def _plan(histogram: Histogram, wanted: Wanted, room: int, is_late: bool) -> _Step | None:
    cells, rows, outer = histogram.cells, histogram.rows, histogram.has_outermost
    is_open = ~(histogram.is_point | histogram.is_lowest | histogram.is_highest)
    is_due = is_open & (wanted.values | (wanted.order & (rows > 1)))
    has_mean = cells.means > cells.lows
    to_probe = is_due & ~outer & ~has_mean & (cells.is_suspect | (rows == 1) | is_late)
    to_split = is_due & (rows > 1) & (~to_probe | is_late)
    # A column far from 0, such as one of dates, lies in a tiny part of its first cell.
    to_probe |= is_due & ~outer & ~has_mean & (2 * rows > rows.sum())
    fewest = _PARTS_FOR_A_VALUE if is_late else _FEWEST_PARTS
    parts = np.clip(2 * rows, fewest, np.where(wanted.order, 1 << 16, _PARTS_FOR_A_VALUE))
    # Near the ends, a finer grid than is needed would show more of where the outermost rows lie.
    parts[outer] = np.where(cells.is_suspect | is_late, _PARTS_FOR_TIES, _FEWEST_PARTS)[outer]
    probed = _heaviest(to_probe, rows, room // 2 // (DIGITS + 1))
    most = max((room - (DIGITS + 1) * len(probed)) // cells.counts.shape[1], 4)
    split = _heaviest(to_split, rows, most // 4)
    if not (len(split) or len(probed)):
        return None
    parts = (
        parts[split]
        if parts[split].sum() <= most
        else 2 + parts[split] * (most // 2) // parts[split].sum()
    )
    parents = cells[split]
    widths = -(-(parents.highs - parents.lows) // parts)
    owners = np.repeat(np.arange(len(split)), parts)
    places = np.arange(len(owners)) - (np.cumsum(parts) - parts)[owners]
    edges = np.minimum(parents.lows[owners] + places * widths[owners], parents.highs[owners])
    ties = cells[to_split & outer & cells.is_suspect]
    rounds = keys_of([*map(_roundest, values_of(ties.lows), values_of(ties.highs - 1))])
    more = parents.highs, parents.means, _around_means(parents), rounds, rounds + 1
    return _Step(split, np.unique(np.concatenate([edges, *more])), probed)


def _around_means(cells: Cells) -> Keys:
    """Edges at doubling distances, for the few cells with many rows close to their mean."""
    rows = cells.counts.sum(axis=1)
    cells = cells[_heaviest((cells.means > cells.lows) & (rows >= _FEWEST_PARTS), rows, 8)]
    distances = 1 << np.arange(56)
    edges = cells.means[:, None] + np.append(-distances, distances)
    return np.asarray(edges[(edges > cells.lows[:, None]) & (edges < cells.highs[:, None])])


def _heaviest(marked: Array, rows: Array, most: int) -> Array:
    chosen = np.flatnonzero(marked)
    return np.sort(chosen[np.argsort(-rows[chosen], kind="stable")[:most]])


def _roundest(least: float, most: float) -> float:
    """The number between them that has the fewest digits. Ties most likely lie there."""
    rounded = (float(f"{least / 2 + most / 2:.{digits}e}") for digits in range(17))
    return next((number for number in rounded if least <= number <= most), least)


def _take(
    grouping: Grouping, found: Mapping[str, Histogram], steps: Mapping[str, _Step]
) -> Analysis[dict[str, Histogram]]:
    grids = tuple(step.grid(column, found[column].cells) for column, step in steps.items())
    terms = yield (GridCounts(grouping, grids),)
    counts = terms[COUNTS].astype(np.int64).reshape(-1, grouping.classes)
    sums, refined = terms[DIGIT_SUMS].astype(np.int64).reshape(-1, DIGITS + 1), {}
    for grid, (column, step) in zip(grids, steps.items(), strict=True):
        ours, counts = np.split(counts, [grid.cells])
        digits, sums = np.split(sums, [len(step.probed)])
        cells = _after_probes(found[column].cells, step.probed, digits)
        refined[column] = replace(found[column], cells=_after_splits(cells, step, ours))
    return refined


def _after_probes(cells: Cells, probed: Array, sums: Array) -> Cells:
    rows = cells.counts[probed].sum(axis=1)
    digits, rests = np.divmod(sums[:, :DIGITS], rows[:, None])
    is_one = ~rests.any(axis=1) & (sums[:, DIGITS] == rows * (digits**2).sum(axis=1))
    mean = rest = np.zeros(len(probed), np.int64)
    for at in reversed(range(DIGITS)):  # long division, since the whole sum would overflow
        digit, rest = np.divmod((rest << DIGIT_BITS) + sums[:, at], rows)
        mean = (mean << DIGIT_BITS) + digit
    lows, highs, means = cells.lows.copy(), cells.highs.copy(), cells.means.copy()
    mean += lows[probed]
    means[probed] = mean + ~is_one
    lows[probed[is_one]], highs[probed[is_one]] = mean[is_one], mean[is_one] + 1
    return replace(cells, lows=lows, highs=highs, means=means)


def _after_splits(cells: Cells, step: _Step, counts: Array) -> Cells:
    is_split = np.zeros(len(cells.lows), bool)
    is_split[step.split] = True
    is_split &= cells.highs - cells.lows > 1
    if not is_split.any():
        return cells
    parents, parts = cells[is_split], _cells(step.edges, counts)
    owners = np.searchsorted(parents.lows, parts.lows, "right") - 1
    inside = (owners >= 0) & (parts.lows < parents.highs[owners])
    parts, parents = parts[inside], parents[owners[inside]]
    rows, before = parts.counts.sum(axis=1), parents.counts.sum(axis=1)
    evenly = before * ((parts.highs - parts.lows) / (parents.highs - parents.lows))
    is_whole, had_mean = rows == before, parents.means > parents.lows
    is_suspect = is_whole | ((rows >= np.maximum(4, 8 * evenly)) & ~(had_mean & parents.is_suspect))
    means = np.where(is_whole & had_mean, parents.means, parts.lows)
    return Cells.joined(cells[~is_split], replace(parts, is_suspect=is_suspect, means=means))
