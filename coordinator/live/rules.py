"""dgd, atc and users' rules in a live run: one step, which is safe for any agent at any place."""

import math
import struct
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from anylag.common.errors import InputError
from anylag.coordinator.dialogue import Dialogue
from anylag.coordinator.layout import Layout
from anylag.coordinator.live.definition import Definition
from anylag.coordinator.live.method import LiveMethod, Welcome
from anylag.coordinator.planner import Planner
from anylag.coordinator.roster import Member
from anylag.coordinator.rules.checks import check_step, choose_metric
from anylag.coordinator.rules.side import summed_curvature
from anylag.optim.methods import Method
from anylag.optim.rules.rule import Network
from anylag.protocol.messages import Plan
from anylag.protocol.rule_messages import Bounds, Measure, RulePlan
from anylag.runs.problem import DataSummary, Problem

_MARGIN = 1.1
"""A step this near to its limit is slow, and leaves the costs no room to change."""
_SLACK = 3.0
"""A step that could be this many times as long is chosen anew."""
_OCTAVES, _HALVINGS = 100, 40


class LiveRule(LiveMethod):
    centres = False

    def __init__(self, planner: Planner, method: Method, keep: Callable[[Definition], None]):
        super().__init__(planner, method, keep)
        assert method.rule is not None
        self._rule, self.is_lazy = method.rule, method.rule.needs_definite_weights
        self._bounds: dict[str, Bounds] = {}
        self._smoothness, self._most_smoothness = 0.0, math.inf
        """What the last plans were made for, and what their step can bear."""

    def measure(self, problem: Problem) -> Dialogue[Definition]:
        planner = self.planner
        if problem.l1:
            raise InputError(
                f"{self.method.name} gives each agent a fixed share of --l1, and agents come and "
                "go. Use --method admm."
            )
        kind = choose_metric(planner.settings, problem, "identity")
        entries = (
            np.zeros(0) if kind == "identity" else (yield from summed_curvature(planner, kind))
        )
        return Definition(problem, kind, entries)

    def problem_of(self, name: str, held: DataSummary) -> Problem:
        problem = self.definition.problem
        if held.needs_admm:
            what = "a cost with a prox" if held.has_prox else "a subproblem"
            raise InputError(f"{name} has {what}, which {self.method.name} would ignore.")
        if problem.space is None and held.dimension != problem.width:
            raise InputError(
                f"The costs of this run have dimension {problem.width}, but that of {name} has "
                f"{held.dimension}."
            )
        return problem

    def welcome(self, member: Member, cores: float) -> Welcome:
        yield from super().welcome(member, cores)
        assert self.definition.entries is not None
        if not isinstance(
            reply := (yield Measure(self.definition.metric, self.definition.entries)), Bounds
        ):
            raise InputError(f"{member.name} sent {type(reply).__name__} instead of Bounds.")
        self._bounds[member.name], member.standing = reply, None

    def needs_new_plans(self, member: Member) -> bool:
        """If a cost has changed while the last plan was on its way, or all have become flatter."""
        reported = member.standing.smoothness if member.standing else None
        if not (reported and member.name in self._bounds):
            return False
        self._bounds[member.name] = replace(self._bounds[member.name], smoothness=reported)
        if reported >= self._most_smoothness:
            return True
        return all(_SLACK * each.smoothness < self._smoothness for each in self._bounds.values())

    def plans(self, layout: Layout, members: Mapping[str, Member]) -> dict[str, Plan]:
        self._bounds = {name: self._bounds[name] for name in members}
        self._smoothness = smoothness = max(bounds.smoothness for bounds in self._bounds.values())
        convexity = min(smoothness, *(bounds.convexity for bounds in self._bounds.values()))

        def network(level: float) -> Network:
            ones = np.ones(len(members))
            return Network(layout.weights, level * ones, convexity * ones)

        step = self._choose_step(network, smoothness)
        most = self._most_smoothness = self._outgrown_at(network, smoothness, step)
        steps = self._rule.local_steps(network(smoothness), step)
        return {
            name: RulePlan(
                step=float(own_step),
                relaxation=1.0,
                safe_step=None,
                patient=self.planner.settings.patient,
                basis=zlib.crc32(struct.pack(">d", step)) + 1,  # other steps weigh costs unevenly
                **self.common_fields(layout, name, most if math.isfinite(most) else None),
            )
            for name, own_step in zip(layout.names, steps, strict=True)
        }

    def _choose_step(self, network: Callable[[float], Network], smoothness: float) -> float:
        """It stays for as long as it is safe, and not needlessly short."""
        settings, rule, old = self.planner.settings, self._rule, self.definition.step
        if old is None:
            check_step(settings, rule, network(smoothness))
        if (given := settings.step) and (
            settings.force_step or given < rule.step_limit(network(smoothness))
        ):
            step = given
        else:
            step = float(rule.default_step(network(smoothness)))
            if old and step / _SLACK < old < rule.step_limit(network(_MARGIN * smoothness)):
                step = old
        if step != old:
            self.adopt(replace(self.definition, step=step))
            if old:
                self.planner.log.say(f"For this graph and these costs, the step is now {step:.6g}.")
        return step

    def _outgrown_at(
        self, network: Callable[[float], Network], smoothness: float, step: float
    ) -> float:
        """The smoothness at which the step reaches its limit, by bisection on a log scale."""

        def is_safe(octaves: float) -> bool:
            return step < self._rule.step_limit(network(smoothness * 2**octaves))

        safe, unsafe = 0.0, float(_OCTAVES)
        if not is_safe(safe) or is_safe(unsafe):  # it is forced, or no cost can make it unsafe
            return math.inf
        for _ in range(_HALVINGS):
            middle = (safe + unsafe) / 2
            safe, unsafe = (middle, unsafe) if is_safe(middle) else (safe, middle)
        return float(max(smoothness * 2**safe, math.nextafter(smoothness, math.inf)))
