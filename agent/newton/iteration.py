"""newton at any agent: pass each question down the tree, answer it, and pass the sum up."""

import math

import numpy as np

from anylag.agent.link import Link
from anylag.agent.method import AgentContext, AgentSide, Iteration, LocalProblem
from anylag.agent.newton.root import Root
from anylag.agent.newton.subtree import Subtree
from anylag.analyses.fit import RoundShape
from anylag.common.arrays import Vector
from anylag.optim.blocks import triangle_size
from anylag.optim.sums import Query, Sums
from anylag.protocol.codec import digest
from anylag.protocol.messages import Ack, Inquiry, LinkMessage, Parcel, Plan, Reply, Value
from anylag.protocol.newton_messages import (
    CHANNELS,
    CHECKPOINT,
    GUESS,
    ROLL_CALL,
    Answer,
    NewtonPlan,
    Question,
)
from anylag.protocol.node import Job, JobResult, Lane
from anylag.protocol.secure import fixed_point

_SILENT_SECONDS = 1.5  # three pings
_BYTES_PER_NAME = 300


class NewtonSide(AgentSide):
    def work(self, request: object) -> float:
        return 10.0 * self.local.problem.dimension

    def begin(self, plan: Plan, x: Vector | None, epoch: int) -> Iteration:
        assert isinstance(plan, NewtonPlan)
        problem = self.local.problem
        if x is None or problem.path:  # a path of its own is measured at the null model
            x = np.zeros(problem.dimension)
            x.reshape(problem.outputs, -1)[:, problem.width :] = plan.intercepts[:, None]
        return NewtonIteration(self.agent, self.local, plan, x, epoch)


