"""Exact solves of a penalised linear or quadratic program, each starting from the last.

The feasible set never changes, so the last answer is a feasible start for a primal active-set
method. While the same constraints bind, the answer is an affine function of the targets.
"""

import numpy as np
from scipy import sparse

from anylag.common.arrays import EPSILON, Indices, Vector
from anylag.optim.admm.faces import DENSE_UP_TO, Equations, Stuck, regular_face
from anylag.optim.admm.interior import Answer
from anylag.optim.admm.program import Program, largest, quickest

_REMEMBERED_ENTRIES = 200_000
_MOST_PIVOTS = 40
_LARGEST_MAP = 200_000


class _Face:
    """The optimality conditions when some rows hold with equality."""

    def __init__(self, equations: Equations, unknowns: Indices, rows: Indices) -> None:
        self.equations, self.unknowns, self.rows = equations, unknowns, rows
        self.answers = 0
        self.map: Vector | None = None
        """From the targets and a 1, to x and then the margins."""
        self.tolerances: Vector
        """From the magnitudes of the same, to how far below 0 rounding may put the margins."""


class ActiveSet:
    """A row's margin is its multiplier while it is held, and otherwise its slack.

    An answer is optimal when no inequality's margin is negative. After the program's rows come
    pins, which hold variables that are not unique. A pin is let go unless its multiplier is 0.
    """

    def __init__(self, program: Program, answer: Answer, weights: Vector) -> None:
        """Start on the face that an interior-point answer lies on."""
        self._program, self._x = program, answer.x
        self._size, self._terms = len(answer.x), len(weights)
        self._inequalities = slice(program.equalities, program.linear_rows)
        is_tight = answer.slack < 1e-3 * answer.dual * answer.length**2 / answer.worth
        is_tight[: program.equalities] = True
        tight = np.flatnonzero(is_tight)
        chosen, pins = regular_face(
            program.matrix[tight], program.equalities, program.hessian, len(weights)
        )
        pinning = sparse.eye_array(self._size, format="csr")[pins]
        rows = sparse.vstack([program.matrix, pinning], format="csr")
        self._rows, self._bound = quickest(rows), np.append(program.bound, answer.x[pins])
        self._magnitudes = abs(self._rows)
        self._is_held = np.arange(len(self._bound)) >= program.linear_rows
        self._is_held[tight[chosen]] = True
        self._unweighted = sparse.block_array(
            [[program.hessian, rows.T], [rows, None]], format="csr"
        )
        if self._size + self._is_held.sum() <= DENSE_UP_TO and len(self._bound) < 4 * DENSE_UP_TO:
            self._unweighted = self._unweighted.toarray()
        self._right = np.append(-program.slope, self._bound)
        self._input = np.ones(self._terms + 1)
        self._set_weights(weights)

    def solve(self, targets: Vector, weights: Vector) -> Vector:
        if weights.tobytes() != self._weights_key:
            self._set_weights(weights)
        self._input[:-1] = targets
        if (x := self._look_up(self._face)) is None:
            with np.errstate(all="ignore"):
                x = self._pivot(targets)
        self._x = x
        return x

    def _set_weights(self, weights: Vector) -> None:
        self._weights, self._weights_key = weights.copy(), weights.tobytes()
        diagonal = np.zeros(len(self._right))
        diagonal[: self._terms] = weights
        is_dense = isinstance(self._unweighted, np.ndarray)
        self._system = self._unweighted + (np.diag if is_dense else sparse.diags_array)(diagonal)
        self._faces: dict[bytes, _Face] = {}
        self._enter_face()

    def _enter_face(self) -> None:
        key = self._is_held.tobytes()
        if (face := self._faces.pop(key, None)) is None:
            rows = self._is_held.nonzero()[0]
            unknowns = np.concatenate([np.arange(self._size), self._size + rows])
            face = _Face(Equations(self._system[unknowns][:, unknowns]), unknowns, rows)
            if len(self._faces) > max(1, min(32, _REMEMBERED_ENTRIES // len(unknowns) ** 2)):
                del self._faces[next(iter(self._faces))]
        self._face = self._faces[key] = face

    def _look_up(self, face: _Face) -> Vector | None:
        if face.map is None:
            return None
        values = face.map.dot(self._input)
        margins = values[self._size :]
        if margins[margins.argmin()] >= 0 or (
            (margins + face.tolerances.dot(abs(self._input))).min() >= 0
        ):
            return np.asarray(values[: self._size])
        return None

    def _pivot(self, targets: Vector) -> Vector:
        x, size, first = self._x, self._size, self._program.equalities
        whole_right = self._right.copy()
        whole_right[: self._terms] += self._weights * targets
        for _ in range(_MOST_PIVOTS if isinstance(self._system, np.ndarray) else _MOST_PIVOTS // 2):
            face = self._face
            right = whole_right[face.unknowns]
            solution = face.equations.solve(right)
            errors = face.equations.errors(solution, right)
            goal, multipliers = solution[:size], solution[size:]
            slack = self._bound - self._rows.dot(goal)
            is_violated = slack < -self._slack_errors(goal, errors[:size])
            step, blocker = self._first_blocker(x, goal - x, is_violated)
            if blocker is not None:
                x = x + min(step, 1.0) * (goal - x)
                self._is_held[blocker] = True
                self._enter_face()
                continue
            x = goal
            gains = np.where(face.rows < self._inequalities.stop, -multipliers, abs(multipliers))
            gains[(face.rows < first) | (gains <= abs(errors[size:]).sum(axis=1))] = 0
            if not gains.any():
                self._accept(face, x, slack, largest(errors[:size]), largest(targets))
                return x
            x = self._let_go(face, x, int(gains.argmax()), multipliers)
            self._enter_face()
        raise Stuck

    def _slack_errors(self, x: Vector, errors: Vector) -> Vector:
        rounding = EPSILON * (32 * self._magnitudes.dot(abs(x)) + abs(x).max(axis=0))
        samples = self._rows.dot(errors.reshape(len(x), -1)).reshape(*rounding.shape, 2)
        return np.asarray(rounding + abs(samples).sum(axis=-1))

    def _first_blocker(
        self, x: Vector, direction: Vector, may_block: np.ndarray
    ) -> tuple[float, int | None]:
        inequalities = self._inequalities
        rows = (may_block & ~self._is_held)[inequalities].nonzero()[0] + inequalities.start
        if not len(rows):
            return np.inf, None
        slack = np.maximum((self._bound - self._rows.dot(x))[rows], 0)
        steps = slack / np.maximum(self._rows.dot(direction)[rows], 1e-300)
        nearest = steps.argmin()
        return float(steps[nearest]), int(rows[nearest])

    def _let_go(self, face: _Face, x: Vector, index: int, multipliers: Vector) -> Vector:
        """Move off a row. Where the cost is flat that way, another row must take its place."""
        size, multiplier = self._size, multipliers[index]
        right = np.zeros(len(face.unknowns))
        right[size + index] = np.sign(multiplier)
        change = face.equations.solve(right)
        direction, errors = change[:size], face.equations.errors(change, right)
        is_nearing = self._rows.dot(direction) > 8 * self._slack_errors(direction, errors[:size])
        step, blocker = self._first_blocker(x, direction, is_nearing)
        curvature = -change[size + index] * right[size + index]
        is_curved = curvature > abs(errors[size + index]).sum()
        if is_curved and abs(multiplier) / curvature <= step:
            step = abs(multiplier) / curvature
        elif blocker is None:
            raise Stuck
        else:
            self._is_held[blocker] = True
        self._is_held[face.rows[index]] = False
        return x + step * direction

    def _accept(self, face: _Face, x: Vector, slack: Vector, error: float, reach: float) -> None:
        """Check an answer, and tabulate a face that keeps giving them."""
        scale = largest(x) + 1e-4 * reach + 1e-12
        violation = max(
            largest(slack[: self._program.equalities]), -slack[self._inequalities].min(initial=0)
        )
        if not (error <= 1e-6 * scale < np.inf and violation <= 1e-9 * scale):
            raise Stuck
        face.answers += 1
        entries = len(self._right) * len(self._input)
        if face.map is None and face.answers > 1 + self._terms // 16 and entries <= _LARGEST_MAP:
            self._tabulate(face)

    def _tabulate(self, face: _Face) -> None:
        size = self._size
        right = np.zeros((len(face.unknowns), self._terms + 1))
        np.fill_diagonal(right[: self._terms], self._weights)
        right[:, -1] = self._right[face.unknowns]
        solutions = face.equations.solve(right)
        margins = -self._rows.dot(solutions[:size])
        margins[:, -1] += self._bound
        margins[face.rows] = solutions[size:]
        errors = face.equations.errors(solutions, right)
        tolerances = self._slack_errors(solutions[:size], errors[:size])
        tolerances[face.rows] = abs(errors[size:]).sum(axis=-1)
        pins = face.rows[face.rows >= self._inequalities.stop]
        inequalities = self._inequalities
        always = np.zeros((1, self._terms + 1))  # so that there is a least margin
        face.map = np.vstack(
            [solutions[:size], margins[inequalities], margins[pins], -margins[pins], always]
        )
        face.tolerances = np.vstack(
            [tolerances[inequalities], tolerances[pins], tolerances[pins], always]
        )
