"""The matrix that shapes a step: the Hessian, or dense blocks of it and a diagonal elsewhere."""

import numpy as np
from scipy.linalg import eigh, lapack

from anylag.common.arrays import Indices, Vector
from anylag.optim.blocks import CurvatureRequest, CurvatureSums, stack_factor, unpack_upper
from anylag.optim.newton.triangle import LEAST_IN_DOUBLE, LEAST_IN_SINGLE, Triangle
from anylag.optim.objective import Objective, Point
from anylag.optim.shape import CONCAVE, NOISE

_LEVELLING = 30.0  # a diagonal's entries move towards their median by up to this factor
_AT_A_KINK = 1e-3
_PIN_IN_DOUBLE, _PIN_IN_SINGLE = 1e-6, 1e-2  # of the diagonal
_UNDERFLOW = 1e-305
_LONGEST_FALL = 1e6  # of the loss: the most that a step along one flat coefficient may promise
_LONGEST_MOVE = 1e6  # of x: the same for a user's cost, whose value says nothing of its fall
_FLAT = 1e-9  # of the largest curvature


class StandIn:
    def __init__(self, diagonal: Vector) -> None:
        self.diagonal = diagonal
        self.blocks: list[tuple[Indices, Triangle]] = []
        self.request: CurvatureRequest | None = None
        self.held: np.ndarray | None = None
        """The coefficients outside a working set, which steps leave where they are."""
        self.singular = False
        """Whether a block was, by rounding, in a direction that is not known to be flat."""
        self.floored = False
        """Whether a coefficient with a slope but no curvature was given some."""
        self.most_concave: Vector | None = None
        """If a user's Hessian has a negative eigenvalue, the direction of the least."""
        self.concave = False
        """Whether that eigenvalue is more than noise."""

    @classmethod
    def of(
        cls,
        objective: Objective,
        request: CurvatureRequest,
        sums: CurvatureSums,
        point: Point,
        aliased_curvature: float,
    ) -> "StandIn":
        standin = cls(np.empty(objective.dimension))
        standin.request = request
        if sums.diagonal is not None:
            standin._take_diagonal(objective, sums.diagonal, point)
        count, size = request.blocks(objective.size, objective.outputs)
        if size:
            starts = objective.size * np.arange(objective.outputs)
            places = (starts[:, None] + request.positions(objective.size)).reshape(count, size)
            for at, entries in zip(places, sums.packed.reshape(count, -1), strict=True):
                standin._take_block(objective, at, unpack_upper(entries), point, aliased_curvature)
        if request.working_set:
            outside = np.ones(objective.dimension, dtype=bool)
            objective.table(outside)[:, request.positions(objective.size)] = False
            standin.held = outside
        return standin

    @property
    def covers_the_free(self) -> bool:
        """Whether every coefficient that a step may move is in a block."""
        return self.request is not None and (self.request.columns is None or self.held is not None)

    def times(self, v: Vector) -> Vector:
        product = v * self.diagonal
        for places, block in self.blocks:
            product[places] = block.times(v[places])
        return product

    def solve(self, v: Vector) -> Vector:
        solved = v / self.diagonal
        for places, block in self.blocks:
            solved[places] = block.solve(v[places])
        return solved

    def solve_part(self, free: np.ndarray, v: Vector) -> Vector:
        solved: Vector = (v.T / self.diagonal[free]).T
        ranks = np.cumsum(free) - 1
        for places, block in self.blocks:
            if (own := free[places]).any():
                rows = ranks[places[own]]
                solved[rows] = block.solve_part(own, v[rows])
        return solved

    def _take_diagonal(self, objective: Objective, bare: Vector, point: Point) -> None:
        diagonal = self.diagonal
        diagonal[:] = bare
        weights = objective.table(diagonal)[:, : objective.width]
        weights += objective.l2
        diagonal += self._floor(objective, diagonal, objective.subgradient(point), point)
        if self.request and not self.request.columns and objective.l2:
            # Columns overlap, so the diagonal overstates how much they differ. And equal entries
            # keep the steps in the span of the rows, outside which there is only l2's curvature.
            typical = float(np.median(weights[:, :: objective.width // 4096 + 1]))
            np.maximum(
                diagonal / _LEVELLING, np.minimum(diagonal * _LEVELLING, typical), out=diagonal
            )

    def _take_block(
        self,
        objective: Objective,
        places: Indices,
        upper: Vector,
        point: Point,
        aliased_curvature: float,
    ) -> None:
        assert self.request is not None
        factor, single, outputs = (
            self.request.form == "factor",
            self.request.single,
            objective.outputs,
        )
        intercepts = places % objective.size == objective.width
        if not objective.traits.is_trusted:
            upper = self._mirror_negative_curvature(upper)
        bare = np.einsum("ij,ij->j", upper, upper) if factor else upper.diagonal()
        extra = np.where(intercepts, 0.0, objective.l2)
        extra += self._floor(objective, bare + extra, objective.subgradient(point)[places], point)
        self.diagonal[places] = bare + extra
        free = objective.penalty.is_free(point.x)[places] if objective.penalty else None
        level, pins = np.zeros((0, len(places))), np.zeros(len(places))
        if objective.compares_outputs and self.request.form != "by-class":
            # The loss is flat where all classes move alike. Unless r wants it, no step goes there.
            means = (bare + extra).reshape(outputs, -1).mean(axis=0) / outputs
            chosen = intercepts[: len(means)] | (free is None)
            level = np.tile(np.diag(np.sqrt(means))[chosen], outputs)
            if free is not None and not objective.l2:
                # With r, one class is lent curvature instead. At a kink, that does no harm.
                pinned = free.reshape(outputs, -1).argmin(axis=0) == np.arange(outputs)[:, None]
                lent = aliased_curvature if factor else _PIN_IN_SINGLE if single else _PIN_IN_DOUBLE
                pins = (pinned & ~chosen).ravel() * lent * (bare + extra)
        if factor:
            rows = np.vstack([np.diag(np.sqrt(extra + pins)), level])
            # Proofs need the intercepts exact, and are not hindered by a coefficient at a kink.
            precedence = np.where(True if free is None else free, 1.0, _AT_A_KINK) + intercepts
            block = Triangle.of_factor(stack_factor(upper, rows), precedence, aliased_curvature)
        else:
            upper[np.diag_indices_from(upper)] += extra + pins
            if len(level):
                upper += np.triu(level.T @ level)
            least = LEAST_IN_SINGLE if single else LEAST_IN_DOUBLE
            block = Triangle.of_matrix(upper, intercepts, least, keep=free is not None)
        self.singular |= bool(block.added.any())
        block.added += pins
        self.blocks.append((places, block))

    def _mirror_negative_curvature(self, upper: Vector) -> Vector:
        """With |λ| for each eigenvalue λ, a step goes downhill, and away from a saddle."""
        if not (largest := np.abs(upper).max()):
            return upper
        scale = np.sqrt(np.abs(upper.diagonal()) + _FLAT * largest)
        scaled = upper / scale / scale[:, None]
        if not lapack.dpotrf(scaled + LEAST_IN_DOUBLE * np.eye(len(scale)))[1]:
            return upper
        values, vectors = eigh(scaled, lower=False)
        self.most_concave = vectors[:, 0] / scale
        direction = self.most_concave / np.linalg.norm(self.most_concave)
        bend = 2 * direction @ upper @ direction - upper.diagonal() @ direction**2
        self.concave = bool(values[0] < -CONCAVE and bend < -NOISE * largest)
        vectors *= scale[:, None]
        return np.asfortranarray(np.triu(vectors * np.abs(values) @ vectors.T))

    def _floor(
        self, objective: Objective, diagonal: Vector, slopes: Vector, point: Point
    ) -> Vector:
        """What to add to a diagonal so that each entry is positive, and no step is endless."""
        if not objective.traits.is_trusted:
            needed = np.abs(slopes) / (_LONGEST_MOVE * max(float(np.abs(point.x).max()), 1.0))
            least = _FLAT * (float(diagonal.max()) if diagonal.max() > _UNDERFLOW else 1.0)
            needed[diagonal < _UNDERFLOW] += least
            self.floored |= bool((needed > diagonal).any())
            return np.maximum(needed - diagonal, 0.0)
        needed = np.square(slopes)
        needed /= _LONGEST_FALL * (abs(point.loss) + point.rounding or 1.0)
        np.maximum(needed - diagonal, 0.0, out=needed)
        self.floored |= bool(needed.any() or slopes[diagonal < _UNDERFLOW].any())
        needed[(diagonal <= 0) & (needed == 0)] = 1.0
        return needed
