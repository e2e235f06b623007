"""`anylag.Coordinator`: a coordinator inside the user's asyncio program."""

import contextlib
import logging
import tempfile
from os import PathLike
from pathlib import Path
from typing import Self, Unpack

from anylag.common.errors import RunError
from anylag.common.escaping import plain
from anylag.coordinator import core
from anylag.coordinator.outcome import Outcome
from anylag.coordinator.standalone import TOKEN_FILE, start_coordinator
from anylag.keywords import with_keywords
from anylag.launch.background import Program, Signal
from anylag.protocol.addresses import Address
from anylag.results import Result, result_of
from anylag.runs.options import CoordinatorOptions

_LOG = logging.getLogger("anylag")


class _Left(Exception):
    pass


class Coordinator:
    """A run's coordinator. Enter it with `async with`, and give agents `address` and `token_file`.

    The options are those of `anylag coordinator start`. By default it listens on a free port of
    this machine alone, and its folder `out` is a temporary one. Notices go to the logger `anylag`.

    When it is left, the agents of a live run go on without it. Any other run is stopped.
    """

    address: str
    token_file: Path
    _program: Program[Outcome | None]

    @with_keywords(CoordinatorOptions)
    def __init__(
        self,
        *,
        bind: str = "tcp://127.0.0.1:0",
        out: str | PathLike[str] | None = None,
        **options: Unpack[CoordinatorOptions],
    ) -> None:
        self._bind = Address.parse(str(bind), "bind=", needs_port=False)
        self._out, self._options = out, options
        self._signal: Signal | None = None
        self._is_listening = self._is_stopped = self._is_left = self._has_told_end = False
        self._notices = 0

    async def __aenter__(self) -> Self:
        """Returns once it listens."""
        if self._signal:
            raise RunError("A Coordinator runs only once. Make another, with the same out=.")
        self._signal = signal = Signal()
        self._program = program = Program(self._serve, signal)
        try:
            await signal.until(lambda: self._is_listening or program.ended.done())
            if not self._is_listening:
                program.ended.result()
        except BaseException:
            await self._close()
            raise
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        await self._close()
        if kind is None and not self._has_told_end:
            outcome = self._program.ended.result()
            if outcome and outcome.report.status in ("failed", "diverged"):
                result_of(outcome)

    async def result(self) -> Result:
        """Waits for the run's end, and returns or raises as `solve` does."""
        if self._signal is None:
            raise RunError("This Coordinator has not started. Enter it with `async with`.")
        await self._signal.until(self._program.ended.done)
        self._has_told_end = True
        if (outcome := self._program.ended.result()) is None:
            raise RunError("This Coordinator has left its live run, which goes on without it.")
        return result_of(outcome)

    async def stop(self) -> Result:
        """End the run, and with it all agents."""
        self._is_stopped = True
        return await self.result()

    async def _close(self) -> None:
        self._is_left = True
        await self._program.close()

    async def _serve(self) -> Outcome | None:
        with contextlib.suppress(_Left), contextlib.ExitStack() as stack:
            folder = self._out or stack.enter_context(tempfile.TemporaryDirectory(None, "anylag-"))
            out = Path(folder)
            self.token_file = out / TOKEN_FILE
            return await start_coordinator(
                self._bind, out, self._options, _say, self._tick, self._note_address
            )
        return None

    def _note_address(self, address: Address) -> None:
        assert self._signal is not None
        if address.is_wildcard:
            address = Address("::1" if address.is_ipv6 else "127.0.0.1", address.port)
        self.address, self._is_listening = str(address), True
        self._signal.send()

    def _tick(self, coordinator: core.Coordinator) -> None:
        log = coordinator.log
        unseen, self._notices = log.notice_count - self._notices, log.notice_count
        for notice in list(log.notices)[-unseen:] if unseen else ():
            _say(notice)
        may_leave = coordinator.spec.settings.live and not (self._is_stopped or coordinator.verdict)
        if self._is_left and may_leave:
            raise _Left
        if self._is_left or self._is_stopped:
            coordinator.stop()


def _say(line: str) -> None:
    _LOG.info("coordinator: %s", plain(line))
