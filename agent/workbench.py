"""Turns the coordinator's requests into a cost, a metric and an update rule.

All of this is heavy, so it runs as jobs: off the event loop, and one at a time.
"""

import dataclasses
import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from anylag.agent.source import Source
from anylag.common.arrays import Vector
from anylag.common.errors import InputError
from anylag.optim.cost import LocalCost
from anylag.optim.curvature import Curvature
from anylag.optim.metric import Metric, make_metric
from anylag.optim.rule import Rule
from anylag.protocol.codec import encode
from anylag.protocol.messages import (
    Bounds,
    Define,
    Describe,
    Description,
    Entries,
    Measure,
    Plan,
    Refresh,
    Reply,
    Request,
)


@dataclass(frozen=True)
class Orders:
    """The requests that rebuild a plan after a restart."""

    describe: Describe
    fingerprint: bytes
    """Of the agent's summary, so that a plan is not resumed on other rows."""
    rows: int
    define: Define
    safe_measure: Measure
    plan: Plan


@dataclass(frozen=True)
class Assignment:
    orders: Orders
    rule: Rule
    safe_rule: Rule | None
    """What to fall back to, in a stage with no guarantee."""


class Workbench:
    _describe: Describe
    _fingerprint: bytes
    _rows: int
    _define: Define
    _cost: LocalCost
    _curvature: Curvature
    _metric: Metric
    _safe: tuple[Measure, Metric] | None

    def __init__(self, name: str, source: Source, rules: Mapping[str, type[Rule]]) -> None:
        self._name, self._source, self._rules = name, source, rules
        self._work = math.inf

    def work(self, request: Request) -> float:
        """A rough size of the job for this request: a Hessian costs many gradients."""
        return self._work * (3 if isinstance(request, Plan) else 20)

    def answer(self, request: Request) -> Reply:
        serial = request.serial
        match request:
            case Describe():
                return self._summarise(request)
            case Define():
                self._take_up(request)
                self._curvature = self._cost.curvature(request.metric)
            case Refresh():
                self._curvature = self._cost.curvature(
                    self._define.metric, request.x, request.theta
                )
            case Measure():
                self._measure(request)
                return Bounds(*self._curvature.bounds(self._metric), serial=serial)
        entries = self._curvature.entries(self._define.metric)
        if not np.isfinite(entries if len(entries) else self._curvature.diagonal()).all():
            raise InputError(f"The values of {self._name} are too large to square. Rescale them.")
        return Entries(entries, serial=serial)

    def assign(self, plan: Plan) -> Assignment:
        assert self._safe is not None
        problem, (safe_measure, safe_metric) = self._define.problem, self._safe
        rule = self._rules[plan.rule](
            name=self._name,
            weights={peer.name: peer.weight for peer in plan.neighbours if peer.weight},
            agents=problem.agents,
            cost=self._cost,
            step=plan.step,
            metric=safe_metric if plan.safe_step is None else self._metric,
            penalty=problem.penalty(),
            relaxation=plan.relaxation,
        )
        safe_rule = None
        if plan.safe_step is not None:
            safe_rule = dataclasses.replace(rule, step=plan.safe_step, metric=safe_metric)
        orders = Orders(
            self._describe, self._fingerprint, self._rows, self._define, safe_measure, plan
        )
        return Assignment(orders, rule, safe_rule)

    def restore(self, orders: Orders) -> Assignment | None:
        """None if the agent's rows are not those that the plan was made for."""
        self._summarise(orders.describe)
        if self._fingerprint != orders.fingerprint:
            return None
        self._take_up(orders.define)
        self._measure(orders.safe_measure)
        return self.assign(orders.plan)

    def _summarise(self, request: Describe) -> Description:
        if request.rule not in self._rules:
            raise InputError(
                f"The run uses the rule {request.rule}. Code never comes over the wire, so start "
                f"this agent with --rule {request.rule}."
            )
        holding = self._source.describe(request.selection, request.moments)
        self._describe, self._rows = request, holding.rows
        self._fingerprint = hashlib.sha256(encode(Description(holding))).digest()
        return Description(holding, serial=request.serial)

    def _take_up(self, request: Define) -> None:
        self._define, self._safe = request, None
        self._cost = self._source.cost(request.problem)
        size = request.problem.width if request.metric == "dense" else 0
        self._work = self._cost.work + size**3 / 20

    def _measure(self, request: Measure) -> None:
        self._metric = make_metric(self._define.metric, request.entries)
        self._safe = self._safe or (request, self._metric)


def update_work(rule: Rule, x: Vector) -> float:
    """A user's own rule or cost may take any time, so it never runs on the event loop."""
    if not type(rule).__module__.startswith("anylag."):
        return math.inf
    size = rule.metric.size if rule.metric.kind == "dense" else 1
    return rule.cost.work + len(x) * size * (size / 20 if rule.penalty else 1)
