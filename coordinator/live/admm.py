"""admm in a live run. Only agents with rows have one problem; any other has its own names."""

from collections.abc import Mapping

from anylag.common.errors import InputError
from anylag.coordinator.admm.coordinates import measure_coordinates
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.layout import Layout
from anylag.coordinator.live.definition import Definition
from anylag.coordinator.live.method import LiveMethod
from anylag.coordinator.roster import Member
from anylag.optim.admm.local import whole_vector
from anylag.protocol.admm_messages import AdmmPlan
from anylag.protocol.messages import Plan
from anylag.runs.problem import DataSummary, Problem
from anylag.topologies.routes import route_names


class LiveAdmm(LiveMethod):
    def measure(self, problem: Problem) -> Dialogue[Definition]:
        if problem.space:
            coordinates, entries = yield from measure_coordinates(self.planner, problem)
            return Definition(problem, coordinates.metric.kind, entries, coordinates.origin)
        if problem.lower or problem.upper:
            raise InputError("In a live run, admm takes bounds from each cost's own prox.")
        return Definition(problem)

    def problem_of(self, name: str, held: DataSummary) -> Problem:
        if (problem := self.definition.problem).space:
            return problem
        size, is_subproblem = sum(c.size for c in held.couplings), held.subproblem is not None
        return Problem(
            1, size, 0.0, 0.0, (), (), couplings=held.couplings, has_subproblems=is_subproblem
        )

    def plans(self, layout: Layout, members: Mapping[str, Member]) -> dict[str, Plan]:
        known, held = self.definition, {}
        for name, member in members.items():
            assert member.summary is not None
            of_rows = (whole_vector(known.problem.dimension),)
            held[name] = of_rows if known.problem.space else member.summary.couplings
        by_name = {c.name: c for couplings in held.values() for c in couplings}
        routes = route_names(layout.graph, {name: [c.name for c in held[name]] for name in held})
        return {
            name: AdmmPlan(
                routes=own,
                carried=tuple(by_name[each] for each in sorted(set().union(*own.values()))),
                metric=known.metric,
                entries=known.entries,
                origin=known.origin,
                **self.common_fields(layout, name),
            )
            for name, own in routes.items()
        }
