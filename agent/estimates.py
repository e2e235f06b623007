"""From an agent's iteration to its estimate, for its own user and for the dashboard."""

from dataclasses import replace
from itertools import islice

import numpy as np

from anylag.agent.ending import Ending
from anylag.agent.setup import RunningPlan
from anylag.common.arrays import Vector
from anylag.protocol.messages import Finish, Standing
from anylag.runs.estimate import Estimate
from anylag.runs.model import Model
from anylag.runs.problem import Problem
from anylag.runs.result import EXIT_CODES

_NAMES_TOLD, _ENTRIES_TOLD = 32, 64  # so that a heartbeat stays short


class Estimates:
    def __init__(self, name: str) -> None:
        self._name = name
        self._estimate: Estimate | None = None
        self._made_from: tuple[RunningPlan, tuple[object, ...]] | None = None

    def latest(
        self, begun: RunningPlan | None, updates: int, ending: Ending | None
    ) -> Estimate | None:
        if begun is None:
            return None
        iteration = begun.iteration
        finish = ending.finish if ending and ending.has_run_model else None
        settled = EXIT_CODES[finish.status] == 0 if finish else iteration.is_settled
        moment = updates, settled, iteration.diverged, finish is None
        if self._made_from and self._made_from[0] is begun and self._made_from[1] == moment:
            return self._estimate
        self._made_from = begun, moment
        if finish or iteration.has_estimate:
            self._estimate = self._read(begun, finish, settled)
        elif self._estimate:  # under a new plan, the last one stands until the first update
            self._estimate = replace(self._estimate, settled=False, diverged=False)
        return self._estimate

    def standing(self, begun: RunningPlan | None, updates: int) -> Standing | None:
        """Only in a live run."""
        if not (begun and begun.saved.plan.live and (known := self.latest(begun, updates, None))):
            return None
        named = known.shared | known.prices if known.x is None else {"x": known.x}
        told = islice(named.items(), _NAMES_TOLD)
        values = {name: np.ravel(value)[:_ENTRIES_TOLD] for name, value in told}
        rows, smoothness = begun.side.local.rows, begun.iteration.smoothness
        return Standing(known.settled, known.diverged, known.neighbours, values, rows, smoothness)

    def _read(self, begun: RunningPlan, finish: Finish | None, settled: bool) -> Estimate:
        iteration, problem = begun.iteration, begun.saved.define.problem
        answer, x = iteration.allocation(finish), None
        if not problem.has_subproblems:
            x = _in_users_units(
                problem, finish.x if finish and finish.x is not None else iteration.x
            )
        local = answer.local.get(self._name, {})
        neighbours = tuple(name for name in iteration.links if name not in iteration.left_out)
        return Estimate(
            x, answer.shared, answer.prices, local, neighbours, settled, bool(iteration.diverged)
        )


def _in_users_units(problem: Problem, x: Vector) -> Vector:
    if problem.space is None:
        return x.copy()
    model = Model.at(problem, x)
    table = np.column_stack([model.weights, model.biases]) if problem.intercept else model.weights
    return table if problem.outputs > 1 else table[0]
