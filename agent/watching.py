"""Notices that a live agent's data file has changed, and goes on with the new rows."""

from collections.abc import Callable
from pathlib import Path

from anylag.agent.core import Agent
from anylag.agent.live.changes import refusal
from anylag.agent.process import Owner
from anylag.agent.source import Source
from anylag.common.errors import InputError
from anylag.common.files import Stamp, stamp_of
from anylag.common.names import counted

_LOOK_SECONDS = 0.5


class FileWatcher(Owner):
    _agent: Agent

    def __init__(self, path: Path, read: Callable[[], Source], say: Callable[[str], None]) -> None:
        """Make it before the file is first read, or a change in between would be missed."""
        self._path, self._read, self._say = path, read, say
        self._tried = self._seen = stamp_of(path)
        self._look_at, self._is_reading = 0.0, False

    def begin(self, agent: Agent, wake: Callable[[], None]) -> None:
        self._agent = agent

    def tick(self, now: float) -> None:
        saved = self._agent.saved_plan
        if self._is_reading or now < self._look_at or not (saved and saved.plan.live):
            return
        self._look_at, stamp = now + _LOOK_SECONDS, stamp_of(self._path)
        # It must be the same at two looks, or it may be only half written.
        if stamp == self._seen != self._tried:
            self._tried, self._is_reading = stamp, True
            self._agent.change(lambda: self._read_whole(stamp), self._report)
        self._seen = stamp

    def _read_whole(self, stamp: Stamp) -> Source:
        source = self._read()
        if stamp_of(self._path) != stamp:
            raise InputError(f"{self._path} changed while it was being read.")
        return source

    def _report(self, error: Exception | None) -> None:
        self._is_reading, agent = False, self._agent
        if error:
            self._say(str(refusal(agent.hello.name, error)))
        else:
            self._say(f"{self._path} has changed. Going on with its {counted(agent.rows, 'row')}.")
