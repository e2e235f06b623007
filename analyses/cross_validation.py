"""Cross-validation along a path of penalties. All folds share the rounds."""

import dataclasses
from collections.abc import Callable, Generator, Sequence
from itertools import compress

import numpy as np

from anylag.common.arrays import EPSILON, Vector
from anylag.common.errors import TooLarge, shareable_error
from anylag.optim.blocks import CurvatureRequest
from anylag.optim.newton.solver import Newton
from anylag.optim.objective import Objective
from anylag.optim.sums import HUGE_LOSS, Query, Rounds, Sums
from anylag.runs.inference import CrossValidation
from anylag.runs.problem import PenaltyPath

PATH_LENGTH = 20
_L1_RANGE = 1e-4
_STRONGEST_L2, _WEAKEST_L2 = 30.0, 0.1  # in a column's curvature: of all rows, and of one
_STRICTER = 1e-3  # a held-out loss errs by about the root of the gap

Solvers = Callable[[float, Vector, float], Newton]
"""Makes one for a penalty, a start, and a share of the run's tolerance."""


def cross_validate(
    path: PenaltyPath, solvers: Solvers, start: Vector, at_once: int
) -> Rounds[tuple[CrossValidation, Vector]]:
    """Also gives a start for the fit with the best penalty."""
    values = sorted(path.values, reverse=True) or (
        yield from _own_path(path, solvers(1.0, start, 1.0))
    )
    folds = [_Fold(number, solvers) for number in range(path.folds)]
    waiting = [fold.walk(values, start) for fold in folds]
    asked: dict[Generator[Query, Sums, None], Query] = {}
    while waiting or asked:
        while waiting and len(asked) < at_once:
            walk = waiting.pop(0)
            asked[walk] = next(walk)
        answers = yield tuple(asked.values())
        for walk, sums in zip(list(asked), answers, strict=True):
            try:
                asked[walk] = walk.send(sums)
            except StopIteration:
                del asked[walk]
    losses = np.array([fold.losses for fold in folds])
    finite = np.isfinite(losses).all(axis=0)
    if not finite.any():
        words = (
            "The loss of held-out rows overflows at every penalty, so --cv cannot choose one. "
            "Look for an extreme cell, or try stronger penalties."
        )
        raise shareable_error(words)
    overflowed, values = tuple(compress(values, ~finite)), list(compress(values, finite))
    losses, models = losses[:, finite], list(compress(folds[0].models, finite))
    mean, errors = losses.mean(axis=0), losses.std(axis=0, ddof=1) / np.sqrt(path.folds)
    best, short = int(mean.argmin()), sum(fold.unconverged for fold in folds)
    curve = tuple(values), tuple(mean.tolist()), tuple(errors.tolist())
    report = CrossValidation(path.penalty, path.folds, *curve, values[best], short, overflowed)
    return report, models[best].astype(np.float64)


class _Fold:
    def __init__(self, number: int, solvers: Solvers) -> None:
        self._number, self._solvers = number, solvers
        self.losses: list[float] = []
        self.models: list[np.ndarray] = []
        self.unconverged = 0
        self._best: tuple[Query, Sums] | None = None
        self._curved: tuple[Query, Sums] | None = None
        """The last accepted point, and the last such that had the curvature of all columns."""

    def walk(self, values: Sequence[float], start: Vector) -> Generator[Query, Sums, None]:
        for value in values:
            solver = self._solvers(value, self._best[0].x if self._best else start, _STRICTER)
            if known := self._known_sums(solver.objective):
                solver.query = known[0]
                solver.tell(known[1])
            while not (solver.verdict or (solver.descent.started and solver.gap <= solver.tol)):
                query = solver.query
                sums = self._of_training((yield dataclasses.replace(query, fold=self._number)))
                if solver.tell(sums):
                    self._best = query, sums
                    if query.curvature and query.curvature.columns is None:
                        self._curved = self._best
            assert self._best is not None
            loss, share = self._best[1].parts["fold"]
            self.losses.append(float(loss / share) if loss < HUGE_LOSS else np.inf)
            self.unconverged += solver.verdict == "stuck"
            if self._number == 0:
                self.models.append(self._best[0].x.astype(np.float32))

    def _known_sums(self, objective: Objective) -> tuple[Query, Sums] | None:
        """Sums leave the penalty out, so those at the last answer spare the next fit a round."""
        if not (self._best and self._curved):
            return None
        (query, sums), (asked, curved) = self._best, self._curved
        assert asked.curvature is not None
        stale = asked is not query and not objective.traits.quadratic
        request = dataclasses.replace(asked.curvature, stale=stale)
        return Query(query.x, request, query.coupling), dataclasses.replace(
            sums, curvature=curved.curvature
        )

    def _of_training(self, sums: Sums) -> Sums:
        """Agents divide by the weight of all rows."""
        if sums.undefined:
            return sums
        return sums.scaled(1 / max(1 - float(sums.parts["fold"][1]), EPSILON))


def _own_path(path: PenaltyPath, solver: Newton) -> Rounds[list[float]]:
    """l1 starts where every coefficient is zero, and l2 where they nearly are."""
    objective = solver.objective
    (sums,) = yield (Query(solver.query.x, CurvatureRequest(columns=())),)
    if sums.curvature.diagonal is None:
        raise TooLarge
    measure = np.abs(sums.gradient) if path.penalty == "l1" else sums.curvature.diagonal
    sizes = objective.table(measure)[:, : objective.width]
    sizes = sizes[sizes > 0] if sizes.any() else np.ones(1)
    ends = sizes.max(), sizes.max() * _L1_RANGE
    if path.penalty == "l2":
        ends = _STRONGEST_L2 * sizes.max(), _WEAKEST_L2 * np.median(sizes) / objective.rows
    return [float(f"{value:.3g}") for value in np.geomspace(*ends, PATH_LENGTH)]
