"""One plan of admm at one agent: its links, its pacing and its safeguard.

The agents regroup to switch the safeguard: it acts in a plan's odd epochs.
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Mapping

import numpy as np

from anylag.agent.admm.inquiries import Inquiries
from anylag.agent.link import Link
from anylag.agent.method import HUGE_SQUARED, AgentContext, Iteration
from anylag.agent.patience import Patience
from anylag.common.arrays import Vector
from anylag.common.errors import Diverged, RunError
from anylag.optim.admm.links import Exchange, Update
from anylag.optim.admm.local import Coupling, Solution
from anylag.optim.admm.penalties import LEAST, MOST
from anylag.optim.admm.safeguard import Safeguard
from anylag.optim.admm.windup import Windup
from anylag.protocol.admm_messages import AdmmPlan, Offer
from anylag.protocol.messages import Ack, Finish, Inquiry, LinkCheck, LinkMessage, Parcel, Reply
from anylag.protocol.node import Job, JobResult, Lane
from anylag.runs.coupling import Allocation
from anylag.runs.problem import Problem

_KEPT = 16  # each message halves what the earlier ones count for
_WINDOW = 8  # values are paced, so a wider window holds only what a late message would block
_STILL = 1e-26  # of the squared size: only rounding moves
_STILL_UPDATES = 20
_REST_SECONDS = 0.25


class AdmmIteration(Iteration):
    links: dict[str, Link]
    regroups_by_itself = True
    _exchange: Exchange
    _safeguard: Safeguard
    _windup: Windup | None = None
    """In a live run, unless it fits rows, which always have a solution."""

    def __init__(
        self,
        agent: AgentContext,
        plan: AdmmPlan,
        problem: Problem,
        inquiries: Inquiries,
        epoch: int,
    ) -> None:
        self._agent, self.plan, self._problem, self.epoch = agent, plan, problem, epoch
        self._inquiries, self._solver = inquiries, inquiries.solver
        self._agents = plan.live.agents if plan.live else problem.agents
        known = {c.name: c for c in (*self._solver.couplings, *problem.couplings, *plan.carried)}
        self._routes: dict[str, list[Coupling]] = {
            name: [known[carried] for carried in route] for name, route in plan.routes.items()
        }
        self._sizes = {name: sum(c.size for c in route) for name, route in self._routes.items()}
        self.largest_message = 32 * max(self._sizes.values(), default=0)
        self._in_lockstep = plan.sync or epoch % 2 == 1
        self.links = {
            name: Link(
                agent.run, epoch, agent.incarnation, ordered=self._in_lockstep, window=_WINDOW
            )
            for name in plan.routes
        }
        self._patience = Patience(self.links)
        self._inbox: dict[str, deque[Offer]] = {name: deque(maxlen=_KEPT) for name in self.links}
        """For each living neighbour, what no update has used yet."""
        self._latest: dict[str, Offer] = {}
        """The last that an update has used, from each living neighbour."""
        self._is_first, self._links_changed = True, False
        self._finished_at = self._size = 0.0
        self._still_updates = 0
        self._safeguard_key = f"safeguard {plan.serial}"
        self._is_up_to_date = False
        """Whether an update has been made in this epoch, and with the latest problem."""
        self._fits_links: bool | None = None
        """None until it is asked for."""
        self._was_wound_up_at_change = False

    @property
    def x(self) -> Vector:
        return self._inquiries.estimate(self._problem)

    @property
    def memory(self) -> dict[str, Vector]:
        links = self._windup.sound_memory if self._windup else self._exchange.memory
        return links | {self._safeguard_key: self._safeguard.memory}

    def recall(self, memory: Mapping[str, Vector]) -> None:
        kept, is_guarding = memory.get(self._safeguard_key), self.epoch % 2 == 1
        self._safeguard = Safeguard(self._agents, kept, is_guarding=is_guarding)
        self._exchange = self._exchange_with_the_living(memory)
        if self.plan.start is not None and self.epoch == self.plan.epoch:
            self._exchange.move_to(self._solver.terms_of(self.plan.start))
        if self.plan.live and self._problem.space is None:
            self._windup = Windup(self._exchange)

    def start(self, now: float, cpu_seconds: float) -> None:
        self._inquiries.is_guarded = self._safeguard.is_guarding

    @property
    def left_out(self) -> list[str]:
        return [name for name in self.links if name not in self._inbox]

    @property
    def has_estimate(self) -> bool:
        return self._inquiries.latest is not None

    @property
    def is_steady(self) -> bool:
        if not self._is_up_to_date or len(self._latest) < len(self._inbox):
            return False
        if self._fits_links is None:
            unused = ((name, offers[-1].pair) for name, offers in self._inbox.items() if offers)
            self._fits_links = self._exchange.fits(unused)
        return self._fits_links

    def note_settled(self) -> None:
        if self._windup:
            self._windup.note_settled()

    def note_change(self) -> None:
        self._exchange.note_change()
        self._was_wound_up_at_change = bool(self._windup and self._windup.is_wound_up)
        self._still_updates = 0
        if self._safeguard.is_guarding:
            self.wanted_epoch = self.fresh_epoch
        else:
            self._safeguard = Safeguard(self._agents, None, is_guarding=False)

    def take_over(self, inquiries: Inquiries) -> Callable[[], None]:
        """Solves the new problem once, for the targets of the last update."""
        solver = inquiries.solver
        last = self._inquiries.latest
        if last and not (self._windup and self._windup.is_far_out):
            weights = last.weights
            targets = last.solution.terms + last.prices / weights
            solution = solver.solve(targets, weights)
            inquiries.latest = Update(solution, weights * (targets - solution.terms), weights)

        def commit() -> None:
            self._inquiries, self._solver, self._is_up_to_date = inquiries, solver, False
            self._patience.note_news(self._finished_at)

        return commit

    def leave_out(self, silent: Collection[str]) -> None:
        if self._inbox.keys() <= set(silent):  # more likely it is cut off, or the run is over
            return
        for name in self._inbox.keys() & silent:
            del self._inbox[name]
            self._latest.pop(name, None)
            self._links_changed = True

    def receive(self, sender: str, message: LinkMessage, now: float) -> bool:
        if sender not in self.links:
            return isinstance(message, Ack)
        if not (isinstance(message, Ack | LinkCheck) or self._fits(sender, message)):
            return False
        if sender not in self._inbox:  # it is back, and all start afresh to seek ρ anew
            self.wanted_epoch = self.fresh_epoch
            return True
        for parcel in self.links[sender].accept(message, now):
            assert isinstance(parcel, Parcel)
            self._inbox[sender].append(parcel.content)
            if self._fits_links:  # links that do not fit stay so until the next update
                self._fits_links = None
            self.deadline = min(self.deadline, now + parcel.content.seconds_left)
            self._patience.note_received(sender, parcel, now)
            if self._still_updates:
                surprise = self._exchange.surprise(sender, parcel.content.pair)
                self._still_updates *= surprise <= _STILL * self._size
        return True

    def outgoing(self, now: float) -> list[tuple[str, object]]:
        sent: list[tuple[str, object]] = [
            (name, message) for name, link in self.links.items() for message in link.due(now)
        ]
        self._patience.note_sent(sent, now)
        return sent

    def inquire(self, inquiry: Inquiry, now: float) -> None:
        self._inquiries.ask(inquiry, now)

    def reply(self, now: float) -> Reply | None:
        return self._inquiries.reply(now)

    def allocation(self, finish: Finish | None) -> Allocation:
        return self._inquiries.allocation(self._problem, finish)

    @property
    def wake_at(self) -> float:
        return min([self._inquiries.wake_at, *[link.wake_at for link in self.links.values()]])

    def job_at(self, lane: Lane, now: float) -> float:
        if lane is not Lane.COST:
            return math.inf
        if self._inquiries.job or self._is_first:
            return -math.inf
        if now >= self.deadline:
            return math.inf
        if self._in_lockstep and self._inbox:  # a rest would hold up those who have work to do
            return -math.inf if all(self._inbox.values()) else math.inf
        due_at = -math.inf if all(self._inbox.values()) else self._patience.ends_at
        if self._still_updates > _STILL_UPDATES:
            return max(due_at, self._finished_at + _REST_SECONDS)
        return due_at

    def take_job(self, lane: Lane, now: float) -> Job:
        if job := self._inquiries.take_job():
            return job
        if self._links_changed:
            self._exchange = self._exchange_with_the_living(self._exchange.memory)
        news = [] if self._is_first else self._take_news()
        self._is_first = self._links_changed = False
        self._patience.note_began(now)
        self._latest.update(news)
        targets, weights = self._exchange.aim((name, offer.pair) for name, offer in news)
        solver, windup = self._solver, self._windup

        def solve() -> Solution | None:
            try:
                return solver.solve(targets, weights)
            except RunError:
                if windup and windup.is_far_out:  # the numbers are to blame, not the problem
                    return None
                raise

        return Job(solve, solver.work, self._updated, True)

    def _take_news(self) -> list[tuple[str, Offer]]:
        """In lockstep, the next message of each neighbour. Otherwise all that have come."""
        return [
            (name, offers.popleft())
            for name, offers in self._inbox.items()
            for _ in range(1 if self._in_lockstep else len(offers))
        ]

    def _exchange_with_the_living(self, memory: Mapping[str, Vector]) -> Exchange:
        routes = {name: self._routes[name] for name in self._inbox}
        # The links' mismatches add up along a path.
        tol = self.plan.live.tol / self._agents if self.plan.live else None
        is_plain = self._safeguard.is_guarding
        return Exchange(self._solver.couplings, routes, memory, is_plain=is_plain, tol=tol)

    def _updated(self, result: JobResult, now: float) -> None:
        exchange, safeguard, heard = self._exchange, self._safeguard, self._latest.values()
        if result.value is None:
            self._give_up(exchange.largest_name())
            return
        rounds_passed = 1.0 if self._in_lockstep else self._patience.rounds_passed
        with np.errstate(all="ignore"):
            self._inquiries.latest = exchange.settle(result.value, rounds_passed)
            residual, self._size = exchange.residual()
        if self._windup:
            self._windup.note_update(rounds_passed)
            if unbounded := self._windup.unbounded_name():
                self._give_up(unbounded)
        elif not self._size < HUGE_SQUARED:
            raise Diverged("its values or prices grew without bound")
        self._still_updates = self._still_updates + 1 if residual <= _STILL * self._size else 0
        self._inquiries.is_at_rest = self._still_updates > _STILL_UPDATES
        self._finished_at, self._is_up_to_date, self._fits_links = now, True, None
        self._patience.note_finished(now)
        if len(heard) == len(self._inbox):
            rounds = min([offer.round for offer in heard], default=safeguard.round)
            calm = min([offer.calm for offer in heard], default=safeguard.calm)
            if safeguard.should_switch(residual, self._size, rounds, calm):
                self.wanted_epoch = max(self.wanted_epoch, self.epoch + 1)
        born = self._agent.clock(now)
        self._agent.counters.count_update([max(born - offer.born, 0.0) for offer in heard])
        self._agent.counters.gradients += self._solver.gradients
        header = born, self.deadline - now, safeguard.round, safeguard.calm
        for name in self._inbox:
            self.links[name].post(Offer(exchange.pair(name), *header))
        if exchange.has_lone_names:
            self._patience.note_news(now)

    def _give_up(self, name: str) -> None:
        if self._was_wound_up_at_change:  # an earlier problem may be to blame
            self.wanted_epoch = max(self.wanted_epoch, self.fresh_epoch)
        else:
            self.diverged = name

    def _fits(self, sender: str, message: LinkMessage) -> bool:
        if not (isinstance(message, Parcel) and isinstance(message.content, Offer)):
            return False
        pair = message.content.pair
        if self.plan.live and (pair.sizes is None or len(pair.sizes) != len(pair.proposals)):
            return False
        return (
            len(pair.values) == len(pair.prices) == self._sizes[sender]
            and len(pair.proposals) == len(self._routes[sender])
            and all(LEAST / 2 < rho < 2 * MOST for rho in pair.proposals.tolist())
        )
