"""What is observed against what a model predicts: as a line, and in bins."""

import math
from statistics import NormalDist

import numpy as np

from anylag.analyses.histogram import Histogram
from anylag.runs.findings import CalibrationBin
from anylag.runs.inference import LEVEL
from anylag.shards.narrowing import Array
from anylag.stats.grouping import Grouping
from anylag.stats.predictions import BinSums, CalibrationSums
from anylag.stats.statistic import Analysis

_BINS, _MOST_ROUNDS = 10, 30
_SETTLED = 1e-14  # of the loss: Newton's decrement, after which one more step leaves only rounding
_Z = NormalDist().inv_cdf((1 + LEVEL) / 2)


def calibration_line(grouping: Grouping, centre: float) -> Analysis[list[float | None]]:
    """The model's own loss on its margin: the intercept at a slope of 1, and a free slope.

    Both are found at once, by Newton's method from the perfect line.
    """
    points, steps = np.array([[centre, 1.0], [centre, 1.0]]), np.zeros((2, 2))
    losses, found = [math.inf, math.inf], dict[int, float | None]()
    for _ in range(_MOST_ROUNDS):
        terms = yield (CalibrationSums(grouping, centre, *map(tuple, (points + steps).T.tolist())),)
        for line, (loss, *sums) in enumerate(terms["calibration"].reshape(2, 6).tolist()):
            free = slice(line + 1)
            gradient, hessian = (
                np.array(sums[:2])[free],
                np.array([sums[2:4], sums[3:]])[free, free],
            )
            if line in found:
                continue
            if loss > losses[line] * (1 + _SETTLED):
                steps[line] /= 4
            elif not np.linalg.det(hessian) > 1e-12 * hessian.diagonal().prod() > 0:
                found[line] = None
            else:
                points[line], losses[line] = points[line] + steps[line], loss
                steps[line, free] = -np.linalg.solve(hessian, gradient)
                if -gradient @ steps[line, free] <= _SETTLED * max(loss, _SETTLED * hessian[0, 0]):
                    found[line] = float((points + steps)[line, line] - (0 if line else centre))
        if len(found) == 2:
            break
    return [found.get(0), found.get(1)]


def wanted_for_bins(histogram: Histogram) -> Array:
    """The cells at the deciles, while they hold over a hundredth of the rows."""
    wanted = np.zeros(len(histogram.rows), bool)
    wanted[_deciles(histogram)] = True
    return np.asarray(wanted & (histogram.rows > max(histogram.rows.sum() / 100, 1)))


def calibration_bins(
    grouping: Grouping, histogram: Histogram, mean: float
) -> Analysis[tuple[tuple[CalibrationBin, ...], float]]:
    """With the variance of all labels, whose `mean` is known."""
    starts = _starts(histogram)
    rows = np.add.reduceat(histogram.rows, [0, *starts])
    terms = yield (BinSums(grouping, tuple(histogram.least[starts].tolist()), mean),)
    predicted, shifts, squares = terms["bins"].reshape(3, -1) / rows
    observed = mean + shifts
    if grouping.has_events:  # Wilson's interval
        observed = np.add.reduceat(histogram.counts[:, 1], [0, *starts]) / rows
        middle = (observed * rows + _Z**2 / 2) / (rows + _Z**2)
        reach = _Z * np.sqrt(observed * (1 - observed) * rows + _Z**2 / 4) / (rows + _Z**2)
    else:
        variances = np.maximum(squares - shifts**2, 0.0) / np.maximum(rows - 1, 1)
        middle, reach = observed, _Z * np.sqrt(variances)
    columns = (
        each.tolist() for each in (rows, predicted, observed, middle - reach, middle + reach)
    )
    return tuple(map(CalibrationBin, *columns)), float(rows @ squares / rows.sum())


def _deciles(histogram: Histogram) -> Array:
    return histogram.holding(histogram.rows, np.arange(1, _BINS) * histogram.rows.sum() / _BINS)


def _starts(histogram: Histogram) -> list[int]:
    """The first cell of each later bin. A bin with a small count joins the next one."""

    def is_large(counts: Array) -> bool:
        sums = counts.sum(axis=0)
        return bool(
            sums.sum() > histogram.min_count and (sums[sums > 0] >= histogram.min_count).all()
        )

    starts = [0]
    for start in (_deciles(histogram) + 1).tolist():
        if is_large(histogram.counts[starts[-1] : start]) and is_large(histogram.counts[start:]):
            starts.append(start)
    return starts[1:]
