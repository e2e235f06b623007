"""Turns the coordinator's requests into a cost, and then into a running plan.

All of this is heavy, so it runs as jobs: off the event loop, and one at a time.
"""

import hashlib
import math
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from anylag.agent.gate import Gate
from anylag.agent.live.changes import check_ties
from anylag.agent.live.membership import Membership
from anylag.agent.live.side import LiveSide
from anylag.agent.method import AgentContext, AgentSide, Iteration, LocalProblem
from anylag.agent.source import OwnCost, Rows, Source
from anylag.common.arrays import Vector
from anylag.common.errors import InputError, RunError
from anylag.optim.cost import Cost
from anylag.optim.methods import Family, Method
from anylag.protocol.messages import (
    Define,
    Describe,
    Description,
    Plan,
    Reply,
    Request,
    Tally,
)
from anylag.protocol.study_messages import ColumnList, ListColumns
from anylag.runs.problem import DataSummary

_SIDES: dict[Family, str] = {
    "newton": "anylag.agent.newton.iteration:NewtonSide",
    "admm": "anylag.agent.admm.side:AdmmSide",
    "gossip": "anylag.agent.rules.side:RuleSide",
    "relay": "anylag.agent.rules.side:RuleSide",
    "pg-extra": "anylag.agent.rules.side:RuleSide",
    "tracking": "anylag.agent.rules.side:RuleSide",
}


def side_class(family: Family) -> type[AgentSide]:
    """Imported when it is first used, which spares a short run the other methods."""
    side: type[AgentSide] = pkgutil.resolve_name(_SIDES[family])
    return side


@dataclass(frozen=True)
class SavedPlan:
    """The requests that rebuild a plan after a restart."""

    fingerprint: bytes
    """So that a plan is not resumed on other rows. If it is empty, only their count is compared."""
    rows: int
    describe: Describe
    define: Define
    preparations: tuple[Request, ...]
    plan: Plan

    @property
    def method(self) -> str:
        return self.define.method or self.describe.method


@dataclass(frozen=True)
class RunningPlan:
    """A plan at work, with all that it takes to begin it again."""

    saved: SavedPlan
    side: AgentSide
    iteration: Iteration

    def regrouped(self, epoch: int) -> "RunningPlan":
        iteration = self.side.begin(self.saved.plan, self.iteration.x, epoch)
        return RunningPlan(self.saved, self.side, iteration)


@dataclass(frozen=True)
class Change:
    """A new problem that has passed its checks."""

    source: Source
    begun: RunningPlan | None = None
    commit: Callable[[], None] = lambda: None
    """Puts it to work in the running plan, if there is one."""


