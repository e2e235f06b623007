"""relay's side at the coordinator: a tree, a shared metric, and stages that refresh it."""

import dataclasses
from collections.abc import Mapping

from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.layout import Layout, lay_out
from anylag.coordinator.method import Evaluated, MethodReport
from anylag.coordinator.rules.side import RuleSide
from anylag.coordinator.rules.stages import Stage
from anylag.coordinator.rules.stopping import Look, RuleGeometry
from anylag.optim.metric import MAX_DENSE_SIZE, MetricKind
from anylag.protocol.messages import Hello
from anylag.runs.problem import Problem
from anylag.topologies.graph import Edge, Graph

MAX_REFRESHES = 60


class RelaySide(RuleSide):
    centres = True
    refreshes = 0

    def lay_out(self, graph: Graph, hellos: Mapping[str, Hello], dead: frozenset[Edge]) -> Layout:
        return lay_out(graph, graph.tree, hellos, dead)

    def report(self, evaluated: Evaluated | None) -> MethodReport:
        return dataclasses.replace(super().report(evaluated), step=None, refreshes=self.refreshes)

    @property
    def _audited(self) -> bool:
        return False

    def _default_metric(self, problem: Problem) -> MetricKind:
        return "dense" if problem.width + problem.intercept <= MAX_DENSE_SIZE else "diagonal"

    def _first_stage(self, metric_seconds: float) -> Stage:
        cost = metric_seconds if self._may_refresh() else None
        return Stage(self.planner.tol, refresh_seconds=cost)

    def _next_stage(self, stage: Stage, look: Look, safe: RuleGeometry) -> Dialogue[Stage]:
        if (theta := stage.next_theta(look)) is None:
            return stage
        assert self._assessor is not None
        planner, best, began = self.planner, self._assessor.best, self.planner.seconds()
        assert best is not None
        if not self._may_refresh():
            yield from self._plan(safe, best.x)
            return Stage(planner.tol)
        self.refreshes += 1
        geometry = yield from self._measure(best.x, theta)
        stage = Stage(planner.tol, theta, best.objective, planner.seconds() - began, stage)
        yield from self._plan(geometry, best.x)
        return stage

    def _may_refresh(self) -> bool:
        assert self.planner.problem is not None
        curved = self._kind != "identity" and not self.planner.problem.traits.quadratic
        return self.settings.refresh and curved and self.refreshes < MAX_REFRESHES
