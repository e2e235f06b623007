"""The agent at the root of the tree: it opens the checkpoints, and guesses while one is overdue."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

from anylag.agent.method import AgentContext, LocalProblem
from anylag.agent.newton.lateness import Absent, Lateness
from anylag.agent.newton.reporter import Reporter
from anylag.common.arrays import Vector
from anylag.optim.newton.guess import Guesser, make_guesser
from anylag.optim.newton.solver import Newton
from anylag.optim.sums import Query
from anylag.protocol.newton_messages import (
    CHECKPOINT,
    GUESS,
    ROLL_CALL,
    Answer,
    Checkpoint,
    Guess,
    NewtonPlan,
    Question,
)
from anylag.protocol.node import Job, JobResult
from anylag.runs.result import TracePoint


@dataclass
class _Guessing:
    guesser: Guesser
    absent: Absent
    until: float = math.inf
    """Finite while the next checkpoint waits for the guess to settle."""
    number: int = 0


class Root:
    def __init__(
        self,
        agent: AgentContext,
        local: LocalProblem,
        plan: NewtonPlan,
        x: Vector,
        ask: Callable[[int, Question], None],
    ) -> None:
        self._agent, self._problem, self._sync, self._ask = agent, local.problem, plan.sync, ask
        self._solver = Newton(local.problem.objective(plan.convexity), plan.workload, plan.tol, x)
        self.x = self._solver.query.x
        self.reporter = Reporter()
        self._lateness = Lateness(local.problem.agents)
        # A restarted root counts on from above all that it asked before.
        self._numbers = count((agent.incarnation << 40) + 1)
        self._open = self._best = 0
        """The numbers of the checkpoint that is awaited, or 0, and of the best one."""
        self._answers: dict[int, tuple[Answer, float]] = {}
        self._guessing: _Guessing | None = None
        self._solving = False

    def start(self, now: float) -> None:
        self._open_checkpoint(now)

    @property
    def wake_at(self) -> float:
        if self._open and not self._sync:
            return self._lateness.roll_call_at
        return self._guessing.until if self._guessing and not self._solving else math.inf

    def advance(self, now: float) -> None:
        if now < self.wake_at:
            return
        if self._open:
            self._lateness.roll_call_at = math.inf
            self._ask(ROLL_CALL, self._question(None, self._open, now))
        else:
            self._open_checkpoint(now)

    def receive(self, channel: int, answer: Answer, now: float) -> None:
        if channel == CHECKPOINT:
            self._answers, self._open = {CHECKPOINT: (answer, now)}, 0
        elif channel == GUESS:
            if self._guessing and self._guessing.number == answer.number and answer.sums:
                self._answers[GUESS] = answer, now
        elif self._open and (absent := self._lateness.called(answer, now)):  # noqa: SIM102
            if not (self._solving or (self._guessing and self._guessing.absent == absent)):
                self._guessing = _Guessing(make_guesser(self._solver), absent)
                self._ask_guess(self._guessing, now)

    @property
    def has_job(self) -> bool:
        return bool(self._answers)

    def take_job(self) -> Job:
        channel = min(self._answers)
        (answer, at), solver, guessing = self._answers.pop(channel), self._solver, self._guessing
        sums, self._solving = answer.sums, True
        assert sums is not None
        work = 30.0 * sums.nbytes if solver.objective.penalty else 10.0 * sums.nbytes
        if channel == GUESS:
            assert guessing is not None
            share = answer.agents / self._problem.agents
            share = answer.rows / solver.objective.rows if answer.rows else share
            return Job(lambda: guessing.guesser.tell(sums, share), work, self._guessed)
        slow, number, updates = self._lateness.completed(answer, at), answer.number, answer.updates

        def then(result: JobResult, now: float) -> None:
            self._checked(result.value, number, updates, slow, now)

        return Job(lambda: solver.tell(sums), work, then)

    def _checked(
        self, accepted: bool, number: int, updates: int, slow: Absent | None, now: float
    ) -> None:
        solver, self._solving = self._solver, False
        if accepted:
            self._best, self.x = number, solver.descent.best.x
        if solver.proposal_fell_short:
            self._lateness.note_poor_guess()
        self._report(accepted, updates, now)
        self._answers.clear()
        # The answer at the start was taken far from the first guess, and would only mislead it.
        if solver.rounds > 1 or solver.verdict:
            self._guessing = None
        if solver.verdict:
            self._ask(CHECKPOINT, self._question(None, self._best, now))
        elif slow and accepted and not self._sync and self._should_settle():
            until = now + self._lateness.settling_seconds
            self._guessing = _Guessing(make_guesser(solver), slow, until)
            self._ask_guess(self._guessing, now)
        else:
            self._open_checkpoint(now)

    def _should_settle(self) -> bool:
        confined = self._solver.descent.model.standin.held is not None
        return self._solver.gains_from_guesses and not (self._lateness.is_resting or confined)

    def _guessed(self, _: JobResult, now: float) -> None:
        guessing, self._solving = self._guessing, False
        assert guessing is not None
        guesser, absent = guessing.guesser, guessing.absent
        if self._open and (guesser.rounds > 1 or guesser.settled):
            value, best = guesser.descent.best.value, self.reporter.best
            if best is None or value < best.objective - best.tol:
                names = *absent.without, *absent.cut
                self.reporter.note_guess(Guess(guesser.x, value, names, guesser.modelled))
        if CHECKPOINT in self._answers:
            return
        if not guesser.settled:
            self._ask_guess(guessing, now)
        elif not self._open:
            self._open_checkpoint(now)

    def _open_checkpoint(self, now: float) -> None:
        guessing, self._guessing, solver = self._guessing, None, self._solver
        self._answers.clear()
        if guessing and guessing.guesser.rounds > 2 and solver.gains_from_guesses:
            solver.propose(guessing.guesser.x)
        question = self._question(solver.query, self._best, now)
        self._open = question.number
        self._lateness.opened(now)
        self._ask(CHECKPOINT, question)

    def _ask_guess(self, guessing: _Guessing, now: float) -> None:
        self._answers.pop(GUESS, None)
        question = self._question(guessing.guesser.query, self._best, now, guessing.absent)
        guessing.number = question.number
        self._ask(GUESS, question)

    def _question(
        self, query: Query | None, checkpoint: int, now: float, absent: Absent | None = None
    ) -> Question:
        left_out = (absent.without, absent.cut) if absent else ()
        return Question(next(self._numbers), query, checkpoint, self._agent.clock(now), *left_out)

    def _report(self, accepted: bool, updates: int, now: float) -> None:
        solver = self._solver
        best, (gap, proven) = solver.descent.best, solver.reported_gap
        findings = (solver.finding,) if solver.finding else ()
        point = TracePoint(self._agent.clock(now), updates, best.value, gap, 0.0)
        self.reporter.note_round(
            Checkpoint(best.x, best.value, gap, proven, solver.tol, findings),
            point if accepted or solver.verdict else None,
            solver.verdict,
            (solver.rounds, solver.renewals, bool(solver.descent.model.standin.blocks)),
        )
