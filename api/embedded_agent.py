"""`anylag.Agent`: an agent inside the user's asyncio program."""

import asyncio
import copy
import logging
import time
from collections.abc import AsyncIterator, Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Self, Unpack

from anylag.agent import core
from anylag.agent.ending import Ending
from anylag.agent.live.changes import refusal
from anylag.agent.options import AgentOptions, known_methods, parse_listening
from anylag.agent.process import Owner, serve_agent
from anylag.agent.source import OwnProblem, Rows, Source, source_of
from anylag.common.errors import InputError, RunError
from anylag.common.escaping import plain
from anylag.common.names import check_name
from anylag.inputs import as_table, is_cost, refuse_bare_cvxpy, require_a_file
from anylag.keywords import with_keywords
from anylag.launch.background import Program, Signal
from anylag.optim.admm.subproblem import Recompiler, Subproblem
from anylag.protocol.addresses import Address
from anylag.protocol.keys import read_token
from anylag.protocol.locating import in_background
from anylag.protocol.proxy import Proxy
from anylag.runs.estimate import Estimate
from anylag.runs.options import FileOptions
from anylag.runs.settings import take_file_format

_LOG = logging.getLogger("anylag")


class Agent:
    """One agent of a run. Enter it with `async with`; leaving takes it out of the run.

    `problem` is a `Subproblem`, a `Cost`, or rows: an (X, y) tuple, a frame or a path. The other
    arguments are those of `anylag agent start`. What that prints goes to the logger `anylag`.

    If the agent is refused or fails, its next use or its exit raises InputError or RunError.
    """

    _program: Program[Ending]
    _signal: Signal

    @with_keywords(FileOptions)
    def __init__(
        self,
        name: str,
        problem: Any,
        *,
        coordinator: str,
        token_file: str | PathLike[str] | None = None,
        state: str | PathLike[str] | None = None,
        rule: str | type | None = None,
        bind: str | None = None,
        advertise: str | None = None,
        wait: float = 600.0,
        outbound_only: bool = False,
        proxy: str | None = None,
        **options: Unpack[FileOptions],
    ) -> None:
        if not isinstance(name, str):
            raise InputError(f"An agent's name is a string, not {name!r}.")
        check_name(name)
        self.name, self._first_problem = name, problem
        self._format = take_file_format(unknown := dict(options))
        if unknown:
            raise InputError(f"An Agent takes no option {next(iter(unknown))!r}.")
        self._token_file, self._wait = Path(token_file) if token_file else None, wait
        address = Address.parse(str(coordinator), "coordinator=")
        local, public = parse_listening(bind, advertise, outbound_only=outbound_only)
        self._options = partial(
            AgentOptions,
            name,
            address,
            bind=local,
            advertise=public,
            state=Path(state) if state else None,
            wait=wait,
            methods=known_methods(rule),
            outbound_only=outbound_only,
            proxy=Proxy.chosen(proxy),
            discreet=True,
        )
        self._recompiler, self._changing = Recompiler(name), asyncio.Lock()
        self._relay: _Relay | None = None
        self._has_told_failure = False

    async def __aenter__(self) -> Self:
        """Returns once its problem is checked and its port is open. It joins in the background."""
        if self._relay:
            raise RunError("An Agent runs only once. Make another.")
        self._signal = Signal()
        self._relay = relay = _Relay(self._signal)
        self._program = Program(self._serve, self._signal)
        try:
            await self._until(lambda: relay.agent)
        except BaseException:
            await self._close()
            raise
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        await self._close()
        if kind is None and not self._has_told_failure:
            self._raise_failure()

    @property
    def estimate(self) -> Estimate | None:
        """The latest. It is None until the agent has joined and made its first update."""
        if self._relay is None:
            return None
        self._raise_failure()
        return self._relay.estimate

    async def estimates(self) -> AsyncIterator[Estimate]:
        """The latest estimate, and then each newer one, until the agent ends.

        A slow reader skips those that came in between.
        """
        relay, last = self._running(), None

        def has_news() -> bool:
            return relay.estimate is not last

        while await self._until(has_news):
            assert relay.estimate is not None
            yield (last := relay.estimate)
            await asyncio.sleep(0)  # or a busy agent would leave the user's other tasks no turn

    async def settled(self) -> Estimate:
        """The present estimate if it has settled, or else the next that has.

        Raises RunError if the network diverges instead. The agent goes on all the same.
        """
        relay, estimate = self._running(), None

        def has_come_to_rest() -> bool:
            nonlocal estimate
            estimate = None if relay.is_changing else relay.estimate
            return estimate is not None and (estimate.settled or estimate.diverged)

        if not await self._until(has_come_to_rest) or estimate is None:
            ending = self._program.ended.result()
            raise RunError(f"{self.name} ended before it settled. {ending.message}")
        if estimate.diverged:
            raise RunError(
                f"{self.name} and the agents that it is connected to seem to have no solution: "
                "their prices or values grew without bound. They rest until something changes."
            )
        return estimate

    async def update(self, problem: Any) -> None:
        """Go on with this problem, from the present state. Only in a live run.

        It may be the same `Subproblem`, with new values of its Parameters. If the change is
        refused, this raises InputError, and the old problem stands.
        """
        relay = self._running()
        async with self._changing:
            # A call that was cancelled may have left its change under way.
            is_running = await self._until(lambda: not relay.is_changing)
            if is_running and not self._program.ended.done():
                relay.is_changing = True
                self._program.call(lambda: relay.change(lambda: self._source(problem)))
                if await self._until(lambda: not relay.is_changing):
                    if error := relay.refusal:
                        raise refusal(self.name, error) from error
                    return
        raise RunError(f"{self.name} has ended. {self._program.ended.result().message}")

    def _running(self) -> "_Relay":
        if self._relay is None:
            raise RunError("This Agent has not started. Enter it with `async with`.")
        return self._relay

    async def _until(self, condition: Callable[[], object]) -> bool:
        """False if the agent has ended instead."""
        holds = False

        def is_over() -> bool:
            nonlocal holds  # the agent's thread may undo it before another look
            has_ended, holds = self._program.ended.done(), bool(condition())
            return holds or has_ended

        await self._signal.until(is_over)
        self._raise_failure()
        return holds

    def _raise_failure(self) -> None:
        if not (ended := self._program.ended).done():
            return
        error = ended.exception()
        if error is None and (ending := ended.result()).status in ("failed", "diverged"):
            error = (InputError if ending.bad_input else RunError)(ending.message)
        if error:
            self._has_told_failure = True
            raise error

    async def _close(self) -> None:
        self._program.call(self._running().stop)
        await self._program.close()

    async def _serve(self) -> Ending:
        relay = self._running()
        source = await asyncio.wrap_future(in_background(lambda: self._source(self._first_problem)))
        self._first_problem = None
        give_up_at, token_file = time.monotonic() + self._wait, self._token_file
        if token_file and not token_file.exists():
            self._say(f"Waiting up to {self._wait:g} s for the token file {token_file}.")
        while token_file and not token_file.exists() and time.monotonic() < give_up_at:
            if relay.is_stopped:
                return Ending("stopped", f"{self.name} was stopped.")
            await asyncio.sleep(0.05)
        options = self._options(read_token(token_file))
        return await serve_agent(options, source, self._say, lambda: relay.is_stopped, relay)

    def _say(self, line: str) -> None:
        _LOG.info("%s: %s", self.name, plain(line))

    def _source(self, problem: Any) -> Source:
        refuse_bare_cvxpy(problem)
        if isinstance(problem, Subproblem):
            return OwnProblem(self._recompiler.solver(problem))
        if is_cost(problem):
            return source_of(_snapshot(problem), self.name)
        X, y = problem if isinstance(problem, tuple) and len(problem) == 2 else (problem, None)
        require_a_file(self._format, X)
        X, y = _snapshot(X), _snapshot(y)
        return Rows(as_table(X, y, f"the rows of {self.name}", self._format), keeps_table=True)


