"""The rounds of a mixed model, which start where the plain fit has ended."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from anylag.analyses.errors import StandardErrors
from anylag.common.arrays import EPSILON, Vector
from anylag.common.errors import TooLarge, shareable_error
from anylag.common.terms import Terms
from anylag.models.mixed.effects import BASIS, RANDOM_BASIS, Block
from anylag.models.mixed.gaussian import profile
from anylag.optim.blocks import unpack_upper
from anylag.optim.metric import mirrored
from anylag.optim.newton.saddle_free import Quadratic, descend
from anylag.optim.sums import Query, Rounds
from anylag.runs.inference import INTERCEPT, Estimates, RandomEffect
from anylag.runs.problem import Regression

_START, _RIVAL_START = 0.5, 2.0
_SINGULAR = 1e-4  # as in lme4's isSingular
_DEPENDENT = 1e-12
_EXACT_FIT = 1e-29


@dataclass(frozen=True)
class Marginal(Quadratic):
    """Minus the log-likelihood, by the coefficients in their basis and then by θ."""

    x: Vector
    moments: Vector
    variance: float | None = None
    covariance: Vector | None = None
    """A linear model's residual variance, and the covariance of its coefficients."""

    @property
    def theta(self) -> Vector:
        return self.at[self.free :]


class MixedFit:
    def __init__(self, fitted: Regression, errors: StandardErrors) -> None:
        assert fitted.mixed is not None
        self._fitted, self._effects, self._errors = fitted, fitted.mixed, errors
        self._basis, self._random_basis = errors.basis(), np.eye(fitted.mixed.size)
        free, gains = self._basis.any(axis=1), np.append(fitted.scaling().gain, 1.0)
        self._log_volume = float(
            np.linalg.slogdet(self._basis[free])[1] + np.log(gains[np.flatnonzero(free)]).sum()
        )
        self.best: Marginal | None = None
        self.is_settled = False

    def run(self, x: Vector) -> Rounds[None]:
        """θ = 0 is always stationary, and may be a minimum beside another. So both are compared."""
        effects = self._effects
        plain = yield from self._evaluate(x, np.zeros(effects.parameter_count))
        if plain is None:
            if effects.is_linear:
                raise shareable_error(
                    "The fixed terms fit each row exactly, so no variance is left."
                )
            raise TooLarge
        self._random_basis = block_diag(*self._whitening(plain.moments))
        for size in (_START, _RIVAL_START):
            yield from self._descend_from(x, size)
            if not any(map(self._is_singular, effects.spans)):
                break
        assert self.best is not None
        if plain.value < self.best.value - self.gap - 1e-9:
            yield from self._descend_from(x, 0.0)

    @property
    def gap(self) -> float:
        """A cautious estimate, to the nearest minimum."""
        assert self.best is not None
        return 10 * self.best.step()[1] + self.best.rounding

    @property
    def is_unidentified(self) -> bool:
        """A singular factor can be turned without any change, so it shows nothing of this."""
        assert self.best is not None
        return self.best.is_flat and not any(map(self._is_singular, self._effects.spans))

    def estimates(self) -> Estimates:
        best, latent = self.best, self._fitted.family.latent_variance
        assert best is not None
        covariance = best.free_covariance() if best.covariance is None else best.covariance
        spread = self._errors.in_own_units(self._basis)
        # In their basis the random columns' mean square is 1, so this is the mean over the rows.
        between, within = float(best.theta @ best.theta), 1.0 if self._effects.is_linear else latent
        return Estimates(
            self._errors.in_own_units(best.x[:, None])[:, 0],
            np.sqrt((covariance := spread @ covariance @ spread.T).diagonal()),
            self._errors.aliased,
            (),
            self._basis.shape[1],
            2 * best.value,
            -best.value,
            best.variance,
            covariance.ravel(),
            tuple(self._variances(best)),
            None if within is None else between / (between + within),
        )

    def _descend_from(self, x: Vector, size: float) -> Rounds[None]:
        def evaluate(point: Marginal, step: Vector) -> Rounds[Marginal | None]:
            moved = point.x + self._basis[:, : point.free] @ step[: point.free]
            trial = yield from self._evaluate(moved, point.theta + step[point.free :])
            if trial and self.best and trial.value < self.best.value - trial.rounding:
                self._take(trial, is_settled=False)
            return trial

        start = yield from self._evaluate(x, size * np.equal(*self._effects.places))
        if start is None and self.best is None:
            raise TooLarge
        if start is not None:
            earlier = (self.best, self.is_settled) if self.best else None
            if self.best is None or start.value < self.best.value:
                self._take(start, is_settled=False)
            end, is_settled = yield from descend(start, evaluate)
            if earlier and earlier[1] and earlier[0].value <= end.value + end.rounding + 1e-9:
                end, is_settled = earlier
            self._take(end, is_settled=is_settled)

    def _take(self, point: Marginal, *, is_settled: bool) -> None:
        self.best, self.is_settled = point, is_settled

    def _evaluate(self, x: Vector, theta: Vector) -> Rounds[Marginal | None]:
        effects, fixed = self._effects, self._basis.shape[1]
        known = {BASIS: self._basis.ravel(), RANDOM_BASIS: self._random_basis.ravel()}
        asked = effects.answer_sizes(fixed)
        (sums,) = yield (
            Query(
                x, is_trial=True, parameters=tuple(theta.tolist()), known=known, part_sizes=asked
            ),
        )
        if sums.undefined:
            return None
        parts: Terms = sums.parts
        constant, moments = float(parts["likelihood_constant"][0]), parts["effect_moments"]
        value, rounding = sums.value - constant, sums.rounding + 4 * EPSILON * abs(constant)
        gradient = parts["marginal_gradient"]
        hessian = mirrored(unpack_upper(parts["marginal_curvature"]))
        if not effects.is_linear:
            at = np.append(np.zeros(fixed), theta)
            return Marginal(at, value, rounding, gradient, hessian, fixed, x, moments)
        rows = self._fitted.space.rows
        best = profile(parts["gram_matrices"], len(theta), rows, reml=effects.reml)
        # Residuals this small beside the coefficients are only rounding.
        if (
            best is None
            or best.variance * rows <= _EXACT_FIT * (x @ x) * self._fitted.totals.weight
        ):
            return None
        # REML's criterion depends on the columns' units, and R gives it in their own.
        value += best.value - effects.reml * self._log_volume
        return Marginal(
            theta,
            value,
            rounding + 64 * EPSILON * (abs(best.value) + rows),
            gradient + best.gradient,
            hessian + best.hessian,
            0,
            x + self._basis @ best.move,
            moments,
            best.variance,
            best.covariance,
        )

    def _whitening(self, moments: Vector) -> Iterator[Vector]:
        """For each term, the basis in which its columns are orthonormal. So no unit matters."""
        moments = moments.reshape(self._effects.size, -1) / self._fitted.space.rows
        for block, span in zip(self._effects.blocks, self._effects.spans, strict=True):
            sizes = np.sqrt(np.maximum(moments[span, span].diagonal(), 1e-300))
            scaled = moments[span, span] / sizes / sizes[:, None]
            if np.linalg.eigvalsh(scaled)[0] < _DEPENDENT:
                raise shareable_error(
                    f"A random slope for {block.group} is constant, or follows from the term's "
                    "other columns. Take it out of --formula."
                )
            yield np.linalg.inv(np.linalg.cholesky(scaled)).T / sizes[:, None]

    def _is_singular(self, span: slice) -> bool:
        assert self.best is not None
        factor = self._effects.factor(self.best.theta)[span, span]
        return bool(np.linalg.svd(factor, compute_uv=False)[-1] < _SINGULAR)

    def _variances(self, best: Marginal) -> Iterator[RandomEffect]:
        effects, names = self._effects, self._fitted.space.feature_names()
        for block, span in zip(effects.blocks, effects.spans, strict=True):
            axes, sizes, _ = np.linalg.svd(effects.factor(best.theta)[span, span])
            # What is left of a singular direction is only where the steps ended.
            factor = axes * np.where(sizes < _SINGULAR, 0.0, sizes) * math.sqrt(best.variance or 1)
            factor = self._to_own_units(block) @ self._random_basis[span, span] @ factor
            deviations = np.linalg.norm(factor, axis=1).tolist()
            terms = [INTERCEPT] * block.intercept + [names[at] for at in block.features]
            for at, (term, deviation) in enumerate(zip(terms, deviations, strict=True)):
                correlations = (
                    float(np.clip(factor[at] @ factor[other] / scale, -1, 1))
                    if (scale := deviation * deviations[other])
                    else None
                    for other in range(at)
                )
                groups, singular = (
                    self._fitted.totals.groups[block.grouping],
                    self._is_singular(span),
                )
                yield RandomEffect(
                    block.group, term, deviation, tuple(correlations), groups, singular
                )

    def _to_own_units(self, block: Block) -> Vector:
        scaling, features = self._fitted.scaling(), list(block.features)
        matrix = np.diag(np.append([1.0] * block.intercept, scaling.gain[features]))
        if block.intercept:
            matrix[0, 1:] = -(scaling.shift * scaling.gain)[features]
        return matrix
