"""The bounds of Wu, Liu, Magnússon and Johansson (2023), as functions.

`weights` is the averaging matrix W. `smoothness` and `convexity` hold each agent's L_i and μ_i.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from anylag.common.arrays import Vector
from anylag.common.errors import InputError

PaperMethod = Literal["dgd", "atc"]


class GapBounds(NamedTuple):
    disagreement: float
    """A bound on ‖x_i − x̄‖ at the fixed point, for every agent."""
    gap: float
    """A bound on f(x̄) − f* at the fixed point."""


def _vector(values: ArrayLike) -> Vector:
    return np.asarray(values, dtype=np.float64)


def _effective_smoothness(method: PaperMethod, weights: ArrayLike, smoothness: ArrayLike) -> Vector:
    if method not in ("dgd", "atc"):
        raise InputError(f"The theorems cover 'dgd' and 'atc', not {method!r}.")
    return _vector(smoothness) / (_vector(weights).diagonal() if method == "dgd" else 1.0)


def step_limit(method: PaperMethod, weights: ArrayLike, smoothness: ArrayLike) -> float:
    """Theorem 1: every step above 0 and below this converges, whatever the delays."""
    return 2 / float(_effective_smoothness(method, weights, smoothness).max())


def rate(
    method: PaperMethod,
    weights: ArrayLike,
    smoothness: ArrayLike,
    convexity: ArrayLike,
    step: ArrayLike,
) -> float:
    """Theorem 2's ρ. It is 1, which promises nothing, unless every cost is strongly convex.

    `step` may differ by agent; with `atc`, that gives the rate of `relay`.
    """
    step = _vector(step)
    slack = 2 - step * _effective_smoothness(method, weights, smoothness)
    if (step <= 0).any() or (slack <= 0).any():
        raise InputError("Theorem 2 needs a step above 0 and below step_limit().")
    return math.sqrt(max(0.0, 1 - float((step * _vector(convexity) * slack).min())))


def error_bound(rho: float, iteration: int, update_gap: int, delay: int) -> float:
    """Theorem 2: the factor by which max ‖x_i − x_i*‖ has shrunk, with B and D as given."""
    return rho ** (iteration // (update_gap + delay + 1))


def gap_bounds(
    method: PaperMethod, weights: ArrayLike, smoothness: ArrayLike, step: float, excess: float
) -> GapBounds:
    """Lemmas 1 and 2. `excess` is f* − Σ inf f_i, or any upper bound on it."""
    smoothness = _vector(smoothness)
    spectrum = np.linalg.eigvalsh(_vector(weights))
    largest = float(smoothness.max())
    if method == "atc":
        if spectrum[0] < -1e-12:
            raise InputError("Lemma 2 needs weights with no negative eigenvalue: use (I + W)/2.")
    elif step > min((1 + spectrum[0]) / largest, 1 / smoothness.mean()) * (1 + 1e-12):
        raise InputError("Lemma 1 needs a step of at most (1 + λ_n)/max L and 1/mean L.")
    reach = step / (1 - float(np.abs(spectrum[:-1]).max(initial=0.0)))
    constant = 2 * largest * excess
    return GapBounds(reach * math.sqrt(constant), (reach + largest * reach**2 / 2) * constant)


def _pg_extra_coupling(weights: ArrayLike) -> float:
    """The norm of V, where VᵀV = (I − W)/2. [[I, Vᵀ], [V, I]] has the eigenvalues 1 ± this."""
    return math.sqrt(max(0.0, 1 - np.linalg.eigvalsh(_vector(weights))[0]) / 2)


def pg_extra_step_limit(weights: ArrayLike, smoothness: ArrayLike) -> float:
    """PG-EXTRA's range: α < 2ρ/L."""
    return 2 * (1 - _pg_extra_coupling(weights)) / float(_vector(smoothness).max())


def pg_extra_relaxation_limits(weights: ArrayLike, shares: ArrayLike, max_delay: float) -> Vector:
    """Asynchronous PG-EXTRA's range for each η_i = η/(n·q_i).

    `shares` holds the q_i, and `max_delay` is τ, counted in updates of the whole network.
    """
    coupling, shares = _pg_extra_coupling(weights), _vector(shares)
    kappa, least = (1 + coupling) / (1 - coupling), float(shares.min())
    return least / (2 * max_delay * math.sqrt(kappa * least) + kappa) / shares