class NewtonIteration(Iteration):
    lanes = tuple(Lane)
    plan: NewtonPlan
    forwards = learns_iterate_later = True
    _out_of_time = False

    def __init__(
        self, agent: AgentContext, local: LocalProblem, plan: NewtonPlan, x: Vector, epoch: int
    ) -> None:
        self._agent, self._local, self.plan, self.epoch, self._x = agent, local, plan, epoch, x
        problem, names = local.problem, [peer.name for peer in plan.neighbours if peer.weight]
        self._children = [name for name in names if name != plan.parent]
        self._links = {
            (name, channel): Link(
                agent.run, self.epoch, agent.incarnation, ordered=False, channel=channel
            )
            for name in names
            for channel in CHANNELS
        }
        self.links = {name: self._links[name, CHECKPOINT] for name in names}
        self._shape = shape = RoundShape(problem)
        self._subtrees = [
            Subtree(agent.name, self._children, shape, local.masked) for _ in CHANNELS
        ]
        self._due: dict[int, Question] = {}
        """By channel, the questions that this agent has yet to start on."""
        self._heard_at = dict.fromkeys(self._children, 0.0)
        self._patience = min(_SILENT_SECONDS, 0.6 * plan.lost_after)
        self._evaluated = 0
        self._best = 0
        """The numbers of its last checkpoint, and of the one that `x` is."""
        self.root = None if plan.parent else Root(agent, problem, plan, x, self._ask, local.masked)
        entries = shape.entries + problem.outputs**2 + 2048
        self.largest_message = (fixed_point.BYTES if local.masked else 8) * entries * shape.queries
        self.largest_message += _BYTES_PER_NAME * (problem.agents + 16)

    @property
    def x(self) -> Vector:
        return self.root.x if self.root else self._x

    def start(self, now: float, cpu_seconds: float) -> None:
        self._heard_at = dict.fromkeys(self._children, now)
        if self.root:
            self.root.start(now)

    def receive(self, sender: str, message: LinkMessage, now: float) -> bool:
        if isinstance(message, Value) or not (link := self._links.get((sender, message.channel))):
            return isinstance(message, Ack)
        self.heard(sender, now)
        if isinstance(message, Parcel) and not self._expects(sender, message):
            return False
        if not (link.accept(message, now) and isinstance(message, Parcel)):
            return True
        if isinstance(message.content, Answer):
            self._subtrees[message.channel].take(sender, message.content)
        else:
            self._ask(message.channel, message.content)
        return True

    def is_out_of_step(self, neighbour: str) -> bool:
        """The last question names the best point, which a restarted agent may not have."""
        question = self._subtrees[CHECKPOINT].question
        if self.root or question is None:
            return False
        return not question.queries and question.checkpoint != self._best

    def heard(self, sender: str, now: float) -> None:
        if sender in self._heard_at:
            self._heard_at[sender] = now

    def outgoing(self, now: float) -> list[tuple[str, object]]:
        self._out_of_time = now >= self.deadline
        if self.root and not self._out_of_time:
            self.root.advance(now)
        for channel, subtree in enumerate(self._subtrees):
            if not subtree.is_open:
                continue
            silent = self._silent(now) if channel == ROLL_CALL else ()
            if (answer := subtree.close(silent)) is None:
                continue
            if self.root:
                self.root.receive(channel, answer, now)
            else:
                self._links[str(self.plan.parent), channel].post(answer)
        return [(name, sent) for (name, _), link in self._links.items() for sent in link.due(now)]

    def inquire(self, inquiry: Inquiry, now: float) -> None:
        if self.root:
            self.root.reporter.inquire(inquiry, now)

    def reply(self, now: float) -> Reply | None:
        return self.root.reporter.reply(now) if self.root else None

    @property
    def wake_at(self) -> float:
        times = [link.wake_at for link in self._links.values()]
        awaited = self._subtrees[ROLL_CALL].awaited()
        times += [max(self._heard_at[name] for name in awaited) + self._patience] if awaited else []
        if self.root:
            times += [self.root.reporter.wake_at]
            times += [] if self._out_of_time else [self.root.wake_at]
        return min(times, default=math.inf)

    def job_at(self, lane: Lane, now: float) -> float:
        if lane is Lane.SOLVER:
            return -math.inf if self.root and self.root.has_job else math.inf
        return -math.inf if self._due and now < self.deadline else math.inf

    def take_job(self, lane: Lane, now: float) -> Job:
        if lane is Lane.SOLVER:
            assert self.root is not None
            return self.root.take_job()
        agent, local = self._agent, self._local
        channel, began_at = min(self._due), now
        question = self._due.pop(channel)
        queries = question.queries

        def answered(result: JobResult, now: float) -> None:
            agent.counters.count_update([max(agent.clock(now) - question.born, 0.0)])
            agent.counters.gradients += len(queries)
            if channel == CHECKPOINT:
                self._evaluated = question.number
            seconds, updates = {agent.name: now - began_at}, agent.counters.updates
            sums, masked = ((), result.value) if local.masked else (result.value, ())
            answer = Answer(question.number, sums, 1, local.rows, updates, seconds, masked=masked)
            self._subtrees[channel].take(agent.name, answer)

        work = sum(map(self._work, queries))
        if local.masked:
            work += 10.0 * len(local.masked.keys) * sum(map(local.masked.size, queries))
        return Job(lambda: self._answer(question), work, answered, is_update=True)

    def _answer(self, question: Question) -> tuple[Sums, ...] | tuple[bytes, ...]:
        cost, masked = self._local.cost, self._local.masked
        if masked is None:
            return tuple(map(cost.answer, question.queries))
        # With the question in it, sites that were asked different ones give no total.
        label = f"{self.epoch} ".encode() + digest(question)
        return tuple(
            masked.cover(cost.answer(query), query, label + str(at).encode())
            for at, query in enumerate(question.queries)
        )

    def _ask(self, channel: int, question: Question) -> None:
        name, subtree = self._agent.name, self._subtrees[channel]
        if (last := subtree.question) and last.number == question.number:
            return  # from a parent that has restarted; the link sends the answer again
        if channel == CHECKPOINT:
            self._due.pop(GUESS, None)
            if last and last.queries and last.number == question.checkpoint:
                self._x, self._best = last.queries[0].x, last.number
        subtree.ask(question)
        self._due.pop(channel, None)
        for child in self._children:
            if child not in question.cut:
                self._links[child, channel].post(question)
        if channel == ROLL_CALL and self._evaluated == question.checkpoint:
            subtree.take(name, Answer(question.number, agents=1, rows=self._local.rows))
        elif channel == ROLL_CALL:
            subtree.take(name, Answer(question.number, late=(name,)))
        elif name in question.without:
            subtree.take(name, Answer(question.number))
        elif question.queries:
            self._due[channel] = question

    def _expects(self, sender: str, parcel: Parcel) -> bool:
        content, subtree = parcel.content, self._subtrees[parcel.channel]
        if sender != self.plan.parent:
            return isinstance(content, Answer) and not subtree.is_misshapen(content)
        problem = self._local.problem
        size = problem.width + problem.intercept
        if not isinstance(content, Question) or len(content.queries) > self._shape.queries:
            return False
        return all(query.fits(size, problem.outputs) for query in content.queries)

    def _silent(self, now: float) -> list[str]:
        return [name for name, at in self._heard_at.items() if now >= at + self._patience]

    def _work(self, query: Query) -> float:
        problem, work = self._local.problem, self._local.cost.work
        if (request := query.curvature) is None:
            return work * (3 if query.move or query.ray is not None else 1)
        count, size = request.blocks(problem.width + problem.intercept, problem.outputs)
        share = request.share * (10 if request.form == "factor" else 1)
        return work * (1 + share * size / 16) + 10.0 * count * triangle_size(size)
