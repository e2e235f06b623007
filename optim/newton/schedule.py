"""Which curvature to ask for, and when. It decides the speed alone, never the answer."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Indices, Vector
from anylag.optim.blocks import MAX_BLOCK_ENTRIES, MAX_BLOCK_SIZE, CurvatureRequest, triangle_size
from anylag.optim.newton.descent import Descent
from anylag.optim.objective import Objective

# Rough nanoseconds. Only their ratios matter.
_ROUND, _ROW, _DENSE_ENTRY, _SPARSE_ENTRY = 1.5e6, 5.0, 0.35, 2.0
_GATHER, _PRODUCT, _SCATTER, _BYTE = 0.8, 0.07, 1.0, 4.0

_ROWS_PER_COLUMN = 10
_USUAL_SAMPLES = 10
_COUPLED_SIZE, _COUPLED_CLASSES = 1024, 32  # each pair of classes takes a Gram matrix
_HEAVY_COLUMNS = 1024
_HUGE = 1 << 19
_HEAVY_SHARE = 0.5
_DIAGONAL_POINTS = 3
_SPARE_COLUMNS = 100
_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-6
_ONCE_ROUNDS = 100  # what a Hessian may cost that never changes
_CHEAP_ROUNDS = 2.0
_SAMPLE_ROUNDS = 0.25


@dataclass(frozen=True)
class Workload:
    """Of the mean agent."""

    rows: float = 0.0
    entries: float = 0.0
    squared_lengths: float = 0.0
    has_hessian: bool = False
    smoothness: float | None = None
    """Of the sum, if each of the users' costs states its own."""
    fits_single: bool = False
    """Whether the squares of all features are well within the range of float32."""


