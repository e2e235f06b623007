"""The seam for a method in a live run: its definition, its newcomers and its plans."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping
from dataclasses import replace
from typing import Any

from anylag.common.errors import InputError
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.layout import Layout
from anylag.coordinator.live.definition import Definition
from anylag.coordinator.planner import Planner
from anylag.coordinator.roster import Member
from anylag.optim.methods import Method
from anylag.protocol.messages import Define, LiveRules, Plan, Reply, Request
from anylag.runs.options import flag
from anylag.runs.problem import DataSummary, Problem
from anylag.runs.setting_groups import RELATIVE_TOL

Welcome = Generator[Request, Reply, None]
"""A dialogue with one agent, after which it can take a plan. It may raise InputError."""

_FOREVER = 1e18  # messages hold only finite numbers


class LiveMethod(ABC):
    centres = True
    is_lazy = False
    """Whether the weights are (I + W)/2."""
    definition: Definition

    def __init__(self, planner: Planner, method: Method, keep: Callable[[Definition], None]):
        """`keep` saves the definition, before any plan rests on it."""
        self.planner, self.method, self._keep = planner, method, keep

    def define(self, layout: Layout, summaries: Mapping[str, DataSummary]) -> Dialogue[None]:
        problem = yield from self.planner.define(layout, summaries, centre=self.centres)
        if problem.space:  # a column that is constant now may not stay so
            problem = problem.with_regression(space=replace(problem.space, constants={}))
        for option in ("l1", "l2"):
            if getattr(problem, option) and problem.space is None:
                raise InputError(
                    f"Agents come and go, so none has a fixed share of {flag(option)}. Write that "
                    "term into their costs."
                )
        self.adopt((yield from self.measure(problem)))

    def adopt(self, definition: Definition) -> None:
        self._keep(definition)
        self.definition = definition

    def welcome(self, member: Member, cores: float) -> Welcome:
        held, problem = member.summary, self.definition.problem
        assert held is not None
        if bool(held.summary) != bool(problem.space):
            kind = "rows of data" if problem.space else "costs or subproblems, and no rows"
            raise InputError(f"The agents of this run have {kind}, unlike {member.name}.")
        yield Define(self.problem_of(member.name, held), cores, self.method.name)

    def needs_new_plans(self, member: Member) -> bool:
        """After its heartbeat."""
        return False

    @abstractmethod
    def measure(self, problem: Problem) -> Dialogue[Definition]: ...

    @abstractmethod
    def problem_of(self, name: str, held: DataSummary) -> Problem: ...

    @abstractmethod
    def plans(self, layout: Layout, members: Mapping[str, Member]) -> dict[str, Plan]: ...

    def common_fields(
        self, layout: Layout, name: str, most_smoothness: float | None = None
    ) -> dict[str, Any]:
        settings = self.planner.settings
        return {
            "neighbours": layout.neighbours[name],
            "sync": settings.sync,
            "start": None,
            "seconds_left": _FOREVER,
            "lost_after": settings.lost_after,
            "impairments": settings.impairments,
            "seed": settings.seed,
            "live": LiveRules(len(layout.names), settings.tol or RELATIVE_TOL, most_smoothness),
        }
