"""Begins a method's plans on the links that work."""

from collections.abc import Callable, Sequence

from anylag.agent.live.iteration import LiveIteration
from anylag.agent.live.membership import Membership
from anylag.agent.method import AgentSide, Iteration
from anylag.common.arrays import Vector
from anylag.protocol.messages import Plan, Reply, Request


class LiveSide(AgentSide):
    def __init__(self, method: AgentSide, membership: Membership) -> None:
        super().__init__(method.agent, method.local)
        self._method, self._membership = method, membership

    def answer(self, request: Request) -> Reply:
        return self._method.answer(request)

    def work(self, request: Request) -> float:
        return self._method.work(request)

    def lasting_requests(self) -> Sequence[Request]:
        return self._method.lasting_requests()

    def restore(self, requests: Sequence[Request]) -> None:
        self._method.restore(requests)

    def begin(self, plan: Plan, x: Vector | None, epoch: int) -> Iteration:
        agreement = self._membership.agree(plan)
        method = self._method.begin(plan.with_links(agreement.links), x, epoch)
        return LiveIteration(self.agent, plan, self._membership, agreement, method)

    def take_over(self, running: Iteration) -> Callable[[], None]:
        assert isinstance(running, LiveIteration)
        commit = self._method.take_over(running.method)

        def commit_and_tell() -> None:
            commit()
            running.note_change()

        return commit_and_tell
