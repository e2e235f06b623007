"""R's tests between groups, from counts, moments and histograms."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtr, stdtr

from anylag.analyses.histogram import Histogram
from anylag.common.arrays import Vector
from anylag.runs.findings import TestName
from anylag.shards.narrowing import Array

_EXACT_BELOW = 50  # rows in each group, as in wilcox.test


class Tested(NamedTuple):
    test: TestName
    statistic: float | None
    df: float | None
    p_value: float
    p_bound: float = 0.0


class Moments(NamedTuple):
    """Of each group."""

    rows: Vector
    means: Vector
    variances: Vector
    shifts: Vector
    """The means less one number, so that their differences keep all digits."""
    weights: Vector
    """Without any, the rows."""


def expected_counts(table: Array) -> Vector:
    return np.asarray(np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum())


def chi_squared(table: Array) -> Tested:
    """With Yates's correction for two by two."""
    expected = expected_counts(table)
    gaps = np.abs(table - expected)
    gaps -= min(0.5, gaps.min()) if table.shape == (2, 2) else 0.0
    statistic, df = float((gaps**2 / expected).sum()), (len(table) - 1) * (table.shape[1] - 1)
    return Tested("chi-squared", statistic, df, float(chdtrc(df, statistic)))


def fisher(table: Array) -> Tested:
    (first, second), drawn = table.sum(axis=1).tolist(), int(table[:, 0].sum())
    counts = np.arange(least := max(0, drawn - second), min(first, drawn), dtype=np.float64)
    ratios = (first - counts) * (drawn - counts) / ((counts + 1) * (second - drawn + counts + 1))
    logs = np.append(0.0, np.cumsum(np.log(ratios)))
    chances = np.exp(logs - logs.max())
    as_rare = chances <= chances[table[0, 0] - least] * (1 + 1e-7)
    return Tested("fisher", None, None, float(chances[as_rare].sum() / chances.sum()))


def welch(moments: Moments) -> Tested | None:
    """As t.test for two groups, and as oneway.test for more."""
    rows, _, variances, means, _ = moments
    groups, errors = len(rows), variances / rows
    if rows.min() < 2 or not (errors.any() if groups == 2 else errors.all()):
        return None
    if groups == 2:
        statistic = (means[0] - means[1]) / math.sqrt(errors.sum())
        df = 1 / ((errors / errors.sum()) ** 2 / (rows - 1)).sum()
        return Tested("welch", float(statistic), float(df), float(2 * stdtr(df, -abs(statistic))))
    shares = (1 / errors) / (1 / errors).sum()
    spread = ((1 - shares) ** 2 / (rows - 1)).sum() / (groups**2 - 1)
    statistic = ((means - shares @ means) ** 2 / errors).sum() / (groups - 1)
    statistic /= 1 + 2 * (groups - 2) * spread
    p_value = fdtrc(groups - 1, 1 / (3 * spread), statistic)
    return Tested("welch", float(statistic), groups - 1, float(p_value))


def anova(moments: Moments) -> Tested | None:
    rows, _, variances, means, _ = moments
    df, spare = len(rows) - 1, rows.sum() - len(rows)
    if not (within := (rows - 1) @ variances):
        return None
    statistic = rows @ (means - rows @ means / rows.sum()) ** 2 / df / (within / spare)
    return Tested("anova", float(statistic), df, float(fdtrc(df, spare, statistic)))


def rank_test(histogram: Histogram) -> Tested | None:
    """Mann and Whitney's for two groups, or Kruskal and Wallis's. Unordered rows count as tied."""
    counts = histogram.counts[:, histogram.counts.any(axis=0)].astype(np.float64)
    rows, unordered, sizes = counts.sum(axis=1), histogram.is_unordered, counts.sum(axis=0)
    total = rows.sum()
    # Each group's sum of ranks, less its expectation; and how far unordered rows can move that.
    excess = (np.cumsum(rows) - rows / 2 - total / 2) @ counts
    slack = (counts * (rows[:, None] - counts))[unordered].sum(axis=0) / 2
    ties = rows**3 - rows
    untied = 1 - np.array([ties[~unordered].sum(), ties.sum()]) / (total**3 - total)
    if not untied[0] > 0:
        return None
    cases = [(abs(excess), untied[0]), (np.maximum(abs(excess) - slack, 0), untied[0])]
    cases.append((abs(excess) + slack, max(untied[1], np.finfo(float).eps)))
    if len(sizes) > 2:
        each = [12 * (far**2 / sizes).sum() / (total * (total + 1)) / share for far, share in cases]
        tested = Tested("kruskal-wallis", float(each[0]), len(sizes) - 1, 0.0)
        p_values = chdtrc(len(sizes) - 1, each).tolist()
    else:
        pairs, variance = sizes.prod(), sizes.prod() * (total + 1) / 12
        tested = Tested("mann-whitney", float(excess[0] + pairs / 2), None, 0.0)
        p_values = [2 * ndtr(-max(far[0] - 0.5, 0) / math.sqrt(variance * s)) for far, s in cases]
        if sizes.max() < _EXACT_BELOW and untied[0] == 1:
            tails = _exact_tails(*map(int, sizes))
            exact = [tails[max(math.floor(pairs / 2 - far[0]), 0)] for far, _ in cases]
            p_values = exact + (p_values if unordered.any() else [])
    bound = max(abs(p_value - p_values[0]) for p_value in p_values)
    return tested._replace(p_value=float(p_values[0]), p_bound=float(bound))


def _exact_tails(first: int, second: int) -> list[float]:
    """Twice the chance that U is at most each number. Gauss's binomial counts the ways."""
    ways = [1] + [0] * (first * second)
    for step in range(1, first + 1):
        for at in reversed(range(second + step, len(ways))):
            ways[at] -= ways[at - second - step]
        for at in range(step, len(ways)):
            ways[at] += ways[at - step]
    below = np.cumsum(np.array(ways, object))
    return [min(2 * count / below[-1], 1.0) for count in below]


def difference_of_means(moments: Moments) -> float | None:
    """Standardised, and averaged over the pairs of groups, as in R's tableone."""
    sizes = []
    for pair in map(list, combinations(range(len(moments.rows)), 2)):
        gap, variance = float(np.ptp(moments.shifts[pair])), moments.variances[pair].mean()
        if gap and not variance:
            return None
        sizes.append(gap / math.sqrt(variance) if gap else 0.0)
    return float(np.mean(sizes))


def difference_of_shares(table: Array) -> float | None:
    """The same for categories, by Yang and Dalton's distance."""
    sizes = []
    for first, second in combinations((table / table.sum(axis=0)).T, 2):
        # The covariance is a diagonal less two products, so Woodbury's identity inverts it.
        gap, both = first - second, first + second
        overlap = float((gap[both > 0] ** 2 / both[both > 0]).sum())
        if not (first * second).any():
            return None
        sizes.append(math.sqrt(2 * overlap / (1 - overlap / 2)))
    return float(np.mean(sizes))
