"""The part of the coordinator's dialogue with all agents that every method shares."""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import RunError
from anylag.coordinator.clock import RunClock
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.layout import Layout
from anylag.coordinator.log import RunLog
from anylag.coordinator.pooling import Pooling
from anylag.optim.cost import CostProfile
from anylag.optim.newton.schedule import Workload
from anylag.protocol import messages as wire
from anylag.protocol.codec import digest
from anylag.runs.defining import define_problem, with_scaling
from anylag.runs.problem import DataSummary, Problem
from anylag.runs.settings import DEFAULT_TOL, RELATIVE_TOL, Settings
from anylag.shards import ColumnStatistics, FeatureSpace, learn, merge_features, pending

R = TypeVar("R", bound=wire.Reply)

_SINGLE_RANGE = 1e-12, 1e12


class Planner:
    columns: ColumnStatistics | None
    summaries: Mapping[str, DataSummary]
    profiles: list[CostProfile]
    intercepts: Vector
    """Of the best model without features."""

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
        self.plan_serial, self.running, pooling, pooled = 0, False, None, None
        if self.settings.secure_sums:
            pooling = Pooling(summaries, self.serials.__next__)
            pooled = yield from pooling.totals()
        problem, columns, warnings = define_problem(self.settings, summaries, pooled)
        for warning in warnings:
            if warning not in self.data_warnings:
                self.log.say(warning)
        self.data_warnings, self.summaries, self.layout = warnings, summaries, layout
        if problem.space and (problem.space.formula or pooling):
            space, columns = yield from self._learn_formula(problem.space, pooling)
            problem = dataclasses.replace(problem, space=space)
        if columns:
            problem = with_scaling(problem, self.settings, columns, centre=centre)
        self.problem, self.columns = problem, columns
        serial, method = next(self.serials), self.settings.method
        keys = tuple(held.mask_key for held in summaries.values() if pooling)
        replies = yield from self.ask(
            lambda _, name: wire.Define(problem, layout.cores[name], keys, method, serial=serial),
            wire.Defined,
        )
        self.profiles, self.intercepts = [reply.profile for reply in replies], np.zeros(0)
        if pooling:
            rows = [own.rows for own in self.profiles]
            self.profiles, self.intercepts, total = yield from pooling.null_model(problem, rows)
        elif problem.space:
            labels = [own.labels for own in self.profiles if own.rows]
            self.intercepts, total = problem.loss_function().null_model(labels)
        if problem.space:
            self.tol = self.settings.tol or DEFAULT_TOL * min(1.0, total / problem.weight or 1.0)
        elif problem.couplings:
            self.tol = self.settings.tol or RELATIVE_TOL
        self.intercepts = self.intercepts if problem.intercept else np.zeros(problem.outputs)
        self.basis = self._name_basis(layout, problem)
        return problem

    def workload(self) -> Workload:
        profiles, columns, fits_single = self.profiles, self.columns, False
        if columns and self.problem:
            reach = self.problem.reach(columns)
            low, high = _SINGLE_RANGE
            fits_single = bool(((reach == 0) | ((low < reach) & (reach < high))).all())
            # Weights and a log link scale the curvature too, by amounts that are not known here.
            fits_single &= not (self.problem.is_weighted or self.settings.loss_kind.log_link)
        smoothness = [p.smoothness for p in profiles if p.smoothness is not None]
        return Workload(
            float(np.mean([profile.rows for profile in profiles])),
            float(np.mean([profile.entries for profile in profiles])),
            float(np.mean([profile.squared_lengths for profile in profiles])),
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

    def _learn_formula(
        self, space: FeatureSpace, pooling: Pooling | None
    ) -> Dialogue[tuple[FeatureSpace, ColumnStatistics]]:
        """Its centres and boundary knots, and then the statistics of its features."""
        while space.formula and (asked := pending(space.formula)):
            found = yield from self._examine(
                dataclasses.replace(space, formula=asked), pooling, True
            )
            space = dataclasses.replace(
                space, formula=learn(space.formula, asked, found, space.rows)
            )
        return space, (yield from self._examine(space, pooling, self.settings.scale == "standard"))

    def _examine(
        self, space: FeatureSpace, pooling: Pooling | None, moments: bool
    ) -> Dialogue[ColumnStatistics]:
        if pooling:
            return (yield from pooling.statistics(space))
        sites = [name for name in self.names if self.summaries[name].rows]
        request = wire.Examine(space, moments, serial=next(self.serials))
        replies = yield from self.ask(lambda *_: request, wire.Examined, sites)
        self.check_sizes([reply.features.minimum for reply in replies], space.width, sites)
        return merge_features([reply.features for reply in replies])

    def _name_basis(self, layout: Layout, problem: Problem) -> int:
        """A hash of all that the safe form of a plan depends on."""
        links = [(a, b.name, b.weight) for a, near in layout.neighbours.items() for b in near]
        hashed = hashlib.sha256(digest(problem, *self.profiles))
        hashed.update(repr((links, self.settings.step, self.settings.force_step)).encode())
        if problem.has_subproblems:  # who holds which name decides what each link carries
            hashed.update(repr([self.summaries[name].couplings for name in layout.names]).encode())
        return int.from_bytes(hashed.digest()[:7], "big") + 1
