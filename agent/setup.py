"""Turns the coordinator's requests into a cost, and then into a running plan.

All of this is heavy, so it runs as jobs: off the event loop, and one at a time.
"""

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import msgpack

from anylag.agent.admm.side import AdmmSide
from anylag.agent.live.changes import check_ties
from anylag.agent.live.membership import Membership
from anylag.agent.live.side import LiveSide
from anylag.agent.method import AgentContext, AgentSide, Iteration, LocalProblem
from anylag.agent.newton.iteration import NewtonSide
from anylag.agent.rules.side import RelaySide, RuleSide
from anylag.agent.source import OwnCost, Rows, Source
from anylag.agent.tallying import Tallier
from anylag.common.arrays import Vector
from anylag.common.errors import InputError, RunError
from anylag.common.records import to_plain
from anylag.optim.cost import Cost, CostProfile
from anylag.optim.methods import Family, Method
from anylag.protocol.codec import digest
from anylag.protocol.messages import (
    Define,
    Defined,
    Describe,
    Description,
    Examine,
    Examined,
    Plan,
    Reply,
    Request,
)
from anylag.protocol.secure.messages import Tally
from anylag.protocol.secure.sums import MaskedSums
from anylag.protocol.study_messages import ColumnList, ListColumns
from anylag.runs.problem import DataSummary

_SIDES: dict[Family, type[AgentSide]] = {
    "newton": NewtonSide,
    "admm": AdmmSide,
    "gossip": RuleSide,
    "relay": RelaySide,
    "pg-extra": RuleSide,
    "tracking": RuleSide,
}


@dataclass(frozen=True)
class SavedPlan:
    """The requests that rebuild a plan after a restart."""

    fingerprint: bytes
    """Of the agent's summary, so that a plan is not resumed on other rows."""
    rows: int
    describe: Describe
    define: Define
    preparations: tuple[Request, ...]
    plan: Plan

    @property
    def method(self) -> str:
        return self.define.method or self.describe.method


@dataclass(frozen=True)
class Begun:
    """A plan at work, with all that it takes to begin it again."""

    saved: SavedPlan
    side: AgentSide
    iteration: Iteration

    def regrouped(self, epoch: int) -> "Begun":
        iteration = self.side.begin(self.saved.plan, self.iteration.x, epoch)
        return Begun(self.saved, self.side, iteration)


@dataclass(frozen=True)
class Change:
    """A new problem that has passed its checks."""

    source: Source
    begun: Begun | None = None
    commit: Callable[[], None] = lambda: None
    """Puts it to work in the running plan, if there is one."""


class Setup:
    _describe: Describe
    _fingerprint: bytes
    _rows: int
    _define: Define

    def __init__(self, agent: AgentContext, source: Source, methods: Mapping[str, Method]) -> None:
        self._agent, self._source, self._methods = agent, source, methods
        self._side: AgentSide | None = None
        self._tallier: Tallier | None = None
        """Once it has been asked for secure sums, nothing leaves without a mask."""
        self._ties, self._membership = source.ties, Membership()
        self._is_described = False

    def work(self, request: Request) -> float:
        if self._side is None or isinstance(request, Describe | Examine | Define | Tally):
            return math.inf
        return self._side.work(request)

    def answer(self, request: Request) -> Reply:
        if isinstance(request, Describe):
            summary = self._summarise(request)
            checksum = self._source.checksum() if request.checksum and not self._tallier else None
            return Description(summary, checksum, serial=request.serial)
        if isinstance(request, Define):
            profile = self._take_up(request).local.cost.profile()
            profile = CostProfile(profile.rows) if self._tallier else profile
            return Defined(profile, serial=request.serial)
        self._source.screen(request)
        if isinstance(request, ListColumns):
            return ColumnList(self._source.list_columns(self._agent.name), serial=request.serial)
        if self._tallier:
            if not isinstance(request, Tally):
                raise RunError("it was asked for figures without a mask")
            local = self._side and self._side.local
            return self._tallier.answer(request, (local.problem, local.cost) if local else None)
        if isinstance(request, Examine):
            features = self._source.examine(request.space, request.moments, self._agent.name)
            return Examined(features, serial=request.serial)
        assert self._side is not None
        return self._side.answer(request)

    def begin(self, plan: Plan, x: Vector | None, epoch: int) -> Begun:
        assert self._side is not None
        preparations = tuple(self._side.lasting_requests())
        saved = SavedPlan(
            self._fingerprint, self._rows, self._describe, self._define, preparations, plan
        )
        fits = x is not None and len(x) == self._define.problem.dimension
        return Begun(saved, self._side, self._side.begin(plan, x if fits else None, epoch))

    def resume(self, saved: SavedPlan, x: Vector) -> Begun | None:
        """None if the agent's rows are not those that the plan was made for.

        Nor is a plan with secure sums resumed, since its keys ended with the process.
        """
        if saved.describe.secure or (self._source.policy and not saved.describe.sites):
            return None
        data = self._summarise(saved.describe)
        may_differ = saved.describe.live and data.summary and saved.define.problem.space
        if self._fingerprint != saved.fingerprint and not may_differ:
            return None
        (side := self._take_up(saved.define)).restore(saved.preparations)
        return self.begin(saved.plan, x, side.resumed_epoch(saved.plan))

    def change(self, source: Source, begun: Begun | None) -> Change:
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
        source = self._source
        if (self._tallier and not request.secure) or (
            request.secure and request.method != "newton"
        ):
            raise RunError("it was asked for figures without a mask")
        source.screen(request)
        if request.secure and isinstance(source, Rows):
            self._tallier = self._tallier or Tallier(source, self._agent.name)
            data = replace(source.outline(request.selection), mask_key=self._tallier.masks.key)
        else:
            data = self._described(source, request)
        self._describe, self._rows, self._fingerprint = request, data.rows, fingerprint(data)
        self._is_described = True
        return data

    def _described(self, source: Source, request: Describe) -> DataSummary:
        """To a rule that calls a smooth cost's prox itself, that is a cost like any other."""
        data, rule = (
            source.describe(request.selection, request.moments),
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
        method = self._methods[name]
        source.screen(request)
        masked = None
        if tallier := self._tallier:
            assert problem.space is not None
            tallier.require_checks(problem.space)
            masked = MaskedSums(tallier.masks, request.mask_keys, problem.outputs, digest(problem))
        cost = source.cost(problem, self._agent.name)
        local = LocalProblem(method, problem, cost, rows, request.cores, masked, source.weight)
        side = _SIDES[method.family](self._agent, local)
        return LiveSide(side, self._membership) if self._describe.live else side


def fingerprint(data: DataSummary) -> bytes:
    """Saved plans hold this, so the bytes that are hashed are part of their format."""
    holding = to_plain(data, binary=True)
    del holding["mask_key"]
    if not data.needs_admm:
        del holding["has_prox"], holding["subproblem"]
    if holding["totals"] is None:
        del holding["totals"]
    else:
        del holding["totals"]["time_rounding"], holding["totals"]["has_fractions"]
    if holding["summary"]:
        del holding["summary"]["survey"]  # its notes name the file, which may have moved
    packer = msgpack.Packer(autoreset=False, default=memoryview)
    packer.pack(["Description", {"serial": 0, "holding": holding}])
    hashed = hashlib.sha256(b"\x00\x01")
    hashed.update(packer.getbuffer())
    return hashed.digest()
