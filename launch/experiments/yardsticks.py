"""How far the agents' iterates are from the answer. It is measured after a run, not in it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from anylag.agent.source import Source
from anylag.common.arrays import Vector, spans
from anylag.common.errors import InputError, RunError
from anylag.coordinator.outcome import Outcome
from anylag.coordinator.saving import RunWriter
from anylag.launch.simulator import run_simulation
from anylag.launch.task import Observer, Parts, Task, make_spec
from anylag.optim.admm.local import Coupling
from anylag.optim.sums import Query
from anylag.runs.problem import Problem
from anylag.runs.result import Report
from anylag.runs.setting_groups import DEFAULT_TOL

Error = Callable[[Vector], float]
"""Of an array with a row for each agent."""

_USUAL_FALL = 1e-4
_USUAL_DISTANCE = 1e-3
_REFERENCE_SECONDS = 60.0


@dataclass(frozen=True)
class Yardstick(ABC):
    tol: float
    name: ClassVar[str]

    def run_tol(self, method: object) -> float:
        """A run's own, so that none ends as converged before its error is within `tol`."""
        return self.tol

    @abstractmethod
    def error_on(self, problem: Problem, sources: Mapping[str, Source]) -> Error: ...


@dataclass(frozen=True)
class ObjectiveGap(Yardstick):
    optimum: float
    name = "f(x̄) − f*"

    def error_on(self, problem: Problem, sources: Mapping[str, Source]) -> Error:
        costs = [source.cost(problem, name) for name, source in sources.items()]
        objective = problem.objective()

        def gap(iterates: Vector) -> float:
            x = problem.from_users_units(iterates.mean(axis=0))
            x = objective.penalty.clip(x) if objective.penalty else x
            first, *others = (cost.answer(Query(x, is_trial=True)) for cost in costs)
            return objective.point(x, sum(others, first)).value - self.optimum

        return gap


@dataclass(frozen=True)
class Distance(Yardstick):
    """For subproblems and costs with a prox, whose cost means little at a point that is off."""

    couplings: tuple[Coupling, ...]
    answer: Vector
    name = "largest relative error"

    def run_tol(self, method: object) -> float:
        """admm's is relative too. A rule's is on the objective."""
        return self.tol / 100 if method in ("auto", "admm") else _as_gap(self.tol)

    def error_on(self, problem: Problem, sources: Mapping[str, Source]) -> Error:
        scales = np.full((len(sources), len(self.answer)), math.inf)
        places = dict(zip(self.couplings, spans(c.size for c in self.couplings), strict=True))
        for row, source in zip(scales, sources.values(), strict=True):
            for coupling in source.ties.couplings if source.ties else ():
                size = np.abs(self.answer[places[coupling]]).max()
                # An answer of 0, as a slack limit's price is, gives no size to go by.
                row[places[coupling]] = size if size > self.tol / 100 else 1.0
        return lambda iterates: float((np.abs(iterates - self.answer) / scales).max())


@dataclass(frozen=True)
class UsersError(Yardstick):
    function: Error
    name = "error"

    def run_tol(self, method: object) -> float:
        return _as_gap(self.tol)

    def error_on(self, problem: Problem, sources: Mapping[str, Source]) -> Error:
        def error(iterates: Vector) -> float:
            if np.size(size := self.function(iterates)) != 1:
                raise InputError(f"error= must return one number, not shape {np.shape(size)}.")
            return float(np.ravel(size)[0])

        return error


def _as_gap(distance: float) -> float:
    """The objective shows only the square of a distance."""
    return min(DEFAULT_TOL, distance**2 / 1e4)


def choose_yardstick(
    parts: Parts,
    model: Mapping[str, Any],
    tol: float | None,
    optimum: float | None,
    error: Error | None,
) -> tuple[Yardstick, tuple[str, ...]]:
    """With the warnings about the data. `model` has the options that define the problem."""
    if error is not None:
        if tol is None or optimum is not None:
            raise InputError("With error=, give tol= in its units, and no optimum=.")
        return UsersError(tol, error), ()
    problem, sources, warnings = _define(parts, model)
    if problem.couplings:
        if optimum is not None:
            raise InputError("Subproblems and costs with a prox have no f(x̄), and so no optimum=.")
        tol = tol or _USUAL_DISTANCE
        report = _solve(parts, model, tol / 1000)
        named = {**report.shared, **report.prices}
        answer = np.concatenate([np.ravel(named[c.name]) for c in problem.couplings])
        return Distance(tol, problem.couplings, answer), warnings
    _check_one_objective(problem, parts)
    if tol is None:
        start = ObjectiveGap(0.0, 0.0).error_on(problem, sources)(np.zeros((1, problem.dimension)))
        fall = _USUAL_FALL * (start - (_lowest(parts, model, None) if optimum is None else optimum))
        tol = float(f"{fall:.0e}") if 0 < fall < math.inf else DEFAULT_TOL
    optimum = _lowest(parts, model, tol / 1000) if optimum is None else optimum
    return ObjectiveGap(tol, optimum), warnings


def _check_one_objective(problem: Problem, parts: Parts) -> None:
    """f must be the sum of the agents' costs, and the same for every seed."""
    if not (fitted := problem.regression):
        return
    formula = fitted.space.formula
    if fitted.event_times:
        raise InputError(
            "With one baseline for all agents, the loss is no sum over them. Give a list of "
            "shards and --baseline site, or an error= of your own."
        )
    if parts.agents is None and (fitted.family.has_baseline or (formula and formula.has_site)):
        raise InputError(
            "This model depends on which agent has which rows, and each seed splits the table "
            "anew. Give a list of shards."
        )


def _define(
    parts: Parts, model: Mapping[str, Any]
) -> tuple[Problem, Mapping[str, Source], tuple[str, ...]]:
    """By a run with no time for any update."""
    task = parts.task(make_spec({**model, "max_seconds": 1e-9}, parts.agents))
    outcome = simulate(task)
    assert outcome.problem is not None
    return outcome.problem, task.sources, outcome.data_warnings


def _lowest(parts: Parts, model: Mapping[str, Any], tol: float | None) -> float:
    objective = _solve(parts, model, tol).objective
    assert objective is not None
    return objective


def _solve(parts: Parts, model: Mapping[str, Any], tol: float | None) -> Report:
    options = {**model, "tol": tol, "max_seconds": _REFERENCE_SECONDS}
    report = simulate(parts.task(make_spec(options, parts.agents))).report
    if report.status != "converged":
        raise RunError(
            f"The run that finds the answer to compare with ended as {report.status}. "
            f"{report.message} Give a larger tol, or optimum= or error=."
        )
    return report


def simulate(task: Task) -> Outcome:
    """Raises if the run fails."""
    outcome = run_simulation(task, Observer(), RunWriter(None))
    if outcome.report.status in ("failed", "diverged"):
        raise (InputError if outcome.bad_input else RunError)(outcome.report.message)
    return outcome
