"""The coordinator's side of newton: it plans the tree, and then only listens to the root."""

import dataclasses
from collections.abc import Collection

from anylag.common.arrays import Vector
from anylag.common.names import list_names
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.method import CoordinatorSide, Evaluated, MethodReport, Provisional
from anylag.coordinator.wording import unbounded_in_words
from anylag.optim.newton.solver import Verdict
from anylag.protocol.newton_messages import Checkpoint, Follow, Guess, NewtonPlan, Standing
from anylag.runs.inference import Inference, SiteRows, tabulate
from anylag.runs.problem import Problem
from anylag.runs.result import Status, Theory
from anylag.topologies.graph import natural_order

_FOLLOW_SECONDS = 0.25
_SECONDS_PER_COEFFICIENT = 2e-6  # so that sending a wide model takes little of the root's time
_MISMATCH = "Check that each gradient matches its value, and that each cost is smooth."


class NewtonSide(CoordinatorSide):
    _root = ""
    _standing: Standing | None = None
    _earlier = (0, 0)
    """The rounds and the renewals of earlier plans."""

    @property
    def rounds(self) -> int:
        return self._counts()[0]

    def solve(self, problem: Problem, start: Vector | None) -> Dialogue[Status]:
        planner = self.planner
        assert planner.layout is not None
        self._earlier, self._standing = self._counts(), None
        graph, names = planner.layout.graph, planner.names
        self._root = names[graph.centre]
        parents = {child: names[parent] for child, parent in graph.parents.items()}
        shared = {
            "intercepts": planner.intercepts,
            "tol": planner.tol,
            "workload": planner.workload(),
            "convexity": planner.convexity,
        }
        yield from planner.send_plan(
            NewtonPlan,
            lambda at, _: (
                {"parent": parents.get(at), "start": None if at in parents else start} | shared
            ),
        )
        wait = _FOLLOW_SECONDS + _SECONDS_PER_COEFFICIENT * problem.dimension
        while not (verdict := (yield from self._follow(Follow(wait))).verdict):
            pass
        if verdict == "stuck":
            cause = "Rescale the columns, or leave out those that nearly repeat others."
            if problem.regression and problem.regression.mixed:
                cause = "A variance may grow without bound, as when no label varies within a group."
            if problem.space and problem.space.formula and problem.space.formula.entry:
                cause += (
                    " Late rows with a hazard 1e8 times that of earlier ones cannot be fitted: "
                    "look for an extreme cell, or take a column's drift with time out of it."
                )
            self.explanation = "newton can lower the objective no further, short of --tol. " + (
                cause if problem.space else _MISMATCH
            )
        return self._ending(verdict) or "stopped"

    def last_look(self, absent: Collection[str]) -> Dialogue[Status | None] | None:
        def look() -> Dialogue[Status | None]:
            standing = yield from self._follow(Follow(0.0, at_once=True))
            return self._ending(standing.verdict)

        return None if self._root in absent else look()

    def report(self, evaluated: Evaluated | None) -> MethodReport:
        renewals, layout, metric = self._counts()[1], self.planner.layout, None
        if self._standing and self._standing.best:
            metric = "dense" if self._standing.dense else "diagonal" if renewals else "identity"
        theory = Theory(layout.spectral_gap, None) if layout else None
        return MethodReport(None, metric, max(renewals - 1, 0), theory)

    def _ending(self, verdict: Verdict | None) -> Status | None:
        if verdict == "unbounded":
            assert self.latest is not None
            self.explanation = unbounded_in_words(self.latest.x)
            return "diverged"
        return "converged" if verdict in ("proven", "estimated") else None

    def _counts(self) -> tuple[int, int]:
        if self._standing is None:
            return self._earlier
        return self._earlier[0] + self._standing.rounds, self._earlier[1] + self._standing.renewals

    def _follow(self, like: Follow) -> Dialogue[Standing]:
        planner, problem = self.planner, self.planner.problem
        assert problem is not None
        follow = dataclasses.replace(like, serial=next(planner.serials))
        (standing,) = yield from planner.ask(lambda *_: follow, Standing, [self._root])
        best, guess = standing.best, standing.guess
        for x in (point.x for point in (best, guess) if point):
            planner.check_sizes([x], problem.dimension, [self._root])
        self._standing, behind = standing, planner.clock_lead
        for row in standing.points:
            seconds, gap = max(row.seconds - behind, 0.0), row.gap if self.convex else None
            planner.log.note(dataclasses.replace(row, seconds=seconds, gap=gap))
        if best:
            figures = best.objective, best.gap, best.proven, best.tol, best.findings
            self.latest = Evaluated(
                problem,
                planner.names,
                best.x,
                *figures,
                disagreement=0.0,
                inference=self._tabulate(best, problem),
                parameters=best.parameters,
                cross_validation=best.validation,
            )
            if not self.convex:
                self.latest = self.latest.not_convex()
        self.provisional = Provisional(problem, guess.x, _describe(guess)) if guess else None
        return standing

    def _tabulate(self, best: Checkpoint, problem: Problem) -> Inference | None:
        if (estimates := best.estimates) is None:
            return None
        size = (problem.width + problem.intercept) * max(problem.outputs - 1, 1)
        self.planner.check_sizes([estimates.values, estimates.std_errors], size, [self._root] * 2)
        if estimates.covariance is not None:
            self.planner.check_sizes([estimates.covariance], size**2, [self._root])
        held = (
            (name, self.planner.summaries[name].summary)
            for name in natural_order(self.planner.names)
        )
        sites = tuple(SiteRows(name, s.rows, s.dropped_rows) for name, s in held if s)
        return tabulate(estimates, problem, best.parameters, sites)


def _describe(guess: Guess) -> str:
    names = list_names(list(guess.absent))
    basis = f"with a model standing in for {names}" if guess.modelled else f"without {names}"
    return f"a guess {basis} (objective about {guess.objective:.6g})"
