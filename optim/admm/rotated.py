"""Keeps the cones that CVXPY makes of squares and powers well conditioned.

It writes x² ≤ a·b as ‖(a − b, 2x)‖ ≤ a + b. With x near 1e6 and a = 1, that loses a in the
rounding of b. The same constraint with a·k and b/k, of equal size, loses nothing.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from anylag.common.arrays import Vector
from anylag.optim.admm.program import Program, quickest

_TOLERATED_DOUBLINGS = 7


class RotatedCones:
    def __init__(self, program: Program) -> None:
        self.program = self._original = program
        self.units = np.ones_like(program.slope)
        """`program` is in the original x ÷ these."""
        starts = program.linear_rows + np.cumsum([0] + [cone.size for cone in program.cones])
        may_rotate = [cone.kind == "second-order" and cone.size > 2 for cone in program.cones]
        heads = starts[np.flatnonzero(may_rotate)]
        # A row times x and a 1 is its slack.
        self._rows = sparse.hstack([-program.matrix, program.bound[:, None]], format="csr")
        sums, differences = self._rows[heads], self._rows[heads + 1]
        first, second = sums + differences, sums - differences
        is_rotated = abs(first.multiply(second)).sum(axis=1) == 0
        self._heads = heads[is_rotated]
        self._sides = sparse.vstack([first[is_rotated], second[is_rotated]], format="csr") / 2
        self._quick_sides = quickest(self._sides)
        self._exponents = np.zeros(len(self._heads))
        # Sides below the smallest constant may be on their way to 0, and are not followed.
        constants = abs(program.bound[self._heads])
        self._floor = constants[constants > 0].min(initial=1.0)

    def rebalance(self, x: Vector) -> bool:
        """Change `program` if its cones are lopsided at the original x, and say so."""
        count = len(self._heads)
        if not count:
            return False
        logs = np.log2(np.maximum(self._quick_sides.dot(np.append(x, 1)), self._floor))
        exponents = (logs[count:] - logs[:count]) / 2
        if abs(exponents - self._exponents).max() <= _TOLERATED_DOUBLINGS:
            return False
        self._exponents = np.round(exponents)
        sides = (
            sparse.diags_array(np.exp2([self._exponents, -self._exponents]).ravel()) @ self._sides
        )
        first, second = sides[:count], sides[count:]
        order = np.arange(self._rows.shape[0])
        order[np.append(self._heads, self._heads + 1)] = len(order) + np.arange(2 * count)
        rows = sparse.vstack([self._rows, first + second, first - second], format="csr")[order]
        program = replace(
            self._original, matrix=-rows[:, :-1], bound=rows[:, -1:].toarray().ravel()
        )
        self.program, self.units = program.equilibrated()
        return True