class Setup:
    _describe: Describe
    _fingerprint: bytes
    _rows: int
    _define: Define

    def __init__(self, agent: AgentContext, gate: Gate, methods: Mapping[str, Method]) -> None:
        self._agent, self._gate, self._source, self._methods = agent, gate, gate.source, methods
        self._side: AgentSide | None = None
        self._ties, self._membership = gate.source.ties, Membership()
        self._is_described = False

    def work(self, request: Request) -> float:
        if self._side is None or isinstance(request, Describe | Tally):
            return math.inf
        return self._side.work(request)

    def answer(self, request: Request) -> Reply:
        gate, source = self._gate, self._source
        gate.judge(request)
        if isinstance(request, Describe):
            summary = self._summarise(request)
            checksum = gate.checksum if request.checksum or source.policy else None
            return Description(summary, checksum, gate.rows_id, serial=request.serial)
        if isinstance(request, ListColumns):
            return ColumnList(source.list_columns(self._agent.name), serial=request.serial)
        if isinstance(request, Define):
            profile = (cost := self._take_up(request).local.cost).profile()
            profile = replace(profile, entries=0, squared_lengths=0.0)  # those are a statistic
            return replace(gate.tally(request, cost), profile=profile)
        if isinstance(request, Tally):
            return gate.tally(request, self._side.local.cost if self._side else None)
        assert self._side is not None
        return self._side.answer(request)

    def begin(self, plan: Plan, x: Vector | None, epoch: int) -> RunningPlan:
        assert self._side is not None
        preparations = tuple(self._side.lasting_requests())
        saved = SavedPlan(
            self._fingerprint, self._rows, self._describe, self._define, preparations, plan
        )
        fits = x is not None and len(x) == self._define.problem.dimension
        return RunningPlan(saved, self._side, self._side.begin(plan, x if fits else None, epoch))

    def resume(self, saved: SavedPlan, x: Vector) -> RunningPlan | None:
        """None if the agent's rows are not those that the plan was made for.

        Nor is a plan with secure sums resumed, since its keys ended with the process.
        """
        if saved.describe.secure or (self._source.policy and not saved.describe.sites):
            return None
        self._gate.judge(saved.describe)
        data = self._summarise(saved.describe)
        may_differ = saved.describe.live and data.summary and saved.define.problem.space
        is_same = (
            self._fingerprint == saved.fingerprint if saved.fingerprint else data.rows == saved.rows
        )
        if not (is_same or may_differ):
            return None
        self._gate.judge(saved.define)
        (side := self._take_up(saved.define)).restore(saved.preparations)
        return self.begin(saved.plan, x, side.resumed_epoch(saved.plan))

    def change(self, source: Source, begun: RunningPlan | None) -> Change:
        """If it raises, the old problem stands."""
        check_ties(self._agent.name, self._ties, source.ties)
        change = Change(source)
        if self._is_described:
            if not (describe := self._describe).live:
                raise InputError("A problem can change only in a run that was started with --live.")
            data = self._described(source, describe)
            if data.needs_admm and describe.method != "admm":
                raise InputError(f"{describe.method} would ignore the new cost's prox.")
            if self._side:
                side = self._side_for(self._define, source, data.rows)
                earlier = begun.saved.preparations if begun else ()
                side.restore(self._side.lasting_requests() or earlier)
                if begun:
                    commit = side.take_over(begun.iteration)
                    change = Change(source, replace(begun, side=side), commit)
                self._side = side
            self._rows = data.rows
        self._source = source
        return change

    def _summarise(self, request: Describe) -> DataSummary:
        if request.method not in self._methods:
            raise InputError(
                f"The run uses the rule {request.method}. Code never comes over the wire, so "
                f"start this agent with --rule {request.method}."
            )
        source, masks = self._source, self._gate.masks
        if (masks or request.selection.analysis != "fit") and isinstance(source, Rows):
            data = source.outline(request.selection.at_site(self._agent.name))
            data = replace(data, mask_key=masks.key if masks else "")
        else:
            data = self._described(source, request)
        self._describe, self._rows = request, data.rows
        # Only a run whose agents can be started again is worth a pass over all cells.
        self._fingerprint = _fingerprint(source, data) if request.checksum else b""
        self._is_described = True
        return data

    def _described(self, source: Source, request: Describe) -> DataSummary:
        """To a rule that calls a smooth cost's prox itself, that is a cost like any other."""
        data, rule = (
            source.describe(request.selection.at_site(self._agent.name), request.moments),
            self._methods[request.method].rule,
        )
        is_smooth = isinstance(source, OwnCost) and isinstance(source.user_cost, Cost)
        return replace(data, has_prox=False) if rule and rule.uses_prox and is_smooth else data

    def _take_up(self, request: Define) -> AgentSide:
        self._define, self._side = request, self._side_for(request, self._source, self._rows)
        return self._side

    def _side_for(self, request: Define, source: Source, rows: int) -> AgentSide:
        name, problem = request.method or self._describe.method, request.problem
        if name != self._describe.method and (name != "admm" or isinstance(source, Rows)):
            raise RunError(f"it was told of {self._describe.method}, and then of {name}")
        method, masked = self._methods[name], self._gate.masks_for_rounds(request)
        cost = source.cost(problem, self._agent.name)
        local = LocalProblem(method, problem, cost, rows, request.cores, masked, source.weight)
        side = side_class(method.family)(self._agent, local)
        return LiveSide(side, self._membership) if self._describe.live else side


def _fingerprint(source: Source, data: DataSummary) -> bytes:
    """It rests on no message, so that a saved plan outlasts a change of the wire."""
    columns = data.summary.layout.names if data.summary else [vars(c) for c in data.couplings]
    checksum = source.shard.checksum() if isinstance(source, Rows) else data.has_prox
    return hashlib.sha256(repr((columns, checksum)).encode()).digest()
