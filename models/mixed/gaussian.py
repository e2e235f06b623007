"""The linear mixed model, whose coefficients and residual variance follow from θ.

With V the rows' covariance over the residual variance, and r their residuals, a site gives
½ log det V and the Gram matrix [X r]ᵀV⁻¹[X r], each with two derivatives by θ.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from anylag.common.arrays import Vector
from anylag.common.terms import Terms
from anylag.models.mixed.nesting import STEP, Elimination
from anylag.models.mixed.slab import Slab
from anylag.optim.blocks import pack_upper, triangle_size, unpack_upper
from anylag.optim.metric import mirrored


def gaussian_terms(slab: Slab, theta: Vector) -> tuple[float, Terms]:
    nesting, weights = slab.nesting, slab.fit.each_weight
    columns = np.column_stack([slab.fixed, slab.fit.targets - slab.margins])
    weighed = slab.random * weights[:, None]

    def by_path(values: Vector) -> Vector:
        return np.stack([nesting.inner.sums(z[:, None] * values) for z in weighed.T], axis=1)

    factor, loadings, squares = slab.factor(theta), slab.loadings(theta), by_path(slab.random)
    elimination = Elimination(nesting, loadings, weights)
    modes = elimination.solve(factor.T @ by_path(columns))
    # From the residuals, since the shorter difference of two Gram matrices cancels.
    for loading, effects in zip(loadings.T, modes.swapaxes(0, 1), strict=True):
        columns -= loading[:, None] * nesting.inner.spread(effects)
    counted = (modes * np.sqrt(nesting.shares)[:, :, None]).reshape(-1, columns.shape[1])
    gram, pulls = (columns.T * weights) @ columns + counted.T @ counted, by_path(columns)

    def slopes(factor: Any, elimination: Elimination, modes: Any, pulls: Any) -> tuple[Any, Any]:
        halves = [pulls[:, row].T @ modes[:, at] for row, at in zip(*slab.places, strict=True)]
        by_factor = (squares @ factor @ elimination.covariances()).sum(axis=0)
        return by_factor[slab.places], np.array([-half - half.T for half in halves])

    gradient, gram_slopes = slopes(factor, elimination, modes, pulls)
    grams, curvature = [gram, *gram_slopes], []
    for at, direction in enumerate(STEP * np.eye(len(theta))):
        change, stepped = slab.factor(direction), theta + 1j * direction
        pushed = squares @ change @ modes
        follow = elimination.solve(change.T @ pulls - factor.T @ pushed)
        by_determinant, by_gram = slopes(
            slab.factor(stepped),
            Elimination(nesting, slab.loadings(stepped), weights),
            modes + 1j * follow,
            pulls - 1j * (pushed + squares @ factor @ follow),
        )
        curvature.append(by_determinant.imag / STEP)
        grams += list(by_gram[: at + 1].imag / STEP)
    return elimination.log_determinant() / 2, {
        "marginal_gradient": gradient,
        "marginal_curvature": pack_upper(np.array(curvature)),
        "gram_matrices": np.concatenate([pack_upper(matrix) for matrix in grams]),
    }


@dataclass(frozen=True)
class Profile:
    """What the best coefficients and residual variance add to ½ log det V."""

    value: float
    gradient: Vector
    hessian: Vector
    move: Vector
    """From the query's coefficients to those, in its basis."""
    variance: float
    covariance: Vector


def profile(packed: Vector, count: int, rows: int, *, reml: bool) -> Profile | None:
    """From all sites' Gram matrices, for `count` parameters. None if rounding has spoilt them."""
    triangles = packed.reshape(1 + count + triangle_size(count), -1)
    matrices = np.array([mirrored(unpack_upper(triangle)) for triangle in triangles])
    gram, slopes, bends = matrices[0], matrices[1 : 1 + count], matrices[1 + count :]
    try:
        root = cho_factor(gram[:-1, :-1])
    except np.linalg.LinAlgError:
        return None
    inverse = cho_solve(root, np.eye(len(gram) - 1))
    residual = np.append(-cho_solve(root, gram[:-1, -1]), 1.0)
    if not (squares := float(residual @ gram @ residual)) > 0:
        return None
    spare, pulls = rows - len(inverse) * reml, (slopes @ residual)[:, :-1]
    rises = slopes @ residual @ residual / squares
    bent = mirrored(unpack_upper(bends @ residual @ residual)) - 2 * pulls @ inverse @ pulls.T
    value = spare / 2 * (1 + math.log(2 * math.pi * squares / spare))
    gradient, hessian = spare / 2 * rises, spare / 2 * (bent / squares - np.outer(rises, rises))
    if reml:
        relative = inverse @ slopes[:, :-1, :-1]
        value += float(np.log(root[0].diagonal()).sum())
        gradient += np.einsum("kii->k", relative) / 2
        hessian += mirrored(unpack_upper(np.einsum("ij,kij->k", inverse, bends[:, :-1, :-1]))) / 2
        hessian -= np.einsum("kij,lji->kl", relative, relative) / 2
    variance = squares / spare
    return Profile(value, gradient, hessian, -residual[:-1], variance, variance * inverse)
