"""A numeric column of a table: its quantiles from a histogram, and its means and deviations."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from anylag.analyses.histogram import Histogram
from anylag.analyses.refining import Wanted
from anylag.analyses.significance import Moments
from anylag.shards.narrowing import Array
from anylag.stats.grouping import Grouping
from anylag.stats.statistic import Analysis
from anylag.stats.tables import Centring, GroupMoments

QUANTILES = {"lower_quartile": 0.25, "median": 0.5, "upper_quartile": 0.75}
_CANCELLED = 1e-3  # of the squares: the centre was then too far from the mean


def by_group(histogram: Histogram) -> list[Array]:
    """The counts of each group, and then of all."""
    return [*histogram.counts.T, histogram.rows]


def wanted_for_table(histogram: Histogram, *, ranks: bool, has_quantiles: bool) -> Wanted:
    values = np.zeros(len(histogram.rows), bool)
    for counts in by_group(histogram):
        for share in QUANTILES.values() if has_quantiles else ():
            values[_quantile_cells(histogram, counts, share)] = True
        if counts.any() and not _is_varied(histogram, counts):
            values[counts.argmax()] |= counts.max() >= histogram.min_count
    return Wanted(values, np.full(len(values), ranks))


def quantiles(histogram: Histogram, counts: Array) -> dict[str, Any]:
    """R's default ones, with their bound. None where one would be among the outermost rows."""
    found: dict[str, Any] = dict.fromkeys(QUANTILES) | {"bound": 0.0}
    for name, share in QUANTILES.items():
        if len(cells := _quantile_cells(histogram, counts, share)):
            part = (counts.sum() - 1) * share % 1
            least, most = (
                ends[0] if ends[0] == ends[1] else (1 - part) * ends[0] + part * ends[1]
                for ends in (histogram.least[cells], histogram.most[cells])
            )
            found[name] = float(least + (most - least) / 2)
            found["bound"] = max(found["bound"], float(most - least) / 2)
    return found


def find_moments(
    grouping: Grouping, histograms: Mapping[str, Histogram]
) -> Analysis[dict[str, Moments]]:
    """NaN for a group without values, or whose sums would be those of a few rows."""
    asked, found = [], {}
    for column, histogram in histograms.items():
        rows = histogram.counts.sum(axis=0).astype(np.float64)
        found[column] = Moments._make([rows, *np.full((3, len(rows)), np.nan), rows.copy()])
        for group, counts in enumerate(histogram.counts.T):
            if counts.any() and (_is_varied(histogram, counts) or _is_constant(histogram, counts)):
                asked.append(_centring(column, group, histogram))
    origins = {one.column: one.centre for one in asked}
    for _ in range(2):
        if not asked:
            break
        terms, again = (yield (GroupMoments(grouping, tuple(asked)),)), []
        for at, one in enumerate(asked):
            rows, means, variances, shifts, weights = found[one.column]
            total, squares, count = terms["mean"][at], terms["squares"][at], rows[one.group]
            weights[one.group] = weight = terms["weight"][at] if "weight" in terms else count
            shift = one.scale * total / weight
            means[one.group] = one.centre + shift
            shifts[one.group] = one.centre - origins[one.column] + shift
            spread = max(squares - total**2 / weight, 0.0)
            variances[one.group] = one.scale**2 * spread / weight * count / max(count - 1, 1)
            if spread < _CANCELLED * squares:
                again.append(replace(one, centre=float(means[one.group])))
        asked = again
    return found


def mean_and_deviation(moments: Moments, groups: Array) -> dict[str, Any]:
    """Of these groups together. None if that of any is withheld, which it would give away."""
    held = groups & (moments.rows > 0)
    rows, means, variances, shifts, weights = (each[held] for each in moments)
    if not len(rows) or np.isnan(means).any():
        return {"mean": None, "deviation": None}
    shares, count = weights / weights.sum(), rows.sum()
    mean = means[0] + shares @ (means - means[0])
    spread = shares @ (variances * (rows - 1) / rows + (shifts - shares @ shifts) ** 2)
    deviation = math.sqrt(spread * count / (count - 1)) if count > 1 else None
    return {"mean": float(mean), "deviation": deviation}


def _quantile_cells(histogram: Histogram, counts: Array, share: float) -> Array:
    place, rows = 1 + (counts.sum() - 1) * share, counts.sum()
    ranks = [math.floor(place), math.ceil(place)]
    is_inner = rows and histogram.protected < ranks[0] and ranks[1] <= rows - histogram.protected
    return histogram.holding(counts, ranks) if is_inner else np.zeros(0, np.intp)


def _is_varied(histogram: Histogram, counts: Array) -> bool:
    """Whether enough rows surely differ from any usual value. One dose among zeros would show."""
    return bool(not histogram.protected or counts.sum() - counts.max() >= histogram.min_count)


def _is_constant(histogram: Histogram, counts: Array) -> bool:
    is_one_cell = counts.max() == counts.sum() >= histogram.min_count
    return bool(is_one_cell and histogram.is_point[counts.argmax()])


def _centring(column: str, group: int, histogram: Histogram) -> Centring:
    """The inner end of its median's cell, and a power of 2 near its largest size."""
    counts = histogram.counts[:, group]
    sizes = np.minimum(np.abs(histogram.least), np.abs(histogram.most))
    [middle] = histogram.holding(counts, [(counts.sum() + 1) // 2])
    scale = 2.0 ** math.frexp(sizes[counts > 0].max())[1]
    return Centring(column, group, math.copysign(sizes[middle], histogram.least[middle]), scale)
