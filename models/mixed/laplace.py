"""The marginal likelihood of a model that is not linear, by Laplace's approximation or quadrature.

With h(u) the groups' loss plus ½‖u‖², and H its Hessian at its mode, Laplace's value is
h + ½ log det H. Adaptive quadrature averages over points around the mode, which H spaces.
"""

from functools import cache
from typing import Any

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.terms import Terms
from anylag.models.mixed.nesting import STEP, Elimination
from anylag.models.mixed.slab import Slab
from anylag.optim.blocks import pack_upper

_MOST_STEPS = 500
_SETTLED = 1e-7  # the step that follows leaves its square
_FARTHEST = 1e100  # a loss at which a point has no weight left, and which overflows no product


def laplace_terms(slab: Slab, theta: Vector, points: int) -> tuple[float, Terms] | None:
    """Minus the log-likelihood but for its constant, and its derivatives. None on overflow."""
    if (modes := _modes(slab, slab.loadings(theta))) is None:
        return None
    around, (rows, fixed) = _Expansion(slab, theta, modes, points), slab.fixed.shape
    by_margins, by_theta = around.gradient(np.zeros(rows), theta)
    gradient = np.append(by_margins @ slab.fixed, by_theta)
    bent, curvature = np.empty((len(gradient), rows)), np.empty((len(gradient),) * 2)
    for at, direction in enumerate(1j * STEP * np.eye(len(gradient))):
        shift = 1j * STEP * slab.fixed[:, at] if at < fixed else np.zeros(rows)
        by_margins, by_theta = around.gradient(shift, theta + direction[fixed:])
        bent[at], curvature[at, fixed:] = by_margins.imag / STEP, by_theta.imag / STEP
    curvature[:, :fixed] = bent @ slab.fixed
    return around.value, {
        "marginal_gradient": gradient,
        "marginal_curvature": pack_upper(curvature),
    }


def _modes(slab: Slab, loadings: Vector) -> Vector | None:
    """As paths. Each search starts at 0, so that an answer depends on its question alone.

    These losses' third derivative is at most their second. So a Newton step that would move a
    margin by m surely lowers h once it is cut to log(1 + m).
    """
    nesting, fit = slab.nesting, slab.fit
    modes, margins = np.zeros(nesting.shares.shape), slab.margins[:, None].copy()
    for _ in range(_MOST_STEPS):
        slopes, curvatures = fit.slopes(margins), fit.own_curvatures(margins)[:, 0]
        if not np.isfinite(curvatures).all():
            return None
        gradient = nesting.inner.sums(slopes * loadings) + modes * nesting.shares
        step = -Elimination(nesting, loadings, curvatures).solve(gradient[:, :, None])[:, :, 0]
        moves = nesting.margins(loadings, step)
        farthest = np.maximum.reduceat(np.abs(moves), nesting.outer.starts)
        if not np.isfinite(farthest).all():
            return None
        if farthest.max() <= _SETTLED:
            return np.asarray(modes + step)
        lengths = np.divide(
            np.log1p(farthest), farthest, np.ones(len(farthest)), where=farthest > 0
        )
        modes += lengths[nesting.outer_of_paths, None] * step
        margins[:, 0] += nesting.outer.spread(lengths) * moves
    return None


