"""Builds the metric and the update rule from the coordinator's requests."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from anylag.agent.method import Iteration, MetricSide
from anylag.agent.rules.iteration import RuleIteration
from anylag.common.arrays import Vector
from anylag.common.errors import InputError, RunError, TooLarge
from anylag.optim.cost import CountedCost, SmoothCost
from anylag.optim.curvature import Curvature
from anylag.optim.metric import Metric, make_metric
from anylag.optim.rules.rule import Rule
from anylag.protocol.messages import Plan, Reply, Request
from anylag.protocol.rule_messages import AskCurvature, Bounds, Entries, Measure, RulePlan
from anylag.runs.defining import check_smoothness


class RuleSide(MetricSide):
    _curvature: Curvature | None = None
    _metric: Metric
    _safe: tuple[Measure, Metric] | None = None
    """The first metric, which is a bound everywhere."""
    _smoothness: float | None = None

    @property
    def _cost(self) -> SmoothCost:
        if not isinstance(self.local.cost, SmoothCost):
            raise RunError(f"{self.local.method.name} cannot minimise this loss")
        return self.local.cost

    @cached_property
    def _counted(self) -> CountedCost:
        return CountedCost(self._cost)

    def answer(self, request: Request) -> Reply:
        if isinstance(request, Measure):
            self._measure(request)
            return Bounds(*self._bounds(), serial=request.serial)
        if not isinstance(request, AskCurvature):
            return super().answer(request)
        self._curvature = self._cost.curvature(request.metric, request.x, request.theta)
        entries = self._curvature.entries(request.metric)
        if not np.isfinite(entries if len(entries) else self._curvature.diagonal()).all():
            raise TooLarge
        return Entries(entries, serial=request.serial)

    def lasting_requests(self) -> Sequence[Request]:
        return [self._safe[0]] if self._safe else []

    def restore(self, requests: Sequence[Request]) -> None:
        for measure in requests:
            assert isinstance(measure, Measure)
            self._measure(measure)

    def begin(self, plan: Plan, x: Vector | None, epoch: int) -> Iteration:
        assert isinstance(plan, RulePlan) and self._safe is not None
        rule = self._rule(plan)
        if plan.safe_step is not None and epoch != plan.epoch:  # relay, after a regrouping
            rule = dataclasses.replace(rule, step=plan.safe_step, metric=self._safe[1])
        x = np.zeros(self.local.problem.dimension) if x is None else x
        iteration = RuleIteration(self.agent, plan, rule, self._counted, x, epoch, self.local.cores)
        if plan.live:
            iteration.smoothness = self._smoothness or self._bounds()[0]
        return iteration

    def resumed_epoch(self, plan: Plan) -> int:
        assert isinstance(plan, RulePlan)
        return plan.epoch + (plan.safe_step is not None)

    def take_over(self, running: Iteration) -> Callable[[], None]:
        assert isinstance(running, RuleIteration) and running.plan.live
        smoothness, most = self._bounds()[0], running.plan.live.most_smoothness
        if most is not None and smoothness >= most:
            raise InputError(
                f"The new cost's smoothness is {smoothness:.6g}, and the run's step is safe only "
                f"below {most:.6g}. Start the agent again with it, and the coordinator will "
                "shorten the step."
            )
        self._cost.gradient(running.x)
        rule = self._rule(running.plan)
        return lambda: running.switch_to(rule, self._counted, smoothness)

    def _bounds(self) -> tuple[float, float]:
        """A live run's metric is fixed, so nobody has asked for a newcomer's curvature."""
        if self._curvature is None:
            profile, name = self._cost.profile(), self.agent.name
            check_smoothness(self.local.method.name, [name], [profile], self.local.problem)
            self._curvature = self._cost.curvature(self._metric.kind)
        bounds = self._curvature.bounds(self._metric)
        self._smoothness = bounds[0]
        return bounds

    def _rule(self, plan: RulePlan) -> Rule:
        local = self.local
        assert local.method.rule is not None and self._safe is not None
        return local.method.rule(
            name=self.agent.name,
            weights={peer.name: peer.weight for peer in plan.neighbours if peer.weight},
            agents=local.problem.agents,
            cost=self._counted,
            step=plan.step,
            metric=self._safe[1] if plan.safe_step is None else self._metric,
            penalty=local.problem.penalty(),
            relaxation=plan.relaxation,
        )

    def _measure(self, request: Measure) -> None:
        self._metric = make_metric(request.metric, request.entries)
        self._safe = self._safe or (request, self._metric)
