"""Runs an agent's jobs: short ones in place, and long ones on a thread."""

import queue
import threading
import time
from collections.abc import Callable

from anylag.agent.core import Agent
from anylag.protocol.node import INLINE_WORK, Job, Outcome


class Worker:
    def __init__(self, agent: Agent, wake: Callable[[], None]) -> None:
        """`wake` is called on the thread when a job is done."""
        self._agent, self._wake = agent, wake
        self._jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        self._outcomes: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
        # A daemon, since an agent must be able to end while a user's gradient hangs.
        threading.Thread(target=self._serve, name="anylag-jobs", daemon=True).start()

    def collect(self, now: float) -> None:
        if not self._outcomes.empty():
            self._agent.complete(self._outcomes.get(), now)

    def start(self, now: float) -> bool:
        """Start the next job, if there is one. True if it is done already."""
        job = self._agent.take_job(now)
        if job is None:
            return False
        if job.work > INLINE_WORK:
            self._jobs.put(job)
            return False
        self._agent.complete(job.run(), time.monotonic())
        return True

    def close(self) -> None:
        self._wake = lambda: None
        self._jobs.put(None)

    def _serve(self) -> None:
        while job := self._jobs.get():
            self._outcomes.put(job.run())
            self._wake()
