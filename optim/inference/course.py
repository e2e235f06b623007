"""All the rounds of a run, in order: any cross-validation, the fit, and any standard errors."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import TooLarge
from anylag.optim.inference.errors import ErrorRequest, Estimates, Rounds, StandardErrors
from anylag.optim.inference.validation import CrossValidation, Path, cross_validate, sums_entries
from anylag.optim.newton.probe import MOST_QUERIES, Probe
from anylag.optim.newton.schedule import Workload
from anylag.optim.newton.solver import Newton, Verdict
from anylag.optim.objective import Objective
from anylag.optim.sums import CurvatureRequest, Query, Sums
from anylag.optim.survival.baseline import Baseline
from anylag.optim.survival.risk_sums import moment_count

_SOLVERS_OWN: tuple[Query, ...] = ()


@dataclass(frozen=True, eq=False)
class Analysis:
    """What a run works out."""

    objective: Callable[[float | None], Objective]
    """With this value of the path's penalty."""
    dimension: int
    agents: int
    errors: ErrorRequest | None = None
    path: Path | None = None
    baseline: Baseline | None = None
    """A Cox model's, if the agents share it."""

    @property
    def event_times(self) -> int:
        return len(self.baseline.times) if self.baseline else 0

    @property
    def entries(self) -> int:
        """At most, in the answer to one query."""
        moments = 2 * moment_count(self.dimension, 2) + 9
        return sums_entries(self.dimension, self.event_times * moments)

    @property
    def most_queries(self) -> int:
        if self.path is None and self.objective(None).loss is None:
            return MOST_QUERIES
        return self.path.at_once(self.entries) if self.path else 2 if self.errors else 1


class Course:
    """Give `tell` all agents' sums for the `queries`, until there is a `verdict`."""

    def __init__(self, analysis: Analysis, workload: Workload, tol: float, start: Vector) -> None:
        self._analysis, self._workload, self._tol = analysis, workload, tol
        self.solver = self._new_solver(None, start)
        self.verdict: Verdict | None = None
        self.estimates: Estimates | None = None
        self.validation: CrossValidation | None = None
        self.rounds = 0
        self._held: np.ndarray | None = None
        self._accepted = False
        self._stages = self._run(start)
        self._asked = next(self._stages)

    @property
    def queries(self) -> tuple[Query, ...]:
        return self._asked or (self.solver.query,)

    @property
    def may_guess(self) -> bool:
        """Only in the fit itself, and only if an agent's sums mean something on their own."""
        return not (self._asked or self._analysis.baseline)

    def propose(self, x: Vector) -> None:
        """A guess from before the aliased columns were known may have moved them."""
        moves_held = self._held is not None and self.solver.objective.table(x)[:, self._held].any()
        if self.solver.gains_from_guesses and not moves_held:
            self.solver.propose(x)

    def complete(self, query: Query, sums: Sums) -> Sums:
        """From the agents' sums to those of the model."""
        if baseline := self._analysis.baseline:
            sums = baseline.complete(query, sums)
        return sums if self._held is None else sums.without(self._held, query.curvature)

    def tell(self, answers: Sequence[Sums]) -> bool:
        """True if the first query's point is accepted as the best so far."""
        self.rounds, self._accepted = self.rounds + 1, False
        try:
            self._asked = self._stages.send(list(map(self.complete, self.queries, answers)))
        except StopIteration:
            self.verdict = self.solver.verdict
        return self._accepted

    def _run(self, start: Vector) -> Rounds[None]:
        analysis, errors = self._analysis, None
        if analysis.path:
            self.validation, start = yield from cross_validate(
                analysis.path, self._new_solver, start, analysis.most_queries
            )
            self.solver = self._new_solver(self.validation.best, start)
        solver = self.solver
        if analysis.errors:
            errors = StandardErrors(solver.objective, analysis.errors)
            yield from self._first_round(errors)
        probe = Probe(solver)
        while solver.verdict is None:
            (sums,) = yield _SOLVERS_OWN
            self._accepted = solver.tell(sums)
            yield from probe.review()
        if errors and solver.verdict != "stuck":
            shared = analysis.baseline is not None
            self.estimates = yield from errors.estimate(solver, shared_baseline=shared)
            self._accepted = solver.descent.best.x is self._asked[0].x

    def _first_round(self, errors: StandardErrors) -> Rounds[None]:
        solver, usual = self.solver, self.solver.query.curvature
        assert usual is not None
        query = solver.query = Query(solver.query.x, CurvatureRequest(damping=usual.damping))
        (sums,) = yield _SOLVERS_OWN
        if sums.undefined:
            raise TooLarge
        yield from errors.survey(query, sums)
        if errors.held.any():
            self._held = errors.held
            x = (solver.objective.table(query.x) * ~self._held).ravel()
            if (x != query.x).any():  # the start is from a run on other rows
                solver.query = dataclasses.replace(query, x=x)
                (sums,) = yield (solver.query,)
            sums = sums.without(self._held, query.curvature)
        self._accepted = solver.tell(sums)

    def _new_solver(self, penalty: float | None, start: Vector, share: float = 1.0) -> Newton:
        objective = self._analysis.objective(penalty)
        return Newton(objective, self._workload, share * self._tol, start)
