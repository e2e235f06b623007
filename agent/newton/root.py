"""The agent at the root of the tree: it opens the checkpoints, and guesses while one is overdue."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

from anylag.agent.method import AgentContext
from anylag.agent.newton.lateness import Absent, Lateness
from anylag.agent.newton.reporter import Reporter
from anylag.analyses.fit import Fitting
from anylag.common.arrays import Vector
from anylag.optim.newton.guess import Guesser, make_guesser
from anylag.optim.sums import Query, Sums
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
from anylag.protocol.secure.sums import MaskedSums
from anylag.runs.problem import Problem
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
        problem: Problem,
        plan: NewtonPlan,
        x: Vector,
        ask: Callable[[int, Question], None],
        masked: MaskedSums | None = None,
    ) -> None:
        self._agent, self._agents, self._ask, self._masked = agent, problem.agents, ask, masked
        self._sync = plan.sync or masked is not None  # only the sum over all can be read
        self._fitting = Fitting(problem, plan.workload, plan.tol, plan.convexity, x)
        self.x = self._fitting.solver.query.x
        self.reporter = Reporter()
        self._lateness = Lateness(problem.agents)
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
    def _may_guess(self) -> bool:
        return self._fitting.may_guess and not self._sync

    @property
    def wake_at(self) -> float:
        if self._open and self._may_guess:
            return self._lateness.roll_call_at
        return self._guessing.until if self._guessing and not self._solving else math.inf

    def advance(self, now: float) -> None:
        if now < self.wake_at:
            return
        if self._open:
            self._lateness.roll_call_at = math.inf
            self._ask(ROLL_CALL, self._question((), self._open, now))
        else:
            self._open_checkpoint(now)

    def receive(self, channel: int, answer: Answer, now: float) -> None:
        if channel == CHECKPOINT:
            self._answers, self._open = {CHECKPOINT: (answer, now)}, 0
        elif channel == GUESS:
            if self._guessing and self._guessing.number == answer.number and answer.sums:
                self._answers[GUESS] = answer, now
        elif self._open and (absent := self._lateness.called(answer, now)):
            known = self._guessing and self._guessing.absent == absent
            if self._may_guess and not (self._solving or known):
                self._guessing = _Guessing(make_guesser(self._fitting.solver), absent)
                self._ask_guess(self._guessing, now)

    @property
    def has_job(self) -> bool:
        return bool(self._answers)

    def take_job(self) -> Job:
        channel = min(self._answers)
        (answer, at), fitting, guessing = self._answers.pop(channel), self._fitting, self._guessing
        objective, self._solving = fitting.solver.objective, True
        work = (30.0 if objective.penalty else 10.0) * answer.nbytes
        if channel == GUESS:
            assert guessing is not None
            share = answer.rows / objective.rows if answer.rows else answer.agents / self._agents
            sums = fitting.complete(guessing.guesser.query, answer.sums[0])
            return Job(lambda: guessing.guesser.tell(sums, share), work, self._guessed)
        slow, number, updates = self._lateness.completed(answer, at), answer.number, answer.updates

        def then(result: JobResult, now: float) -> None:
            self._checked(result.value, number, updates, slow, now)

        return Job(lambda: fitting.tell(self._sums_in(answer)), work, then)

    def _sums_in(self, answer: Answer) -> tuple[Sums, ...]:
        if self._masked is None:
            return answer.sums
        return tuple(map(self._masked.uncover, answer.masked, self._fitting.queries))

    def _checked(
        self, accepted: bool, number: int, updates: int, slow: Absent | None, now: float
    ) -> None:
        fitting, solver, self._solving = self._fitting, self._fitting.solver, False
        if accepted and (best := fitting.best):
            self._best, self.x = number, best.x
        if solver.proposal_fell_short:
            self._lateness.note_poor_guess()
        self._report(accepted, updates, now)
        self._answers.clear()
        # The answer at the start was taken far from the first guess, and would only mislead it.
        if fitting.rounds > 1 or fitting.verdict or not fitting.may_guess:
            self._guessing = None
        if fitting.verdict:
            self._ask(CHECKPOINT, self._question((), self._best, now))
        elif slow and accepted and self._may_guess and self._should_settle():
            until = now + self._lateness.settling_seconds
            self._guessing = _Guessing(make_guesser(solver), slow, until)
            self._ask_guess(self._guessing, now)
        else:
            self._open_checkpoint(now)

    def _should_settle(self) -> bool:
        solver = self._fitting.solver
        confined = solver.descent.model.standin.held is not None
        return solver.gains_from_guesses and not (self._lateness.is_resting or confined)

    def _guessed(self, _: JobResult, now: float) -> None:
        guessing, self._solving = self._guessing, False
        assert guessing is not None
        guesser, absent = guessing.guesser, guessing.absent
        if self._open and (guesser.rounds > 1 or guesser.settled) and not guesser.ran_off:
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
        guessing, self._guessing, fitting = self._guessing, None, self._fitting
        self._answers.clear()
        guesser = guessing.guesser if guessing else None
        if guesser and guesser.rounds > 2 and not guesser.ran_off:
            fitting.propose(guesser.x)
        question = self._question(fitting.queries, self._best, now)
        self._open = question.number
        self._lateness.opened(now)
        self._ask(CHECKPOINT, question)

    def _ask_guess(self, guessing: _Guessing, now: float) -> None:
        self._answers.pop(GUESS, None)
        question = self._question((guessing.guesser.query,), self._best, now, guessing.absent)
        guessing.number = question.number
        self._ask(GUESS, question)

    def _question(
        self, queries: tuple[Query, ...], checkpoint: int, now: float, absent: Absent | None = None
    ) -> Question:
        left_out = (absent.without, absent.cut) if absent else ()
        return Question(next(self._numbers), queries, checkpoint, self._agent.clock(now), *left_out)

    def _report(self, accepted: bool, updates: int, now: float) -> None:
        fitting, solver = self._fitting, self._fitting.solver
        if (best := fitting.best) is None:
            self.reporter.note_round(None, None, None, (fitting.rounds, 0, False))
            return
        point = TracePoint(self._agent.clock(now), updates, best.objective, best.gap, 0.0)
        extras = fitting.estimates, fitting.validation, fitting.parameters
        self.reporter.note_round(
            Checkpoint(*best, *extras),
            point if accepted or fitting.verdict else None,
            fitting.verdict,
            (fitting.rounds, solver.renewals, bool(solver.descent.model.standin.blocks)),
        )
