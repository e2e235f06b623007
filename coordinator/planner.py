"""The part of the coordinator's dialogue with all agents that every method shares."""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from anylag.analyses.cohort import cohort_counts, flow_of
from anylag.analyses.prepare import agree, learn_features, null_model
from anylag.common.arrays import Vector
from anylag.common.errors import RunError
from anylag.common.terms import Terms
from anylag.coordinator.adding import Adding, MaskedAdding
from anylag.coordinator.clock import RunClock
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.layout import Layout
from anylag.coordinator.log import RunLog
from anylag.optim.cost import CostProfile
from anylag.optim.newton.schedule import Workload
from anylag.protocol import messages as wire
from anylag.protocol.codec import digest
from anylag.runs.defining import with_scaling
from anylag.runs.flow import FlowStep, LevelRows
from anylag.runs.problem import DataSummary, Problem
from anylag.runs.setting_groups import DEFAULT_TOL, RELATIVE_TOL, Settings
from anylag.shards import ColumnStatistics
from anylag.stats.flow import LevelCounts
from anylag.stats.labels import LabelSums
from anylag.stats.statistic import Statistic

R = TypeVar("R", bound=wire.Reply)

_SINGLE_RANGE = 1e-12, 1e12


class Planner:
    columns: ColumnStatistics | None
    summaries: Mapping[str, DataSummary]
    profiles: list[CostProfile]
    intercepts: Vector
    """Of the best model without features."""
    _sums: Terms
    """Of the rows' LabelSums."""

    def __init__(
        self, settings: Settings, serials: Iterator[int], log: RunLog, clock: RunClock, record: int
    ) -> None:
        self.settings, self.serials, self.log, self._record = settings, serials, log, record
        self.seconds, self.clock = clock.run_seconds, clock.reading
        self.problem: Problem | None = None
        self.layout: Layout | None = None
        self.tol = settings.tol or DEFAULT_TOL
        self.basis = 0
        """Of the plans for `problem`."""
        self.plan_serial = 0
        """0 until the agents have a plan for `problem`."""
        self.running = False
        """Whether all agents have taken such a plan up."""
        self.deadline = math.inf
        self.data_warnings: tuple[str, ...] = ()
        """From comparing the agents' rows."""
        self.flow: tuple[FlowStep, ...] = ()
        self.levels: tuple[LevelRows, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.layout.names if self.layout else ()

    @property
    def first_update_at(self) -> float:
        return self.deadline - self.settings.max_seconds

    @property
    def clock_lead(self) -> float:
        """The agents' clock minus the run's seconds."""
        return self.clock() - self.seconds()

    @property
    def convexity(self) -> float:
        """The strong convexity that users' own costs declare, summed."""
        return math.fsum(profile.convexity for profile in self.profiles)

    def define(
        self, layout: Layout, summaries: Mapping[str, DataSummary], *, centre: bool
    ) -> Dialogue[Problem]:
        self.plan_serial, self.running, settings = 0, False, self.settings
        adding = (MaskedAdding if settings.secure_sums else Adding)(summaries, self.serials)
        if counts := cohort_counts(summaries.values()):
            yield from adding.total(dict.fromkeys(summaries, wire.Tally(statistics=counts)))
        problem, columns, warnings = yield from adding.conduct(agree(settings, summaries))
        for warning in warnings:
            if warning not in self.data_warnings:
                self.log.say(warning)
        self.data_warnings, self.summaries, self.layout = warnings, summaries, layout
        if (fitted := problem.regression) and (fitted.space.formula or settings.secure_sums):
            exact = all(
                h.summary and h.summary.survey.ranges == "exact" for h in summaries.values()
            )
            fitted, columns = yield from adding.conduct(
                learn_features(fitted, settings, extremes=exact)
            )
            problem = dataclasses.replace(problem, regression=fitted)
        if columns:
            problem = with_scaling(problem, settings, columns, centre=centre)
        self.problem, self.columns, self.intercepts = problem, columns, np.zeros(1)
        asked: tuple[Statistic, ...] = ()
        if fitted:
            flow = flow_of(settings.selection, fitted.space, summaries.values())
            levels = LevelCounts(fitted.space)
            asked = (LabelSums(fitted.family.class_count),)
            asked += (flow,) if flow.criteria or flow.columns or settings.weights else ()
            asked += (levels,) if any(levels.sizes().values()) else ()
        self._sums, replies = yield from adding.total(
            {
                name: wire.Define(problem, layout.cores[name], settings.method, statistics=asked)
                for name in layout.names
            }
        )
        self.profiles = [reply.profile for reply in replies]
        if problem.regression:
            self.flow = (FlowStep("all rows", 0, problem.regression.space.rows),)
            self.flow = flow.read(self._sums) if flow in asked else self.flow
            self.levels = levels.read(self._sums) if levels in asked else ()
            start = null_model(problem.regression, self._sums, settings.tol)
            self.intercepts, self.tol = yield from adding.conduct(start)
        elif problem.couplings:
            self.tol = settings.tol or RELATIVE_TOL
        self.basis = self._name_basis(layout, problem)
        return problem

    def workload(self) -> Workload:
        profiles, columns, fits_single = self.profiles, self.columns, False
        if columns and self.problem and (fitted := self.problem.regression):
            reach = fitted.reach(columns)
            low, high = _SINGLE_RANGE
            fits_single = bool(((reach == 0) | ((low < reach) & (reach < high))).all())
            # Weights and a log link scale the curvature too, by amounts that are not known here.
            fits_single &= not (fitted.is_weighted or fitted.family.log_link)
        smoothness = [p.smoothness for p in profiles if p.smoothness is not None]
        entries, squared_lengths = self._sums.get("entries", np.zeros(2)) / len(profiles)
        return Workload(
            float(np.mean([profile.rows for profile in profiles])),
            float(entries),
            float(squared_lengths),
            all(profile.has_hessian for profile in profiles),
            math.fsum(smoothness) if len(smoothness) == len(profiles) else None,
            fits_single,
        )

    def send_plan(
        self, kind: type[wire.Plan], own_fields: Callable[[int, str], dict[str, Any]]
    ) -> Dialogue[None]:
        """`own_fields` gives `start` and the method's own fields, by an agent's place and name."""
        layout, settings = self.layout, self.settings
        assert layout is not None
        self.deadline = min(self.deadline, self.seconds() + settings.max_seconds)
        self.plan_serial, impairments = next(self.serials), settings.impairments
        yield from self.ask(
            lambda at, name: kind(
                neighbours=layout.neighbours[name],
                sync=settings.sync,
                seconds_left=self.deadline - self.seconds(),
                lost_after=settings.lost_after,
                impairments=impairments,
                seed=settings.seed,
                serial=self.plan_serial,
                basis=self.basis,
                max_updates=settings.max_updates,
                record=self._record,
                **own_fields(at, name),
            ),
            wire.Ready,
        )
        self.running = True

    def ask(
        self, request: Callable[[int, str], wire.Request], kind: type[R], names: Sequence[str] = ()
    ) -> Dialogue[list[R]]:
        """Ask all agents, or the named ones."""
        names = names or self.names
        replies = yield {name: request(at, name) for at, name in enumerate(names)}
        answers = []
        for name in names:
            if not isinstance(reply := replies.pop(name), kind):
                raise RunError(f"{name} sent {type(reply).__name__} instead of {kind.__name__}.")
            answers.append(reply)
        return answers

    def check_sizes(self, vectors: Sequence[Vector], size: int, names: Sequence[str] = ()) -> None:
        for name, vector in zip(names or self.names, vectors, strict=False):
            if len(vector) != size:
                raise RunError(f"{name} sent a vector of length {len(vector)}, not {size}.")

    def _name_basis(self, layout: Layout, problem: Problem) -> int:
        """A hash of all that the safe form of a plan depends on."""
        links = [(a, b.name, b.weight) for a, near in layout.neighbours.items() for b in near]
        hashed = hashlib.sha256(digest(problem, self._sums, *self.profiles))
        hashed.update(repr((links, self.settings.step, self.settings.force_step)).encode())
        if problem.has_subproblems:  # who holds which name decides what each link carries
            hashed.update(repr([self.summaries[name].couplings for name in layout.names]).encode())
        return int.from_bytes(hashed.digest()[:7], "big") + 1
