"""All agents and the coordinator in one process, in virtual time. A seed fixes the whole run."""

import heapq
import math
import random
import time
from collections import Counter
from collections.abc import Callable
from itertools import count
from typing import Any

from threadpoolctl import threadpool_limits

from anylag.agent.core import Agent
from anylag.agent.source import Source
from anylag.coordinator.core import Coordinator
from anylag.coordinator.outcome import Outcome
from anylag.coordinator.saving import RunWriter
from anylag.launch.task import Observer, Task
from anylag.protocol.messages import Hello, Parcel, Value
from anylag.protocol.node import COORDINATOR, LANES, Job, Lane, Node

_LATENCY = 1e-4
_JOB_SECONDS = 1e-3
_SECONDS_PER_NUMBER = 5e-10
_TICK_SECONDS = 0.1


class Simulation:
    """Each agent has a core of its own. A job takes about a millisecond, more on large shards."""

    def __init__(self, task: Task, writer: RunWriter | None = None) -> None:
        self.now = 0.0
        self.reaches: Callable[[str, str], bool] = lambda sender, recipient: True
        """Replace this to cut links."""
        self._random = random.Random(task.spec.settings.seed)
        self._order = count()
        self._events: list[tuple[float, int, str, str | None, Any]] = []
        self._alarms: dict[str, float] = {}
        self.coordinator = Coordinator(task.spec, 0.0, (writer or RunWriter(None)).trace)
        self.agents: dict[str, Agent] = {}
        self._starts: Counter[str] = Counter()
        self._methods = task.spec.methods
        self._nodes: dict[str, Node] = {COORDINATOR: self.coordinator}
        self._attend(COORDINATOR)
        for name, source in task.sources.items():
            self.start_agent(name, source)

    def start_agent(self, name: str, source: Source, *, with_state: bool = False) -> None:
        """An agent that has this name already is killed, with all that is on its way.

        `with_state` has the new one resume what the old one would have saved.
        """
        old, self._starts[name] = self.agents.get(name), self._starts[name] + 1
        if name in self.agents:
            self._events = sorted(event for event in self._events if name not in event[2:4])
            self._alarms.pop(name, None)
        hello = Hello(name, "", "", host=name, cores=1)
        agent = Agent(hello, source, self._methods, self.now, incarnation=self._starts[name] - 1)
        if with_state and old and old.iteration and old.saved_plan:
            agent.first_x = x = old.iteration.x
            agent.resume(old.saved_plan, x, old.iteration.deadline - self.now, self.now)
        self._nodes[name] = self.agents[name] = agent
        self._attend(name)

    def step(self) -> None:
        """Handle the next event: a message, a finished job or an alarm."""
        self.now, _, name, sender, content = heapq.heappop(self._events)
        if self._nodes[name].finished:
            return
        if sender is not None:
            self._nodes[name].receive(sender, content, self.now)
        elif content is not None:
            lane, result = content
            self.agents[name].complete(lane, result, self.now)
        elif self._alarms.get(name) == self.now:
            del self._alarms[name]
        else:
            return
        self._attend(name)

    def _attend(self, name: str) -> None:
        node, agent = self._nodes[name], self.agents.get(name)
        wake_at = node.advance(self.now)
        for recipient, message in node.outbox:
            if self.reaches(name, recipient):
                self._schedule(self.now + _LATENCY, recipient, name, message)
                if agent and isinstance(message, Value | Parcel):
                    agent.counters.bytes_sent += message.nbytes
                    self.agents[recipient].counters.bytes_received += message.nbytes
        node.outbox.clear()
        for lane in LANES:
            if agent and (job := agent.take_job(lane, self.now)):
                self._start(name, lane, job)
                wake_at = node.advance(self.now)
        if (wake_at := max(wake_at, self.now)) < self._alarms.get(name, math.inf):
            self._alarms[name] = wake_at
            self._schedule(wake_at, name, None, None)

    def _start(self, name: str, lane: Lane, job: Job) -> None:
        work = job.work if math.isfinite(job.work) else 0.0
        result = job.run()
        nominal = _JOB_SECONDS + _SECONDS_PER_NUMBER * work
        result.cpu_seconds = nominal * self._random.uniform(0.8, 1.2)
        self._schedule(self.now + result.cpu_seconds, name, None, (lane, result))

    def _schedule(self, at: float, name: str, sender: str | None, content: object) -> None:
        heapq.heappush(self._events, (at, next(self._order), name, sender, content))


def run_simulation(task: Task, observer: Observer, writer: RunWriter) -> Outcome:
    with threadpool_limits(1):  # threads would add in an order of their own
        simulation, tick_at = Simulation(task, writer), 0.0
        while simulation.coordinator.outcome is None:
            simulation.step()
            if time.monotonic() >= tick_at:
                observer.tick(simulation.coordinator)
                tick_at = time.monotonic() + _TICK_SECONDS
    return writer.save(simulation.coordinator.outcome)