class _Expansion:
    """The loss to first order around the modes, which is all that a complex step can see of it."""

    def __init__(self, slab: Slab, theta: Vector, modes: Vector, points: int) -> None:
        self._slab, self._modes, nesting, fit = slab, modes, slab.nesting, slab.fit
        loadings = slab.loadings(theta)
        margins = (slab.margins + nesting.margins(loadings, modes))[:, None]
        curvatures = fit.loss.curvatures(margins, fit.targets)
        higher = fit.loss.higher_derivatives(margins, curvatures)
        self._derivatives = [fit.slopes(margins)[:, 0], *map(fit.weigh, (curvatures, *higher))]
        self._elimination = Elimination(nesting, loadings, self._derivatives[1])
        self.value = self._elimination.log_determinant() / 2
        self._quadrature = None
        if points == 1:
            self.value += fit.total(margins) + float((modes**2 * nesting.shares).sum()) / 2
        else:
            variances = self._elimination.covariances()[:, 0]
            self._quadrature = _Quadrature(slab, loadings, modes, variances, points)
            self.value += self._quadrature.value

    def gradient(self, shift: Any, theta: Any) -> tuple[Any, Any]:
        """By each row's margin and by θ, after that shift, which the modes follow."""
        slab, nesting = self._slab, self._slab.nesting
        loadings, modes = slab.loadings(theta), self._modes
        moves = shift
        if theta.dtype == complex:
            moves = shift + 1j * nesting.margins(loadings.imag, modes)
            slopes = self._derivatives[0] + self._derivatives[1] * moves
            unbalanced = nesting.inner.sums((slopes[:, None] * loadings).imag)
            follow = -self._elimination.solve(unbalanced[:, :, None])[:, :, 0]
            modes, moves = modes + 1j * follow, moves + 1j * nesting.margins(loadings.real, follow)
        slopes, curvatures, thirds = (
            self._derivatives[order] + self._derivatives[order + 1] * moves for order in range(3)
        )
        elimination = Elimination(nesting, loadings, curvatures)
        covariances = elimination.covariances()
        levers, effects = nesting.margins(loadings, covariances), nesting.inner.spread(modes)
        direct, by_loadings, by_modes = slopes, slopes[:, None] * effects, 0.0
        if self._quadrature:
            direct, by_loadings, by_modes, spacing = self._quadrature.gradient(
                shift, loadings, modes, covariances[:, 0]
            )
            levers = levers * nesting.inner.spread(spacing)
        # What the determinant gains through each margin, and through the modes' move.
        bends = thirds * np.einsum("nq,nq->n", levers, loadings) / 2
        pushed = nesting.inner.sums(bends[:, None] * loadings) + by_modes
        adjoint = nesting.inner.spread(elimination.solve(pushed[:, :, None])[:, :, 0])
        indirect = bends - curvatures * np.einsum("nq,nq->n", loadings, adjoint)
        by_loadings = by_loadings + indirect[:, None] * effects + curvatures[:, None] * levers
        return direct + indirect, slab.by_theta(by_loadings - slopes[:, None] * adjoint)


class _Quadrature:
    """For a single effect. Arrays have a column for each point."""

    def __init__(
        self, slab: Slab, loadings: Vector, modes: Vector, variances: Vector, points: int
    ) -> None:
        self._groups, fit = slab.nesting.inner, slab.fit
        self._nodes, log_weights = _hermite(points)
        effects = modes + np.sqrt(variances) * self._nodes
        margins = slab.margins[:, None] + loadings * self._groups.spread(effects)
        columns = [column[:, None] for column in margins.T]
        losses, self._slopes, self._curvatures = (
            np.clip(np.column_stack(list(map(function, columns))), -_FARTHEST, _FARTHEST)
            for function in (
                lambda column: fit.weigh(fit.loss.values(column, fit.targets)),
                fit.slopes,
                fit.own_curvatures,
            )
        )
        exponents = log_weights - self._groups.sums(losses) - effects**2 / 2
        highest = exponents.max(axis=1, keepdims=True)
        masses = np.exp(exponents - highest)
        totals = masses.sum(axis=1, keepdims=True)
        self._chances, self.value = masses / totals, -float((highest + np.log(totals)).sum())

    def gradient(self, shift: Any, loadings: Any, modes: Any, variances: Any) -> tuple[Any, ...]:
        """By the margins, the loadings and the modes; and the factor of ½ d log H."""
        groups, reaches = self._groups, np.sqrt(variances) * self._nodes
        effects = modes + reaches
        of_rows = groups.spread(effects)
        moves = (shift[:, None] + loadings * of_rows).imag
        rises = groups.sums(self._slopes * moves) + effects.real * effects.imag
        rises -= (self._chances * rises).sum(axis=1, keepdims=True)
        chances, slopes = self._chances, self._slopes
        if effects.dtype == complex:
            chances, slopes = chances * (1 - 1j * rises), slopes + 1j * self._curvatures * moves
        by_effects = chances * (groups.sums(slopes * loadings) + effects)
        by_margins = groups.spread(chances) * slopes
        return (
            by_margins.sum(axis=1),
            (by_margins * of_rows).sum(axis=1, keepdims=True),
            by_effects.sum(axis=1, keepdims=True),
            1 - (by_effects * reaches).sum(axis=1, keepdims=True),
        )


@cache
def _hermite(points: int) -> tuple[Vector, Vector]:
    """The nodes, and the logarithms of their weights over the normal density's own exponential."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return nodes, np.log(weights / weights.sum()) + nodes**2 / 2
