"""Gives each plan of admm the solver of this agent's problem."""

import dataclasses
from collections.abc import Callable

import numpy as np

from anylag.agent.admm.inquiries import Inquiries
from anylag.agent.admm.iteration import AdmmIteration
from anylag.agent.method import Iteration, MetricSide
from anylag.common.arrays import Vector
from anylag.optim.admm.coordinates import Coordinates, metric_term
from anylag.optim.admm.local import LocalSolver, SolvedCost
from anylag.optim.admm.smooth import ROUGH, TIGHT, SmoothSolver
from anylag.optim.metric import Identity, make_metric
from anylag.optim.objective import Objective
from anylag.protocol.admm_messages import AdmmPlan
from anylag.protocol.messages import Plan, Reply, Request
from anylag.protocol.rule_messages import AskCurvature, Entries


class AdmmSide(MetricSide):
    _inquiries: Inquiries | None = None

    def answer(self, request: Request) -> Reply:
        cost, problem = self.local.cost, self.local.problem
        if not (isinstance(request, AskCurvature) and request.x is not None and problem.space):
            return super().answer(request)
        entries = metric_term(cost, problem.objective(), request.metric, request.x)
        return Entries(entries, serial=request.serial)

    def begin(self, plan: Plan, x: Vector | None, epoch: int) -> Iteration:
        assert isinstance(plan, AdmmPlan)
        if self._inquiries is None:
            self._inquiries = Inquiries(self.agent, self._solver(plan, x), self.local.cost)
        return AdmmIteration(self.agent, plan, self.local.problem, self._inquiries, epoch)

    def take_over(self, running: Iteration) -> Callable[[], None]:
        assert isinstance(running, AdmmIteration) and isinstance(running.plan, AdmmPlan)
        solver = self._solver(running.plan, running.x)
        self._inquiries = Inquiries(self.agent, solver, self.local.cost)
        return running.take_over(self._inquiries)

    def _solver(self, plan: AdmmPlan, x: Vector | None) -> LocalSolver:
        cost, problem = self.local.cost, self.local.problem
        if isinstance(cost, SolvedCost):
            return cost.solver
        if problem.couplings:
            size = next(coupling.size for coupling in problem.couplings if coupling.name == "x")
            objective = Objective(size, l2=problem.l2 / problem.agents)
            return SmoothSolver(cost, objective, Coordinates(Identity(), np.zeros(size)), TIGHT)
        assert plan.entries is not None and plan.origin is not None
        coordinates = Coordinates(make_metric(plan.metric, plan.entries), plan.origin)
        share = self.local.rows / problem.space.rows if problem.space else 1 / problem.agents
        if plan.live:  # so that the penalties keep their weight against the rows, whoever is there
            share = self.local.weight / problem.fitted.totals.weight
        shared = dataclasses.replace(problem, l2=share * problem.l2, l1=share * problem.l1)
        return SmoothSolver(cost, shared.objective(), coordinates, ROUGH, x)
