"""Linear algebra on nested groups, in time that grows with the rows.

A row has a *loading*, Λᵀz, on the effects of its own groups: those of the outermost first. An
innermost group's *path* lists the same effects. All of this also takes complex numbers, since
second derivatives come from a complex step.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from anylag.common.arrays import Indices

STEP = 1e-30
"""Along the imaginary axis. No difference is taken, so it can be this short."""


class Level:
    """The groups of one grouping. Their members are rows, or the groups of the next level."""

    def __init__(self, owners: Indices, effects: slice) -> None:
        self.owners, self.effects = owners, effects
        """The group of each member, in rising order; and the place of its effects in a path."""
        self.starts = np.flatnonzero(np.diff(owners, prepend=-1))
        count, ends = len(owners), np.append(self.starts, len(owners))
        self._adder = csr_array((np.ones(count), np.arange(count), ends))

    def sums(self, values: Any) -> Any:
        flat = np.ascontiguousarray(values).reshape(len(values), -1)
        summed = (self._adder @ flat.view(np.float64)).view(flat.dtype)
        return summed.reshape(len(summed), *values.shape[1:])

    def spread(self, values: Any) -> Any:
        """Each member gets its group's."""
        return values.take(self.owners, axis=0)


class Nesting:
    def __init__(self, groups: Indices, sizes: list[int]) -> None:
        """`groups` has a column for each level, the outermost first, and its rows are sorted."""
        is_first = np.diff(groups, axis=0, prepend=-1) != 0
        codes, ends = np.cumsum(is_first, axis=0) - 1, np.cumsum(sizes)
        members = [*is_first.T[1:], slice(None)]
        self.levels = [
            Level(codes[members[at], at], slice(end - size, end))
            for at, (size, end) in enumerate(zip(sizes, ends, strict=True))
        ]
        self.inner = self.levels[-1]
        self.outer = Level(codes[:, 0], self.levels[0].effects)
        """With the rows as its members."""
        self.outer_of_paths = self.outer.owners[self.inner.starts]
        self.shares = np.empty((len(self.inner.starts), ends[-1]))
        """For each effect in a path, one over the number of paths that have it."""
        for level, column in zip(self.levels, codes[self.inner.starts].T, strict=True):
            self.shares[:, level.effects] = 1 / np.bincount(column)[column, None]

    def margins(self, loadings: Any, paths: Any) -> Any:
        """What the effects add to each row. The paths may have columns."""
        return np.einsum("nq,nq...->n...", loadings, self.inner.spread(paths))


@dataclass(frozen=True)
class _Pivot:
    inverse: Any
    """Of the curvature in a group's own effects, once its members' are eliminated."""
    pull: Any
    """How far those move back when the effects above them move."""


class Elimination:
    """Of H = I + Σ weight·loading·loadingᵀ, from the innermost groups outwards."""

    def __init__(self, nesting: Nesting, loadings: Any, weights: Any) -> None:
        self._levels, self._pivots, self._blocks = nesting.levels, list[_Pivot](), []
        matrix = (weights[:, None] * loadings)[:, :, None] * loadings[:, None, :]
        for level in reversed(self._levels):
            matrix, own, above = level.sums(matrix), level.effects, slice(level.effects.start)
            block = matrix[:, own, own] + np.eye(own.stop - own.start)
            inverse = 1 / block if block.shape[1] == 1 else np.linalg.inv(block)
            pull = inverse @ matrix[:, own, above]
            matrix = matrix[:, above, above] - matrix[:, above, own] @ pull
            self._pivots.insert(0, _Pivot(inverse, pull))
            self._blocks.append(block)

    def log_determinant(self) -> float:
        return float(sum(np.linalg.slogdet(block)[1].sum() for block in self._blocks))

    def solve(self, by_path: Any) -> Any:
        """H⁻¹b as paths, where b is the sum of what each path adds to it. Both have columns."""
        rest, alone = by_path, list[Any]()
        for level, pivot in zip(self._levels[::-1], self._pivots[::-1], strict=True):
            rest = rest if level is self._levels[-1] else level.sums(rest)
            own = rest[:, level.effects]
            alone.insert(0, pivot.inverse @ own)
            rest = rest[:, : level.effects.start] - pivot.pull.swapaxes(1, 2) @ own
        paths = alone[0]
        for level, pivot, own in zip(self._levels, self._pivots[1:], alone[1:], strict=False):
            above = level.spread(paths)
            paths = np.concatenate([above, own - pivot.pull @ above], axis=1)
        return paths

    def covariances(self) -> Any:
        """The block of H⁻¹ for each path."""
        blocks = self._pivots[0].inverse
        for level, pivot in zip(self._levels, self._pivots[1:], strict=False):
            above = level.spread(blocks)
            across = -pivot.pull @ above
            own = pivot.inverse - across @ pivot.pull.swapaxes(1, 2)
            blocks = np.block([[above, across.swapaxes(1, 2)], [across, own]])
        return blocks
