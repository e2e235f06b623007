"""Gives each plan of admm the solver of this agent's problem."""

from anylag.agent.admm.inquiries import Inquiries
from anylag.agent.admm.iteration import AdmmIteration
from anylag.agent.method import AgentSide, Iteration
from anylag.common.arrays import Vector
from anylag.common.errors import RunError
from anylag.optim.admm.local import LocalSolver, SolvedCost
from anylag.protocol.admm_messages import AdmmPlan
from anylag.protocol.messages import Plan


class AdmmSide(AgentSide):
    _inquiries: Inquiries | None = None

    def begin(self, plan: Plan, x: Vector | None, epoch: int) -> Iteration:
        assert isinstance(plan, AdmmPlan)
        self._inquiries = self._inquiries or Inquiries(self.agent, self._solver(plan))
        return AdmmIteration(self.agent, plan, self.local.problem, self._inquiries, epoch)

    def _solver(self, plan: AdmmPlan) -> LocalSolver:
        if not isinstance(self.local.cost, SolvedCost):
            raise RunError("admm needs a subproblem or a prox")
        return self.local.cost.solver
