"""For each kind of cone, equations that hold just when a slack and its dual are complementary."""

import math
from abc import ABC, abstractmethod

import numpy as np

from anylag.common.arrays import Vector
from anylag.optim.admm.program import Cone


class Complementarity(ABC):
    """Arguments have a row for each of several equal cones."""

    def __init__(self, cone: Cone) -> None:
        self._identity = np.eye(cone.size)

    @abstractmethod
    def residual(self, slack: Vector, dual: Vector) -> Vector:
        """NaN where the equations are not defined."""

    @abstractmethod
    def derivatives(self, slack: Vector, dual: Vector) -> tuple[Vector, Vector]:
        """The residual's Jacobians in the slack and in the dual."""


class _SecondOrder(Complementarity):
    """The slack is the projection of slack − dual on the cone."""

    def residual(self, slack: Vector, dual: Vector) -> Vector:
        point = slack - dual
        radius, ratio = self._polar(point)
        height = np.maximum(point[:, 0], radius)
        point[:, 0] = height
        return np.asarray(slack - point * (0.5 + 0.5 * ratio)[:, None])

    def derivatives(self, slack: Vector, dual: Vector) -> tuple[Vector, Vector]:
        point = slack - dual
        radius, ratio = self._polar(point)
        is_between = abs(ratio) < 1
        axis = point * np.where(is_between, 1 / radius, 0)[:, None]
        axis[:, 0] = 0
        jacobian = self._identity + ratio[:, None, None] * (self._identity - _outer(axis, axis))
        jacobian[:, 0] += axis
        jacobian[:, :, 0] += axis
        jacobian[is_between, 0, 0] = 1
        return self._identity - jacobian / 2, jacobian / 2

    @staticmethod
    def _polar(point: Vector) -> tuple[Vector, Vector]:
        """The norm of the tail, and the head ÷ that, kept within ±1."""
        head, tail = point[:, 0], point[:, 1:]
        radius = np.sqrt(np.vecdot(tail, tail)) + 1e-300
        return radius, head / np.maximum(radius, abs(head))


class _Semidefinite(Complementarity):
    """The slack is the projection of slack − dual on the cone."""

    def __init__(self, cone: Cone) -> None:
        super().__init__(cone)
        order = math.isqrt(2 * cone.size)
        self._rows, self._columns = rows, columns = np.tril_indices(order)
        self._scale = np.where(rows == columns, 1, math.sqrt(2))
        self._entries = np.empty((order, order), dtype=np.intp)
        self._entries[rows, columns] = self._entries[columns, rows] = np.arange(cone.size)

    def residual(self, slack: Vector, dual: Vector) -> Vector:
        values, vectors = self._spectrum(slack - dual)
        projection = (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT
        return np.asarray(slack - projection[:, self._rows, self._columns] * self._scale)

    def derivatives(self, slack: Vector, dual: Vector) -> tuple[Vector, Vector]:
        values, vectors = self._spectrum(slack - dual)
        rows, columns = self._rows, self._columns
        left, right = vectors[:, rows], vectors[:, columns]
        basis = left[..., rows] * right[..., columns] + left[..., columns] * right[..., rows]
        basis *= np.outer(self._scale, self._scale) / 2
        positive, size = np.maximum(values, 0), abs(values) + 1e-300
        kept = (positive[:, rows] + positive[:, columns]) / (size[:, rows] + size[:, columns])
        jacobian = (basis * kept[:, None]) @ basis.mT
        return self._identity - jacobian, jacobian

    def _spectrum(self, point: Vector) -> tuple[Vector, Vector]:
        return np.linalg.eigh((point / self._scale)[:, self._entries])


class _UnderGraph(Complementarity):
    """One entry, the level, is at most a concave function of the rest, which are positive.

    The dual is a multiplier times the constraint's gradient. The multiplier or the room is 0.
    """

    _level: int
    _rest: slice
    _is_two_sided: bool

    @abstractmethod
    def _graph(self, rest: Vector) -> tuple[Vector, Vector]:
        """The function's value and gradient."""

    @abstractmethod
    def _hessian(self, rest: Vector, value: Vector, gradient: Vector) -> Vector: ...

    def residual(self, slack: Vector, dual: Vector) -> Vector:
        value, gradient = self._graph(slack[:, self._rest])
        _, room, multiplier = self._at_level(slack, dual, value)
        residual = dual.copy()
        residual[:, self._rest] -= multiplier[:, None] * gradient
        residual[:, self._level] = np.minimum(room, multiplier)
        return residual

    def derivatives(self, slack: Vector, dual: Vector) -> tuple[Vector, Vector]:
        level, rest = self._level, self._rest
        value, gradient = self._graph(slack[:, rest])
        sign, room, multiplier = self._at_level(slack, dual, value)
        is_tight = room <= multiplier
        by_slack = np.zeros(slack.shape + slack.shape[1:])
        by_dual = by_slack + self._identity
        hessian = self._hessian(slack[:, rest], value, gradient)
        by_slack[:, rest, rest] = -np.maximum(multiplier, 0)[:, None, None] * hessian
        by_slack[:, level, rest] = gradient * is_tight[:, None]
        by_slack[:, level, level] = -sign * is_tight
        by_dual[:, rest, level] = (sign * gradient.T).T
        by_dual[:, level, level] = -sign * ~is_tight
        return by_slack, by_dual

    def _at_level(
        self, slack: Vector, dual: Vector, value: Vector
    ) -> tuple[Vector | float, Vector, Vector]:
        level = slack[:, self._level]
        sign = np.copysign(1.0, level) if self._is_two_sided else 1.0
        return sign, value - sign * level, -sign * dual[:, self._level]


class _Exponential(_UnderGraph):
    """x ≤ y·log(z/y)."""

    _level, _rest, _is_two_sided = 0, slice(1, 3), False

    def _graph(self, rest: Vector) -> tuple[Vector, Vector]:
        logs, gradient = np.log(rest), np.empty_like(rest)
        log_ratio = logs[:, 1] - logs[:, 0]
        gradient[:, 0], gradient[:, 1] = log_ratio - 1, rest[:, 0] / rest[:, 1]
        return rest[:, 0] * log_ratio, gradient

    def _hessian(self, rest: Vector, value: Vector, gradient: Vector) -> Vector:
        root = (1.0, -1.0) / rest
        return -rest[:, :1, None] * _outer(root, root)


class _Power(_UnderGraph):
    """|z| ≤ Π x^powers."""

    _level, _rest, _is_two_sided = -1, slice(0, -1), True

    def __init__(self, cone: Cone) -> None:
        super().__init__(cone)
        self._powers = np.array(cone.powers)

    def _graph(self, rest: Vector) -> tuple[Vector, Vector]:
        value = np.exp(np.log(rest).dot(self._powers))
        return value, value[:, None] * self._powers / rest

    def _hessian(self, rest: Vector, value: Vector, gradient: Vector) -> Vector:
        diagonal = (gradient / rest)[:, None] * self._identity[1:, 1:]
        return np.asarray(_outer(gradient, gradient / value[:, None]) - diagonal)


COMPLEMENTARITY: dict[str, type[Complementarity]] = {
    "second-order": _SecondOrder,
    "semidefinite": _Semidefinite,
    "exponential": _Exponential,
    "power": _Power,
}


def _outer(first: Vector, second: Vector) -> Vector:
    return first[:, :, None] * second[:, None]
