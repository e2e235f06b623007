"""All the rounds of a fit, in order: any cross-validation, the fit itself, and any errors."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from anylag.analyses.cross_validation import cross_validate
from anylag.analyses.errors import StandardErrors
from anylag.common.arrays import Vector
from anylag.common.errors import TooLarge, shareable_error
from anylag.common.names import list_names
from anylag.common.terms import Sizes, Terms
from anylag.optim.blocks import MAX_BLOCK_ENTRIES, CurvatureRequest, triangle_size
from anylag.optim.findings import Finding
from anylag.optim.newton.probe import MOST_QUERIES, Probe
from anylag.optim.newton.schedule import Workload
from anylag.optim.newton.solver import Newton, Verdict
from anylag.optim.sums import Query, Rounds, Sums
from anylag.runs.inference import CrossValidation, Estimates
from anylag.runs.problem import Problem

if TYPE_CHECKING:
    from anylag.analyses.mixed import MixedFit

_SOLVERS_OWN: tuple[Query, ...] = ()
_ROUND_ENTRIES = 2 * MAX_BLOCK_ENTRIES
_SETTLED = 1e-8  # of the tolerance, since a parameter errs by about the root of what it could gain
_MOST_REFITS = 100


class RoundShape:
    """What the questions and answers of a problem may hold. Each agent checks them by this."""

    def __init__(self, problem: Problem) -> None:
        fitted, size, self._outputs = problem.regression, problem.dimension, problem.outputs
        self.completion = fitted.family.completion(fitted) if fitted else None
        self.entries = 4 * size + min(triangle_size(size), MAX_BLOCK_ENTRIES)
        """At most, in the answer to one query."""
        self.entries += self.completion.most_entries if self.completion else 0
        self.entries += fitted.mixed.most_entries(size) if fitted and fitted.mixed else 0
        self.queries = MOST_QUERIES if fitted is None else 2 if problem.errors else 1
        if problem.path:
            self.queries = min(problem.path.folds, max(1, _ROUND_ENTRIES // self.entries))

    def answer_sizes(self, query: Query) -> Sizes:
        if self.completion:
            return self.completion.answer_sizes(query)
        return query.answer_sizes(self._outputs)


class Best(NamedTuple):
    x: Vector
    objective: float
    gap: float | None
    """None if nothing is known of it."""
    proven: bool
    tol: float
    findings: tuple[Finding, ...]


class Fitting:
    """Give `tell` all agents' sums for the `queries`, until there is a `verdict`."""

    def __init__(
        self, problem: Problem, workload: Workload, tol: float, convexity: float, start: Vector
    ) -> None:
        self._problem, self._workload, self._tol = problem, workload, tol
        self._convexity, self._shape = convexity, RoundShape(problem)
        self.solver = self._new_solver(None, start)
        self.parameters = problem.regression.family.parameters if problem.regression else ()
        self.verdict: Verdict | None = None
        self.estimates: Estimates | None = None
        self.validation: CrossValidation | None = None
        self.rounds = 0
        self._held: np.ndarray | None = None
        self._accepted, self._parameters_gap = False, 0.0
        self._best_parts: Terms = {}
        self._is_mixed = bool(problem.regression and problem.regression.mixed)
        self._mixed: MixedFit | None = None
        self._stages = self._run(start)
        self._asked = next(self._stages)

    @property
    def queries(self) -> tuple[Query, ...]:
        queries = self._asked or (self.solver.query,)
        if not self.parameters:
            return queries
        count = self._problem.fitted.family.statistic_count
        return tuple(replace(q, parameters=self.parameters, statistics=count) for q in queries)

    @property
    def may_guess(self) -> bool:
        """Only in the fit itself, and only if an agent's sums mean something on their own."""
        return not (self._asked or self._shape.completion or self.parameters or self._is_mixed)

    @property
    def best(self) -> Best | None:
        """The plain fit from which a mixed model starts is another model, so it never counts."""
        solver, mixed = self.solver, self._mixed
        if self._is_mixed:
            if not (mixed and mixed.best):
                return None
            weight, is_over = self._problem.fitted.totals.weight, self.verdict == "estimated"
            gap = mixed.gap / weight if is_over else None
            findings = (Finding("unidentified"),) if is_over and mixed.is_unidentified else ()
            return Best(
                mixed.best.x,
                mixed.best.value / weight,
                gap,
                False,
                max(self._tol, gap or 0.0),
                findings,
            )
        if not solver.descent.started:
            return None
        point = solver.descent.best
        return Best(point.x, point.value, *self._gap(), solver.tol, solver.findings)

    def _gap(self) -> tuple[float | None, bool]:
        (gap, proven), is_open = self.solver.reported_gap, self.verdict is None
        if self.parameters:  # the solver's proof holds only at these
            return None if is_open or gap is None else gap + self._parameters_gap, False
        if self.solver.verdict and is_open and not (proven or self._problem.regression):
            return None, False  # the probe may yet refute it
        return gap, proven

    def propose(self, x: Vector) -> None:
        """A guess from before the aliased columns were known may have moved them."""
        moves_held = self._held is not None and self.solver.objective.table(x)[:, self._held].any()
        if self.solver.gains_from_guesses and not moves_held:
            self.solver.propose(x)

    def complete(self, query: Query, sums: Sums) -> Sums:
        """From the agents' sums to those of the model."""
        if completion := self._shape.completion:
            sums = completion.complete(query, sums)
        return sums if self._held is None else sums.without(self._held, query.curvature)

    def tell(self, answers: Sequence[Sums]) -> bool:
        """True if the first query's point is accepted as the best so far."""
        self.rounds, self._accepted = self.rounds + 1, False
        before = self._mixed and self._mixed.best
        try:
            self._asked = self._stages.send(list(map(self.complete, self.queries, answers)))
        except StopIteration as finished:
            self.verdict = finished.value
        if self._is_mixed:
            return (self._mixed and self._mixed.best) is not before
        return self._accepted

    def _run(self, start: Vector) -> Rounds[Verdict | None]:
        problem, errors = self._problem, None
        if problem.path:
            self.validation, start = yield from cross_validate(
                problem.path, self._new_solver, start, self._shape.queries
            )
            self.solver = self._new_solver(self.validation.best, start)
        if problem.errors:
            errors = StandardErrors(self.solver.objective, problem.fitted, problem.errors)
            yield from self._first_round(errors)
        yield from self._minimise()
        if errors and self._is_mixed:
            return (yield from self._fit_mixed(errors))
        verdict = (yield from self._fit_parameters()) if self.parameters else self.solver.verdict
        if errors and verdict != "stuck":
            family = problem.fitted.family.at(self.parameters)
            self.estimates = yield from errors.estimate(self.solver, family)
            self._accepted = self.solver.descent.best.x is self._asked[0].x
        return verdict

    def _fit_mixed(self, errors: StandardErrors) -> Rounds[Verdict]:
        from anylag.analyses.mixed import MixedFit

        fitted, finding = self._problem.fitted, self.solver.finding
        if finding and finding.kind == "separated":
            names = fitted.space.feature_names()
            named = list_names([names[at] for at in finding.columns]) or "the intercept"
            words = (
                f"{fitted.family.separated} by {named}, so no finite mixed model is the optimum. "
                "Merge levels, or leave out such terms."
            )
            raise shareable_error(words)
        self._mixed = mixed = MixedFit(fitted, errors)
        yield from mixed.run(self.solver.descent.best.x)
        self.estimates = mixed.estimates() if mixed.is_settled else None
        return "estimated" if mixed.is_settled else "stuck"

    def _minimise(self) -> Rounds[None]:
        probe = Probe(self.solver)
        while self.solver.verdict is None:
            self._tell_solver(*(yield _SOLVERS_OWN))
            yield from probe.review()

    def _fit_parameters(self) -> Rounds[Verdict]:
        """A minimum may be only a local one, so the family may name another start to compare."""
        verdict, value = yield from self._alternate()
        first = self.parameters
        if rival := self._problem.fitted.family.at(first).rival_start():
            yield from self._minimise_at(rival)
            verdict, rivals_value = yield from self._alternate()
            if value < rivals_value - self._tol:
                yield from self._minimise_at(first)
                verdict, _ = yield from self._alternate()
        return verdict

    def _alternate(self) -> Rounds[tuple[Verdict, float]]:
        """Between them and the coefficients, as R's glm.nb does. With the value that they lower."""
        family, weight = self._problem.fitted.family, self._problem.fitted.totals.weight
        for _ in range(_MOST_REFITS):
            statistics = self._best_parts["statistics"]
            better, gain = family.at(self.parameters).refit(statistics)
            self._parameters_gap = gain / weight
            if self.solver.verdict == "stuck":
                break
            if self._parameters_gap <= _SETTLED * self._tol:
                return "estimated", self.solver.descent.best.value - statistics[1] / weight
            yield from self._minimise_at(better.parameters)
        return "stuck", math.inf

    def _minimise_at(self, parameters: tuple[float, ...]) -> Rounds[None]:
        self.parameters, self._accepted = parameters, False
        self.solver = self._new_solver(None, self.solver.descent.best.x)
        yield from self._minimise()

    def _tell_solver(self, sums: Sums) -> None:
        self._accepted = self.solver.tell(sums)
        if self._accepted and self.parameters:
            self._best_parts = sums.parts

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
                solver.query = replace(query, x=x)
                (sums,) = yield (solver.query,)
            sums = sums.without(self._held, query.curvature)
        self._tell_solver(sums)

    def _new_solver(self, penalty: float | None, start: Vector, share: float = 1.0) -> Newton:
        problem = self._problem
        if penalty is not None and problem.path:
            is_l1 = problem.path.penalty == "l1"
            problem = replace(problem, l1=penalty) if is_l1 else replace(problem, l2=penalty)
        return Newton(problem.objective(self._convexity), self._workload, share * self._tol, start)
