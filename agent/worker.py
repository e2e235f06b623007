"""Runs an agent's jobs: short ones in place, and long ones on a thread for each lane."""

import queue
import time
from collections.abc import Callable
from functools import partial

from anylag.agent.core import Agent
from anylag.common.threads import start_daemon
from anylag.protocol.node import INLINE_WORK, LANES, Job, JobResult, Lane


class Worker:
    def __init__(self, agent: Agent, wake: Callable[[], None]) -> None:
        """`wake` is called on the thread when a job is done."""
        self._agent, self._wake = agent, wake
        self._jobs: dict[Lane, queue.SimpleQueue[Job | None]] = {}
        self._results: queue.SimpleQueue[tuple[Lane, JobResult]] = queue.SimpleQueue()
        self.jobs_on_threads = 0

    def collect(self, now: float) -> None:
        while self.jobs_on_threads and not self._results.empty():
            self.jobs_on_threads -= 1
            self._agent.complete(*self._results.get(), now)

    def start(self, now: float) -> bool:
        """Start the jobs that are due. True if one is done already."""
        for lane in self._agent.iteration.lanes if self._agent.iteration else LANES:
            if (job := self._agent.take_job(lane, now)) is None:
                continue
            # Heartbeats must go on while numba is imported, and while a kernel compiles.
            may_compile = lane is Lane.COST and self._agent.source.may_compile
            if job.work <= INLINE_WORK and not may_compile:
                self._agent.complete(lane, job.run(), time.monotonic())
                return True
            if lane not in self._jobs:
                self._jobs[lane] = queue.SimpleQueue()
                # A daemon, since an agent must be able to end while a user's gradient hangs.
                start_daemon(partial(self._serve, lane), "anylag-jobs")
            self.jobs_on_threads += 1
            self._jobs[lane].put(job)
        return False

    def close(self) -> None:
        self._wake = lambda: None
        for jobs in self._jobs.values():
            jobs.put(None)

    def _serve(self, lane: Lane) -> None:
        while job := self._jobs[lane].get():
            self._results.put((lane, job.run()))
            del job  # it may hold large arrays
            self._wake()
