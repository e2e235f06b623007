"""The seam at the coordinator: all that the rest of it knows of a method."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from anylag.common.arrays import Vector
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.layout import Layout, lay_out
from anylag.coordinator.planner import Planner
from anylag.optim.findings import NOISY, NOT_CONVEX, Finding
from anylag.optim.methods import Method
from anylag.protocol.codec import digest
from anylag.protocol.messages import Hello
from anylag.runs.inference import CrossValidation, Inference
from anylag.runs.problem import DataSummary, Problem
from anylag.runs.result import Status, Theory
from anylag.topologies.graph import Edge, Graph


@dataclass(frozen=True)
class Evaluated:
    """A point that all agents have evaluated, and how far it is from the optimum."""

    problem: Problem
    agents: tuple[str, ...]
    """Whose rows the objective is on."""
    x: Vector
    objective: float
    gap: float | None
    """None if nothing is known of it."""
    proven: bool
    tol: float
    """The run's, or more where rounding cannot show that."""
    findings: tuple[Finding, ...]
    disagreement: float
    """max ‖x_i − x̄‖."""
    inference: Inference | None = field(default=None, kw_only=True)
    cross_validation: CrossValidation | None = field(default=None, kw_only=True)
    parameters: tuple[float, ...] = field(default=(), kw_only=True)
    violation: dict[str, float] = field(default_factory=dict, kw_only=True)
    look: int = field(default=0, kw_only=True)
    """The serial of the inquiry whose answers x was made of, if the agents need to know."""

    def not_convex(self) -> Self:
        """On a cost that is not convex, neither a bound nor an estimate holds."""
        findings = tuple(dict.fromkeys((NOT_CONVEX, *self.findings)))
        return replace(self, gap=None, proven=False, findings=findings)

    def noisy(self) -> Self:
        """No bound holds, and one from before the noise was seen is no estimate either."""
        findings = tuple(dict.fromkeys((NOISY, *self.findings)))
        return replace(self, gap=None if self.proven else self.gap, proven=False, findings=findings)


@dataclass(frozen=True)
class Provisional:
    """A model that some agents have not seen, so that nothing is known of its objective."""

    problem: Problem
    x: Vector
    description: str


@dataclass(frozen=True)
class MethodReport:
    step: float | None = None
    metric: str | None = None
    refreshes: int = 0
    theory: Theory | None = None
    notes: tuple[str, ...] = ()


class CoordinatorSide(ABC):
    centres = True
    """Whether the method may centre columns, which keeps the optimum but no other fixed point."""

    def __init__(self, planner: Planner, method: Method, *, looks: bool) -> None:
        """Unless it `looks`, a rule runs undisturbed until time is up."""
        self.planner, self.method, self.looks = planner, method, looks
        self.latest: Evaluated | None = None
        self.provisional: Provisional | None = None
        self.convex = True
        """False if an earlier plan has seen that these costs are not."""
        self.look_seconds = 0.0
        """About how long `last_look` takes."""
        self.explanation = ""
        """Why the run has ended, if its status does not say."""

    @property
    def rounds(self) -> int | None:
        """For a method that has rounds, how many are complete."""
        return None

    def lay_out(self, graph: Graph, hellos: Mapping[str, Hello], dead: frozenset[Edge]) -> Layout:
        return lay_out(graph, graph.tree, hellos, dead)

    def conduct(self, layout: Layout, summaries: Mapping[str, DataSummary]) -> Dialogue[Status]:
        # An agent may be back with other rows, so an earlier point is only a place to start.
        self.latest, self.provisional = self.reported("stopped"), None
        problem = yield from self.planner.define(layout, summaries, centre=self.centres)
        same = self.latest and digest(self.latest.problem) == digest(problem)
        self.convex = not (self.latest and same and NOT_CONVEX in self.latest.findings)
        return (yield from self.solve(problem, self.latest.x if self.latest and same else None))

    @abstractmethod
    def solve(self, problem: Problem, start: Vector | None) -> Dialogue[Status]: ...

    @abstractmethod
    def last_look(self, absent: Collection[str]) -> Dialogue[Status | None] | None:
        """Bring `latest` up to date, and give any ending that it shows. None if `absent` bar it."""

    def reported(self, status: Status) -> Evaluated | None:
        """The point that a run with this ending gives as its model."""
        return self.latest

    @abstractmethod
    def report(self, evaluated: Evaluated | None) -> MethodReport: ...
