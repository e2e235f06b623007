"""Standard errors, from one more round at the answer."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from anylag.analyses.aliasing import aliased_columns, square_root
from anylag.common.arrays import Vector
from anylag.common.errors import RunError
from anylag.models.family import Family
from anylag.optim.blocks import CurvatureRequest, CurvatureSums, unpack_upper
from anylag.optim.metric import mirrored
from anylag.optim.newton.solver import Newton
from anylag.optim.objective import Objective
from anylag.optim.sums import Query, Rounds, Sums
from anylag.runs.inference import MOST_COVARIED, Estimates, reference_levels
from anylag.runs.options import ErrorKind
from anylag.runs.problem import Regression

_DRIFTING = 1e-2  # of the next step's length, in standard errors
_INFLATED = 100.0  # times the standard error at the start
_SCORES: dict[str, Any] = {"robust": "scores", "cluster": "cluster-scores"}


class StandardErrors:
    """`survey` the sums at the start, keep the `held` columns at zero, and then `estimate`."""

    _start: CurvatureSums

    def __init__(self, objective: Objective, fitted: Regression, kind: ErrorKind) -> None:
        self._objective, self._fitted, self._family, self._kind = (
            objective,
            fitted,
            fitted.family,
            kind,
        )
        self.held = self._references = reference_levels(fitted)
        self._curvature = CurvatureRequest()

    def survey(self, query: Query, sums: Sums) -> Rounds[None]:
        """`sums` must hold the whole Hessian."""
        assert query.curvature is not None
        known = ~self.held, self._objective.intercept, self._family.alias_tolerance
        if (aliased := aliased_columns(sums.curvature, *known)) is None:
            factor = dataclasses.replace(query.curvature, form="factor")
            (sums,) = yield (Query(query.x, factor),)
            aliased = aliased_columns(sums.curvature, *known)
            assert aliased is not None
            self._curvature = CurvatureRequest("factor")
        self.held, self._start = self.held | aliased, sums.curvature

    def estimate(self, solver: Newton, family: Family) -> Rounds[Estimates]:
        """The round also takes the step that is left, which about doubles the correct digits."""
        kind, descent, self._family = self._kind, solver.descent, family
        alone = kind == "model" or family.completion(self._fitted)  # then scores need all sums
        is_separated = solver.finding is not None and solver.finding.kind == "separated"
        x = descent.best.x if is_separated else descent.trial()
        while True:
            bread = dataclasses.replace(
                self._curvature, of="information" if kind == "model" else "hessian"
            )
            meat = dataclasses.replace(bread, of=_SCORES.get(kind, "site-score"))
            together = [] if alone else [Query(x, meat, is_trial=True)]
            sums, *scatter = yield (
                Query(x, bread, is_trial=True, statistics=family.statistic_count),
                *together,
            )
            if x is not descent.best.x and not solver.settle_at(x, sums):
                x = descent.best.x
            elif sums.undefined:
                raise RunError("the information at the answer overflows")
            elif (
                not self._free.any()
                or (root := square_root(sums.curvature, self._free)) is not None
            ):
                break
            else:
                self._curvature = CurvatureRequest("factor")
        if kind != "model" and not scatter:
            scatter = list((yield (Query(x, meat, known=sums.parts),)))
        root = root if self._free.any() else np.zeros((0, 0))
        assert root is not None
        return self._estimates(
            solver, sums, root, scatter[0].curvature if scatter else None, is_separated
        )

    @property
    def _free(self) -> np.ndarray:
        free = np.tile(~self.held, self._objective.outputs)
        if self._objective.compares_outputs:
            free[: len(self.held)] = False
        return free

    def _estimates(
        self,
        solver: Newton,
        sums: Sums,
        root: Vector,
        scatter: CurvatureSums | None,
        is_separated: bool,
    ) -> Estimates:
        objective, weight, free = self._objective, self._fitted.totals.weight, self._free
        (pearson, constant), rank = sums.parts["statistics"][:2].tolist(), int(free.sum())
        spare = objective.rows - rank
        dispersion = pearson / spare if self._family.has_dispersion and spare > 0 else None
        inverse = _inverse(root)
        spread = self.in_own_units(self._widened(inverse))
        with np.errstate(all="ignore"):
            if scatter is None:
                covariance = spread @ spread.T * (1.0 if dispersion is None else dispersion)
            else:
                covariance = _sandwiched(spread @ inverse.T, scatter, free) * self._correction(rank)
        variances = np.maximum(covariance.diagonal(), 0.0)
        kept = covariance.ravel() / weight if len(covariance) <= MOST_COVARIED else None
        table = objective.table(solver.descent.best.x)
        x = (table - table[0] * objective.compares_outputs).ravel()
        separated = np.zeros(len(spread), bool)
        if is_separated and solver.finding:
            separated = self._separated(solver.finding.columns, sums, inverse, spread)
        unknown = np.flatnonzero(separated | ~np.isfinite(variances)).tolist()
        deviance = 2 * weight * sums.value
        likelihood = self._family.log_likelihood(deviance, constant, objective.rows, weight)
        return Estimates(
            self.in_own_units((x * free)[:, None])[:, 0],
            np.nan_to_num(np.sqrt(variances / weight), posinf=0.0),
            self.aliased,
            tuple(sorted(set(unknown) - set(self.aliased))),
            rank,
            deviance,
            likelihood if self._family.has_likelihood else None,
            dispersion,
            None if kept is None else np.nan_to_num(kept, posinf=0.0, neginf=0.0),
        )

    def basis(self) -> Vector:
        """Directions in which the free columns were orthonormal at the start."""
        root = square_root(self._start, self._free) if self._free.any() else np.zeros((0, 0))
        assert root is not None
        return self._widened(_inverse(root))

    @property
    def aliased(self) -> tuple[int, ...]:
        """Their places among the reported coefficients."""
        reported = self._objective.outputs - self._objective.compares_outputs
        return tuple(np.flatnonzero(np.tile(self.held & ~self._references, reported)).tolist())

    def in_own_units(self, directions: Vector) -> Vector:
        """From a row for each coefficient to a row for each reported one."""
        objective = self._objective
        weights, biases = self._fitted.scaling().unscale(directions.T.ravel())
        table = np.column_stack([weights, biases][: 1 + objective.intercept])
        return table.reshape(directions.shape[1], objective.dimension).T[
            objective.size * objective.compares_outputs :
        ]

    def _widened(self, directions: Vector) -> Vector:
        """With rows of zeros for the coefficients that are not free."""
        whole = np.zeros((self._objective.dimension, directions.shape[1]))
        whole[self._free] = directions
        return whole

    def _correction(self, rank: int) -> float:
        """For few clusters, as in statsmodels and R's vcovCL with HC1. R's coxph has none."""
        rows, clusters = self._objective.rows, self._fitted.clusters(self._kind)
        if not clusters or self._family.has_baseline:
            return 1.0
        return clusters / (clusters - 1) * (rows - 1) / max(rows - rank, 1)

    def _separated(
        self, named: Sequence[int], sums: Sums, inverse: Vector, spread: Vector
    ) -> np.ndarray:
        """The coefficients that still drift, or that only rows with no weight left determine."""
        whitened = inverse.T @ sums.gradient[self._free]
        errors = np.linalg.norm(spread, axis=1)
        separated = np.abs(spread @ whitened) > _DRIFTING * errors * np.linalg.norm(whitened)
        if (first := square_root(self._start, self._free)) is not None:
            separated |= errors > _INFLATED * np.linalg.norm(
                self.in_own_units(self._widened(_inverse(first))), axis=1
            )
        if self._objective.outputs == 1:
            separated[list(named)] = True
        if self._family.classifies and sums.value * self._objective.rows < math.log(2) / 1e3:
            separated[:] = True  # every row is, so any nearby direction separates too
        return np.asarray(separated)


@np.errstate(all="ignore")
def _inverse(root: Vector) -> Vector:
    """A direction that has no curvature left gets an endless variance."""
    root = root + np.diag(np.where(root.diagonal() == 0, 1e-150, 0.0))
    return np.asarray(solve_triangular(root, np.eye(len(root)), check_finite=False))


def _sandwiched(bread: Vector, scatter: CurvatureSums, free: np.ndarray) -> Vector:
    """bread·scatter·breadᵀ."""
    if scatter.factor is not None:
        half = bread @ unpack_upper(scatter.factor)[:, free].T
        return np.asarray(half @ half.T)
    assert scatter.triangles is not None
    meat = mirrored(unpack_upper(scatter.triangles))[np.ix_(free, free)]
    return np.asarray(bread @ meat @ bread.T)