def _snapshot(given: Any) -> Any:
    """The agent goes on reading it, while the user may be preparing the next change in place."""
    try:
        return copy.deepcopy(given)
    except (TypeError, copy.Error):  # it holds a lock, a file or a socket
        return copy.copy(given)


class _Relay(Owner):
    """Its methods run on the agent's thread. The user's thread only reads it."""

    _wake: Callable[[], None]

    def __init__(self, signal: Signal) -> None:
        self._signal = signal
        self.agent: core.Agent | None = None
        self.estimate: Estimate | None = None
        self.is_stopped = self.is_changing = False
        self.refusal: Exception | None = None

    def begin(self, agent: core.Agent, wake: Callable[[], None]) -> None:
        self.agent, self._wake = agent, wake
        self._signal.send()

    def observe(self) -> None:
        if self.agent and (estimate := self.agent.estimate) is not self.estimate:
            self.estimate = estimate
            self._signal.send()

    def change(self, read: Callable[[], Source]) -> None:
        def done(error: Exception | None) -> None:
            self.observe()  # first, so that nobody takes the old problem's estimate for settled
            self.refusal, self.is_changing = error, False
            self._signal.send()

        assert self.agent is not None
        self.agent.change(read, done)
        self._wake()

    def stop(self) -> None:
        self.is_stopped = True
        if self.agent:
            self.agent.stop(f"{self.agent.hello.name} was stopped.")
            self._wake()
