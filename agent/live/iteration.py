"""One epoch of a live run at one agent: a method's iteration, on the links that work.

Whenever those change, the agents regroup. Each also counts how many hops around it all agents are
steady. Once that covers the network it has *settled*, and makes no more updates. Nor does it
once some agent has diverged, until the next change.
"""

import math
from collections.abc import Collection, Mapping

from anylag.agent.live.membership import Agreement, Membership
from anylag.agent.method import AgentContext, Iteration
from anylag.common.arrays import Vector
from anylag.protocol.live_messages import Calm, Presence
from anylag.protocol.messages import Finish, Inquiry, LinkMessage, Plan, Reply
from anylag.protocol.node import Job, Lane
from anylag.runs.coupling import Allocation

_FIRST_REPEAT = 0.06
"""A new presence may be lost, so it goes again after this, and then ever more seldom."""
_REPEATS_TO_LOSS, _LONGEST_REPEAT = 5, 1.0
_PRESENCE_BYTES = 1 << 20


class LiveIteration(Iteration):
    regroups_by_itself = True

    def __init__(
        self,
        agent: AgentContext,
        plan: Plan,
        membership: Membership,
        agreement: Agreement,
        method: Iteration,
    ) -> None:
        assert plan.live is not None
        self._agent, self.plan, self.method = agent, plan, method
        self._membership, self._agreement = membership, agreement
        self._in_use = agreement.links
        self.epoch, self.links, self.smoothness = method.epoch, method.links, method.smoothness
        self.largest_message = max(method.largest_message, _PRESENCE_BYTES)
        self._keys = {peer.name: peer.key for peer in plan.neighbours}
        self._longest_repeat = min(plan.lost_after / _REPEATS_TO_LOSS, _LONGEST_REPEAT)
        self._announced: tuple[object, ...] = ()
        self._announce_at, self._repeat_after = -math.inf, _FIRST_REPEAT
        self._calm = Calm(membership.revision, 0, plan.live.agents)

    @property
    def x(self) -> Vector:
        return self.method.x

    @property
    def memory(self) -> dict[str, Vector]:
        return self.method.memory

    @property
    def has_estimate(self) -> bool:
        return self.method.has_estimate

    @property
    def is_settled(self) -> bool:
        return self._calm.hops >= self._calm.needed

    @property
    def left_out(self) -> list[str]:
        return [name for name in self._keys if name not in self._in_use]

    def allocation(self, finish: Finish | None) -> Allocation:
        return self.method.allocation(finish)

    def recall(self, memory: Mapping[str, Vector]) -> None:
        self.method.recall(memory)

    def start(self, now: float, cpu_seconds: float) -> None:
        self._membership.keep_only(self.plan.neighbours)
        self.method.deadline = self.deadline
        self.method.start(now, cpu_seconds)
        self._agree()

    def leave_out(self, silent: Collection[str]) -> None:
        if (keys := frozenset(self._keys[name] for name in silent)) != self._membership.silent:
            self._membership.silent = keys
            self._agree()

    def note_change(self) -> None:
        """Of this agent's own problem."""
        self.smoothness = self.method.smoothness
        self._revise(self._membership.revision + 1)

    def receive(self, sender: str, message: LinkMessage, now: float) -> bool:
        return sender not in self.links or self.method.receive(sender, message, now)

    def note_presence(self, sender: str, presence: Presence) -> None:
        membership, key = self._membership, self._keys[sender]
        old = membership.heard.get(key)
        if not membership.note(key, presence):
            return
        if old is None or old.incarnation != presence.incarnation:
            self._announced = ()  # it may have missed this agent's
        if old and old.incarnation != presence.incarnation:
            self._regroup()
        if old is None or old.stance != presence.stance:
            self._agree()
        if presence.calm.revision > membership.revision:
            self._revise(presence.calm.revision)

    def outgoing(self, now: float) -> list[tuple[str, object]]:
        sent = self.method.outgoing(now)
        self.wanted_epoch = max(self.wanted_epoch, self.method.wanted_epoch)
        if any(map(self.method.is_out_of_step, self.links)):
            self._regroup()
        was_settled, self._calm = self.is_settled, self._count_calm()
        self.diverged = self._calm.diverged
        if self.is_settled and not was_settled:
            self.method.note_settled()
        return [*self._presences(now), *sent]

    def is_out_of_step(self, neighbour: str) -> bool:
        return False  # it regroups by itself

    def inquire(self, inquiry: Inquiry, now: float) -> None:
        pass

    def reply(self, now: float) -> Reply | None:
        return None

    @property
    def wake_at(self) -> float:
        return min(self.method.wake_at, self._announce_at)

    def job_at(self, lane: Lane, now: float) -> float:
        return math.inf if self.is_resting else self.method.job_at(lane, now)

    def take_job(self, lane: Lane, now: float) -> Job:
        return self.method.take_job(lane, now)

    def _agree(self) -> None:
        self._agreement = self._membership.agree(self.plan)
        if self._agreement.links != self._in_use:
            self._regroup()

    def _regroup(self) -> None:
        self.wanted_epoch = max(self.wanted_epoch, self.fresh_epoch)

    def _revise(self, revision: int) -> None:
        if self.diverged or self.method.diverged:
            self._regroup()
        self.diverged = ""
        self._membership.revision, self._calm = revision, Calm(revision, 0, self._calm.needed)
        self.method.note_change()

    def _count_calm(self) -> Calm:
        """One more than the least of the neighbours' counts for this epoch and this revision."""
        revision, needed, counts = self._membership.revision, self._calm.needed, []
        diverged = self._calm.diverged or self.method.diverged
        for name in self._in_use:
            presence = self._membership.heard.get(self._keys[name])
            if presence and (presence.epoch, presence.calm.revision) == (self.epoch, revision):
                counts.append(presence.calm.hops)
                needed = max(needed, presence.calm.needed)
                diverged = diverged or presence.calm.diverged
            else:
                counts.append(0)
        if self.wanted_epoch > self.epoch:
            return Calm(revision, 0, needed)
        is_steady = not diverged and self.method.is_steady
        hops = min(min(counts, default=needed) + 1, needed) if is_steady else 0
        return Calm(revision, hops, needed, diverged)

    def _presences(self, now: float) -> list[tuple[str, object]]:
        if (news := (self._agreement.stances, self._calm)) != self._announced:
            self._announced, self._repeat_after = news, _FIRST_REPEAT
        elif now < self._announce_at:
            return []
        self._announce_at = now + min(self._repeat_after, self._longest_repeat)
        self._repeat_after = min(2 * self._repeat_after, self._longest_repeat)
        self._membership.serial += 1
        header = self._agent.run, self.epoch, self._agent.incarnation, self._membership.serial
        stances = self._agreement.stances.items()
        return [(name, Presence(*header, stance, self._calm)) for name, stance in stances]