class Schedule:
    def __init__(self, objective: Objective, workload: Workload) -> None:
        self._objective, self._workload = objective, workload
        self._age = self._points = self._samples = 0
        """Best points since the last curvature, best points in all, and sampled Hessians."""
        self._decrements = (math.inf, math.inf)
        self._exact = self._factor = False
        self._damping = float(objective.traits.starts_damped)
        self._narrow = self._fits(objective.size, coupled=False)
        self._columns: tuple[int, ...] = ()
        self._working_set = objective.penalty is not None and not self._narrow
        self._heavy: Indices | None = None

    def first(self) -> CurvatureRequest | None:
        return self._wanted()

    def accepted(
        self,
        descent: Descent,
        request: CurvatureRequest | None,
        diagonal: Vector | None,
        whole: bool,
    ) -> None:
        """Note a new best point. `whole` says that the step to it was not cut short."""
        if diagonal is not None and not self._points:
            self._heavy = self._heavy_columns(diagonal)
        self._age, self._points = 1 if request else self._age + 1, self._points + 1
        self._decrements = self._decrements[1], descent.decrement
        self._samples += bool(request and request.share < 1)
        if whole or not self._objective.traits.can_be_damped:
            self._damping = self._damping / 4 if self._damping > _LEAST_DAMPING else 0.0
        else:
            self._damping = min(1.0, max(4 * self._damping, _FIRST_DAMPING))

    def next(self, descent: Descent, tol: float) -> CurvatureRequest | None:
        """For the descent's next trial."""
        standin, traits = descent.model.standin, self._objective.traits
        if (current := standin.request) is None:
            return None
        if not self._narrow and traits.is_trusted:
            self._choose_columns(descent)
        if standin.singular and current.single:
            self._workload = dataclasses.replace(self._workload, fits_single=False)
        wanted = self._wanted()
        assert wanted is not None
        if traits.quadratic and wanted == current and wanted.share == 1:
            return None
        if self._exact or wanted.working_set or current.working_set or not traits.is_trusted:
            return wanted
        if wanted.columns == current.columns == () and self._objective.dimension > _HUGE:
            return None  # a new diagonal gains few rounds, and doubles the memory of a round
        cost, (before, now) = self.rounds(wanted), self._decrements
        if wanted.exact and cost <= _CHEAP_ROUNDS:
            return wanted
        if wanted.columns is not None:  # L-BFGS does most of the work, and more as it goes on
            cost = max(cost, self._points / 4) if wanted.columns == current.columns else 0.0
        # Renew it once the rounds since the last have cost as much, unless the end is nearer.
        remaining = math.log(now / tol) / math.log(before / now) if tol < now < before else math.inf
        return wanted if min(self._age + 1, remaining) > cost and now > tol else None

    def demand_exact(self) -> bool:
        """Ask for the Hessian itself from now on. False if it is too large."""
        objective = self._objective
        self._exact = objective.traits.is_trusted and self._fits(objective.size, coupled=True)
        self._damping = 0.0
        return self._exact

    def demand_factor(self) -> bool:
        """As `demand_exact`, but as a square root, which keeps twice the digits."""
        self._factor = self.demand_exact()
        return self._factor

    def is_cheap_and_whole(self, request: CurvatureRequest) -> bool:
        whole = request.form == "matrix" and request.columns is None
        return whole and (
            not self._objective.traits.is_trusted or self.rounds(request) <= _CHEAP_ROUNDS
        )

    def rounds(self, request: CurvatureRequest) -> float:
        """What the request costs, in plain rounds."""
        objective, work = self._objective, self._workload
        count, size = request.blocks(objective.size, objective.outputs)
        outputs, width = objective.outputs, size * count // objective.outputs
        entry = _SPARSE_ENTRY if work.squared_lengths else _DENSE_ENTRY
        sweep = (entry * work.entries + _ROW * work.rows) * math.sqrt(outputs)
        gram = work.rows * width * (_GATHER + width * _PRODUCT / (4 if request.single else 2))
        if request.form == "factor":
            gram *= 8 * outputs**2
        elif work.squared_lengths:
            gram = min(gram, _SCATTER * work.squared_lengths / 2)
        grams = outputs if count > 1 else max(1, outputs * (outputs - 1) // 2)
        entries = count * triangle_size(size)
        wire = _BYTE * entries * (4 if request.single else 8) + entries * size * _PRODUCT / 12
        diagonal = sweep * (request.columns is not None)
        return (grams * request.share * gram + wire + diagonal) / (sweep + _ROUND)

    def _wanted(self) -> CurvatureRequest | None:
        objective, work = self._objective, self._workload
        if not objective.traits.is_trusted:
            offered = work.has_hessian and objective.dimension <= MAX_BLOCK_SIZE
            return CurvatureRequest() if offered else None
        if self._exact:
            return CurvatureRequest("factor" if self._factor else "matrix", damping=self._damping)
        columns = None if self._narrow else self._columns
        width = objective.size if columns is None else len(columns)
        outputs = objective.outputs
        coupled = outputs == 1 or (outputs <= _COUPLED_CLASSES and outputs * width <= _COUPLED_SIZE)
        whole = CurvatureRequest(
            "matrix" if coupled else "by-class",
            columns,
            damping=self._damping,
            working_set=self._working_set,
        )
        cost = self.rounds(whole)
        once = objective.traits.quadratic and self._narrow
        if cost <= (_ONCE_ROUNDS if once else _CHEAP_ROUNDS) or not width:
            return whole
        rough = dataclasses.replace(whole, single=work.fits_single)
        fixed = self.rounds(dataclasses.replace(rough, share=0.0))
        affordable = max(_SAMPLE_ROUNDS, fixed) / (self.rounds(rough) - fixed)
        share = max(_ROWS_PER_COLUMN * width / objective.rows, affordable)
        # A run that needs sample after sample is held back by them, so they grow.
        share *= 2.0 ** max(self._samples - _USUAL_SAMPLES, 0)
        if share < 0.5:
            return dataclasses.replace(rough, share=share)
        return whole if self._working_set or self._samples > _USUAL_SAMPLES else rough

    def _fits(self, width: int, *, coupled: bool) -> bool:
        outputs = self._objective.outputs
        if coupled:
            return outputs * width <= MAX_BLOCK_SIZE
        return width <= MAX_BLOCK_SIZE and outputs * triangle_size(width) <= MAX_BLOCK_ENTRIES

    def _largest_block(self) -> int:
        most = math.isqrt(2 * MAX_BLOCK_ENTRIES // self._objective.outputs) - 1
        return min(most, MAX_BLOCK_SIZE) - self._objective.intercept

    def _choose_columns(self, descent: Descent) -> None:
        chosen = self._choose_working_set(descent)
        if chosen is None and self._working_set:
            self._columns = ()
        self._working_set = chosen is not None
        if chosen is None and not self._columns and self._points >= _DIAGONAL_POINTS:
            chosen = self._heavy
        if chosen is not None:
            objective = self._objective
            self._columns = (*np.sort(chosen).tolist(), *[objective.width] * objective.intercept)

    def _choose_working_set(self, descent: Descent) -> Indices | None:
        """The columns that are free, and those that pull hardest to be. None if they are many."""
        best, penalty = descent.best, self._objective.penalty
        if penalty is None:
            return None
        free = self._by_column(penalty.is_free(best.x) | penalty.is_free(descent.trial()))
        count = int(free.sum())
        size = max(count + count // 2, count + _SPARE_COLUMNS)
        if size > self._largest_block() // (1 if self._working_set else 2):
            return None
        inward = np.where(best.x <= penalty.lower, -best.gradient, np.abs(best.gradient))
        inward = np.where(best.x >= penalty.upper, best.gradient, inward)
        pull = (inward - penalty.l1) / np.sqrt(descent.model.standin.diagonal)
        pull[(inward == 0) | (penalty.lower == penalty.upper)] = -np.inf
        return np.argsort(-np.where(free, np.inf, self._by_column(pull)))[:size]

    def _heavy_columns(self, diagonal: Vector) -> Indices | None:
        """A block pays if a few columns hold most of the curvature, and rows can fill it."""
        objective = self._objective
        size = min(_HEAVY_COLUMNS, self._largest_block())
        if objective.rows < _ROWS_PER_COLUMN * size or not 0 < size < objective.width:
            return None
        weights = self._by_column(diagonal)
        chosen = np.argpartition(weights, -size)[-size:].copy()
        return chosen if weights[chosen].sum() > _HEAVY_SHARE * weights.sum() else None

    def _by_column(self, values: np.ndarray) -> np.ndarray:
        objective = self._objective
        return np.asarray(objective.table(values)[:, : objective.width].max(axis=0))
