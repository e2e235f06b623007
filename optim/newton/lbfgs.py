"""A stand-in for the Hessian, mended by L-BFGS with the checkpoints' exact gradients."""

import math
from collections import deque
from typing import Any

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.newton.standin import StandIn
from anylag.optim.penalty import Quadratic

_MOST_PAIRS, _FEWEST_PAIRS, _PAIRS_WITH_PENALTY = 40, 3, 20
_MEMORY_BYTES = 34e6
_STRETCH = 8.0


class Lbfgs:
    def __init__(self, standin: StandIn) -> None:
        self.standin = standin
        dimension = len(standin.diagonal)
        self._type: type = (
            np.float64 if 16 * dimension * _MOST_PAIRS < _MEMORY_BYTES else np.float32
        )
        fitting = int(_MEMORY_BYTES / (2 * dimension * np.dtype(self._type).itemsize))
        # Each pair is a move and its change of gradient, scaled so that their product is 1.
        self.pairs: deque[tuple[Any, Any]] = deque(
            maxlen=min(max(fitting, _FEWEST_PAIRS), _MOST_PAIRS)
        )
        self.stretch = 1.0
        """The stand-in is divided by this."""

    def renew(self, standin: StandIn) -> None:
        """Pairs from further back would spoil a new matrix, but a new diagonal still needs them."""
        if standin.covers_the_free:
            self.forget()
        self.standin = standin

    def copy(self) -> "Lbfgs":
        twin = Lbfgs(self.standin)
        twin.pairs, twin.stretch = self.pairs.copy(), self.stretch
        return twin

    def forget(self) -> None:
        self.pairs.clear()
        self.stretch = 1.0

    def learn(self, move: Vector, change: Vector) -> None:
        """Takes both vectors over."""
        rise = float(move @ change)
        if not rise > 0:
            self.stretch *= _STRETCH if move.any() else 1.0  # the cost is linear here
            return
        move /= math.sqrt(rise)
        change /= math.sqrt(rise)
        if not self.standin.covers_the_free:
            self.stretch = 1 / float(change @ self.standin.solve(change))
        if len(self.pairs) == self.pairs.maxlen:
            self.pairs.popleft()
        pair: tuple[Any, Any] = (
            move.astype(self._type, copy=False),
            change.astype(self._type, copy=False),
        )
        if all(np.isfinite(part).all() for part in pair):
            self.pairs.append(pair)

    def solve(self, v: Vector) -> Vector:
        v, shares = v.copy(), []
        for move, change in reversed(self.pairs):
            shares.append(move @ v)
            v -= shares[-1] * change
        v = self.standin.solve(v)
        v *= self.stretch
        for move, change in self.pairs:
            v += (shares.pop() - change @ v) * move
        return v

    def matrix(self) -> Quadratic:
        """The matrix itself, which a step with l1 or bounds needs."""
        if not self.pairs and self.stretch == 1:
            return self.standin
        return _Mended(self.standin, self.stretch, list(self.pairs)[-_PAIRS_WITH_PENALTY:])


class _Mended:
    """The stand-in, plus a term and minus a term of rank one for each pair."""

    def __init__(self, standin: StandIn, stretch: float, pairs: list[tuple[Any, Any]]) -> None:
        self._standin, self._stretch = standin, stretch
        self.diagonal = standin.diagonal / stretch
        self._terms, self._signs = np.zeros((2 * len(pairs), len(self.diagonal))), np.zeros(0)
        for move, change in pairs:
            image = self.times(move)
            if (length := float(move @ image)) > 0:
                at = len(self._signs)
                self._terms[at], self._terms[at + 1] = change, image / math.sqrt(length)
                self._signs = np.append(self._signs, [1.0, -1.0])

    def times(self, v: Vector) -> Vector:
        terms = self._terms[: len(self._signs)]
        return np.asarray(self._standin.times(v) / self._stretch + terms @ v * self._signs @ terms)

    def solve_part(self, free: np.ndarray, v: Vector) -> Vector:
        """By the Woodbury identity."""
        terms = self._terms[: len(self._signs), free]
        solved = self._stretch * self._standin.solve_part(free, np.vstack([terms, v]).T)
        small = terms @ solved
        shares = np.linalg.lstsq(np.diag(self._signs) + small[:, :-1], small[:, -1], rcond=0)[0]
        return np.asarray(solved[:, -1] - solved[:, :-1] @ shares)
