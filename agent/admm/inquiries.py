"""What an agent of admm tells the coordinator and its own user. It outlasts a regrouping."""

import math
from collections.abc import Callable

import numpy as np

from anylag.agent.method import AgentContext
from anylag.common.arrays import Vector, shaped, spans
from anylag.optim.admm.links import Update
from anylag.optim.admm.local import LocalSolver, Solution
from anylag.optim.cost import LocalCost
from anylag.protocol.admm_messages import AskLagrangian, AskSupport, Bound, LatestUpdate
from anylag.protocol.messages import Finish, Inquiry, Reply
from anylag.protocol.node import Job, JobResult
from anylag.protocol.rule_messages import Evaluation, Poll, Probe
from anylag.runs.coupling import Allocation, read_answer
from anylag.runs.problem import Problem


class Inquiries:
    def __init__(self, agent: AgentContext, solver: LocalSolver, cost: LocalCost) -> None:
        self._agent, self.solver, self._cost = agent, solver, cost
        self._has_limit = any(coupling.role == "limit" for coupling in solver.couplings)
        self.latest: Update | None = None
        self.is_guarded = self.is_at_rest = False
        self.job: Job | None = None
        """An answer that needs the solver."""
        self._poll: tuple[int, int, float] | None = None
        """Its serial, and the count of updates and the time at which it is due."""
        self._reply: Reply | None = None
        self._polled: dict[int, Solution] = {}
        """What it answered to the last Poll, and to the last that all agents answered."""

    def ask(self, inquiry: Inquiry, now: float) -> None:
        solver, serial = self.solver, inquiry.serial
        self._poll = self._reply = self.job = None
        match inquiry:
            case Poll(updates, within, answered=answered):
                self._polled = {at: kept for at, kept in self._polled.items() if at == answered}
                self._poll = serial, self._agent.counters.updates + updates, now + within
            case Probe(query):
                self._compute(lambda: Evaluation(self._cost.answer(query), 0.0, serial=serial))
            case AskLagrangian(prices):
                self._compute(lambda: _bound(solver.lagrangian(prices), serial))
            case AskSupport(direction, radius):
                radii = np.full(len(direction), radius)
                self._compute(lambda: _bound(solver.support(direction, radii), serial))

    @property
    def wake_at(self) -> float:
        return self._poll[2] if self._poll and self.latest else math.inf

    def reply(self, now: float) -> Reply | None:
        if (poll := self._poll) and (update := self.latest):
            serial, updates, due_at = poll
            if now >= due_at or self._agent.counters.updates >= updates:
                self._poll = None
                self._polled[serial] = update.solution
                self._answer_poll(update, serial)
        reply, self._reply = self._reply, None
        return reply

    def take_job(self) -> Job | None:
        job, self.job = self.job, None
        return job

    def estimate(self, problem: Problem) -> Vector:
        """Its own view of the run's answer, with zeros for the names that it does not hold."""
        known, couplings = self._by_name(), problem.couplings or self.solver.couplings
        parts = (known.get(c.name, np.zeros(c.size)) for c in couplings)
        return np.concatenate([np.zeros(0), *parts])

    def allocation(self, problem: Problem, finish: Finish | None) -> Allocation:
        """That of the run's end, or else its own latest."""
        if not (problem.couplings or problem.has_subproblems):
            return Allocation()
        if finish is None or finish.x is None:
            held, known = self.solver.couplings if self.latest else (), self._by_name()
            answer = read_answer(held, np.concatenate([np.zeros(0), *known.values()]))
            solution, violation = self.latest.solution if self.latest else None, {}
        else:
            answer, violation = read_answer(problem.couplings, finish.x), finish.violation
            solution = self._polled.get(finish.look)
        variables = self.solver.unpack(solution) if solution else {}
        local = {name: shaped(value, np.shape(value)) for name, value in variables.items()}
        return Allocation(*answer, violation, {self._agent.name: local} if solution else {})

    def _by_name(self) -> dict[str, Vector]:
        if (update := self.latest) is None:
            return {}
        couplings, known = self.solver.couplings, {}
        terms, prices = self.solver.plain_terms(update.solution), update.prices
        for coupling, place in zip(couplings, spans(c.size for c in couplings), strict=True):
            answers = {"shared": terms, "balance": prices, "limit": -prices}
            known[coupling.name] = answers[coupling.role][place]
        return known

    def _answer_poll(self, update: Update, serial: int) -> None:
        solution = update.solution
        state = self._agent.counters.copy(), self.is_guarded, self.is_at_rest

        def reply(terms: Vector, allowances: Vector | None) -> LatestUpdate:
            figures = terms, allowances, update.prices, update.weights, solution.cost
            return LatestUpdate(*figures, *state, serial=serial)

        if self._has_limit:
            self._compute(lambda: reply(self.solver.expressions(solution), solution.terms))
        else:
            self._reply = reply(self.solver.plain_terms(solution), None)

    def _compute(self, answer: Callable[[], Reply]) -> None:
        self.job = Job(answer, self.solver.work, self._computed)

    def _computed(self, result: JobResult, _: float) -> None:
        self._reply = result.value


def _bound(value: float, serial: int) -> Bound:
    return Bound(value if math.isfinite(value) else None, serial=serial)
