"""The log-rank test, as R's survdiff gives it, from a histogram of all times."""

import math

import numpy as np
from scipy.special import chdtrc

from anylag.common.arrays import Vector
from anylag.runs.findings import LogRank
from anylag.shards.narrowing import Array

_NEGLIGIBLE = 1e-12


def log_rank(counts: Array, is_unordered: Array) -> LogRank | None:
    """`counts` go by cell, stratum, group and event. Unordered rows count as tied."""
    groups = counts.shape[2]
    excess, slack = np.zeros((2, groups))
    variance, doubt = np.zeros((2, groups, groups))
    for stratum in np.moveaxis(counts, 1, 0).astype(np.float64):
        rows, has_events = stratum.sum(axis=2), stratum[:, :, 1].any(axis=1)
        at_risk = np.cumsum(rows[::-1], axis=0)[::-1][has_events]
        rows, events = rows[has_events], stratum[has_events, :, 1]
        exposed, deaths = at_risk.sum(axis=1), events.sum(axis=1)
        shares = at_risk / exposed[:, None]
        weights = deaths * (exposed - deaths) / np.maximum(exposed - 1, 1)
        excess += events.sum(axis=0) - deaths @ shares
        variance += _covariance(weights, shares)
        if (unordered := is_unordered[has_events] & (rows.sum(axis=1) > 1)).any():
            moves = _how_far_order_matters(
                *(a[unordered] for a in (at_risk, rows, deaths, weights))
            )
            slack, doubt = slack + moves[0], doubt + moves[1]
    sizes, directions = np.linalg.eigh(variance)
    if not (kept := sizes > _NEGLIGIBLE * max(sizes[-1], 1.0)).any():
        return None
    whitening, df = directions[:, kept] / np.sqrt(sizes[kept]), int(kept.sum())
    length = float(np.linalg.norm(excess @ whitening))
    shift = float(np.linalg.norm(slack @ abs(whitening)))
    stretch = float(np.linalg.norm(abs(whitening).T @ doubt @ abs(whitening), 2))
    least = max(length - shift, 0.0) ** 2 / (1 + stretch)
    most = (length + shift) ** 2 / (1 - stretch) if stretch < 1 else math.inf
    p_value, *others = chdtrc(df, [length**2, least, most]).tolist()
    bound = max(length**2 - least, most - length**2) if most < math.inf else None
    return LogRank(length**2, df, p_value, bound, max(abs(other - p_value) for other in others))


def _covariance(weights: Vector, shares: Vector) -> Vector:
    return np.asarray(np.diag(weights @ shares) - (weights * shares.T) @ shares)


def _how_far_order_matters(
    at_risk: Vector, rows: Vector, deaths: Vector, weights: Vector
) -> tuple[Vector, Vector]:
    """Bounds on the change of each expected count, and of each entry of the variance."""
    exposed, leaving = at_risk.sum(axis=1, keepdims=True), rows.sum(axis=1, keepdims=True)
    shares = at_risk / exposed
    # A group's share is least once only its own rows have left, and greatest after all others'.
    least = np.where(exposed > rows, (at_risk - rows) / np.maximum(exposed - rows, 1), 1.0)
    most = at_risk / np.maximum(exposed - leaving + rows, 1)
    staying = (exposed - leaving)[:, 0]
    if_tied = deaths * np.where(deaths > 1, staying / np.maximum(staying + deaths - 1, 1), 1.0)
    low, high = (if_tied * least.T) @ least, (deaths * most.T) @ most
    np.fill_diagonal(low, if_tied @ (least * (1 - most)))
    np.fill_diagonal(high, deaths @ (most * (1 - least)))
    taken = abs(_covariance(weights, shares))
    return deaths @ np.maximum(shares - least, most - shares), np.maximum(high - taken, taken - low)
