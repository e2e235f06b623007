"""Guesses: the agents that are present minimise their costs plus a model of the late ones'.

A guess needs no guarantee. It only proposes a checkpoint, and serves as the provisional model.
"""

import copy
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

from anylag.common.arrays import Vector
from anylag.optim.newton.descent import Descent
from anylag.optim.newton.solver import Newton
from anylag.optim.sums import Query, Sums

_MOST_ROUNDS = 100
_FARTHEST = 1e6


class Guesser(ABC):
    """Give `tell` the sums for `query` over those present, until it has `settled`."""

    query: Query
    descent: Descent
    modelled: bool
    _size: float
    """Of the point that it starts from, and at least 1."""
    rounds = 0
    settled = False

    @abstractmethod
    def tell(self, sums: Sums, share: float) -> None:
        """`share` is the fraction of all rows, or of all agents, that the sums cover."""

    @property
    def ran_off(self) -> bool:
        """Without the late agents' own costs there may be no minimum, and so no guess."""
        descent = self.descent
        if descent.objective.traits.is_trusted:
            return False
        return bool(np.abs(descent.best.x).max() > _FARTHEST * self._size)

    @property
    def x(self) -> Vector:
        """A whole Newton step is taken on trust."""
        descent = self.descent
        return descent.trial() if self.settled and descent.length == 1 else descent.best.x


def make_guesser(newton: Newton) -> Guesser:
    return _WithLateModel(newton) if newton.descent.started else _PresentOnly(newton)


class _PresentOnly(Guesser):
    """Before the first checkpoint, nothing is known of the late agents."""

    modelled = False

    def __init__(self, newton: Newton) -> None:
        self._solver = Newton(newton.objective, newton.workload, newton.tol, newton.query.x)
        self.query, self.descent = self._solver.query, self._solver.descent
        self._size = float(np.abs(self.query.x).max(initial=1.0))

    def tell(self, sums: Sums, share: float) -> None:
        solver = self._solver
        solver.tell(sums.scaled(1 / share))
        self.query, self.rounds = solver.query, solver.rounds
        close = self.descent.promise <= solver.tol
        self.settled = bool(solver.verdict or close or self.ran_off) or self.rounds >= _MOST_ROUNDS


class _WithLateModel(Guesser):
    """The late agents' model is the total at the best checkpoint, less the others' sums there."""

    modelled = True
    _late: Callable[[Vector], Sums]

    def __init__(self, newton: Newton) -> None:
        outer, self._tol = newton.descent, newton.tol
        self._anchor, self._total = outer.best, newton.whole_curvature
        self.descent = copy.copy(outer)
        self.descent.model = outer.model.copy()
        if not outer.objective.traits.is_trusted:
            self.descent.shape = copy.copy(outer.shape)
        self._size = float(np.abs(outer.best.x).max(initial=1.0))
        self._request = outer.model.standin.request if self._total is not None else None
        self.query = Query(outer.best.x, self._request)
        # The late model errs by about the square of the gap, so it is no use to go far below that.
        self._enough = (
            0.01 * outer.decrement * min(0.1, outer.decrement / abs(outer.best.value or 1))
        )

    def tell(self, sums: Sums, share: float) -> None:
        descent = self.descent
        self.rounds += 1
        if self.rounds == 1:
            self._late = self._late_model(sums, 1 - share)
        else:
            sums += self._late(self.query.x - self._anchor.x)
            point = descent.objective.point(self.query.x, sums)
            if descent.accepts(point):
                descent.move_to(point, self._request, sums)
            else:
                descent.backtrack(point)
        self.query = Query(descent.trial(), self._request, is_trial=True)
        enough = max(self._enough, self._tol / 100, descent.best.rounding)
        self.settled = descent.decrement <= enough or self.ran_off or self.rounds >= _MOST_ROUNDS

    def _late_model(self, present: Sums, share: float) -> Callable[[Vector], Sums]:
        anchor, objective = self._anchor, self.descent.objective
        slope = anchor.gradient - objective.ridge(anchor.x) - present.gradient
        base = Sums(anchor.loss - present.value, anchor.rounding, slope)
        if self._total is None or self._request is None:
            whole = self.descent.model.matrix()

            def times(move: Vector) -> Vector:
                return share * whole.times(move)
        else:
            late = self._total.plus(present.curvature.scaled(-1.0), in_place=False)
            base, matrix = dataclasses.replace(base, curvature=late), late.packed.astype(np.float64)

            def times(move: Vector) -> Vector:
                return np.asarray(blas.dspmv(len(move), 1.0, matrix, move))

        def model(move: Vector) -> Sums:
            bend = times(move)
            value = base.value + float(move @ (slope + bend / 2))
            return dataclasses.replace(base, value=value, gradient=slope + bend)

        return model
