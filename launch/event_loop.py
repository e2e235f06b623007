"""Processes, their jobs and their messages in virtual time. A seed fixes all that happens."""

import heapq
import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count

from anylag.agent.core import Agent
from anylag.agent.setup import SavedPlan
from anylag.agent.storage import SavedIterate
from anylag.coordinator.core import Coordinator
from anylag.coordinator.study.hub import Hub
from anylag.launch.simulated_links import Links, Queues
from anylag.protocol.codec import encode_in_parts
from anylag.protocol.messages import Parcel, Reply, Request, Value
from anylag.protocol.node import COORDINATOR, LANES, Job, Lane
from anylag.protocol.stream import Stream

_JOB_SECONDS = 1e-3
_SECONDS_PER_NUMBER = 5e-10


@dataclass(eq=False)
class Process:
    name: str
    session: str
    node: Agent | Coordinator | Hub
    key: str = ""
    incarnation: int = 0
    alive: bool = True
    frozen_until: float = 0.0
    alarm: float = math.inf
    streams: dict[str, Stream] = field(default_factory=dict)
    saved: tuple[SavedPlan, SavedIterate] | None = None
    save_at: float = 0.0
    """What is on an agent's disk, and when that is next renewed."""


class EventLoop:
    """Each agent has a core of its own. A job takes about a millisecond, more on large shards."""

    def __init__(self, seed: int, links: Links | None = None) -> None:
        self.now = 0.0
        self.reaches: Callable[[str, str], bool] = lambda sender, recipient: True
        """Replace this to cut links."""
        self._links, self._random, self._order = links or Links(), random.Random(seed), count()
        self._queues = Queues(self._links)
        self._events: list[tuple[float, int, Process | None, Callable[[], object]]] = []
        self._processes: dict[str, Process] = {}
        self._sessions: dict[str, Process] = {}

    @property
    def idle(self) -> bool:
        """Whether nothing more will happen."""
        return not self._events

    def at(self, moment: float, action: Callable[[], object]) -> None:
        self._schedule(moment, None, action)

    def is_running(self, name: str) -> bool:
        return self._processes[name].alive and not self._processes[name].node.finished

    def kill(self, name: str) -> None:
        """What it has sent is still on its way."""
        self._processes[name].alive = False

    def freeze(self, name: str, seconds: float) -> None:
        self._processes[name].frozen_until = self.now + seconds

    def step(self) -> None:
        """Handle the next event: a message, a finished job, an alarm or a fault."""
        self.now, _, process, action = heapq.heappop(self._events)
        if process is None:
            action()
        elif self.now < process.frozen_until:
            self._schedule(process.frozen_until, process, action)
        elif process.alive and not process.node.finished and action() is not False:
            self._attend(process)

    def _before_sending(self, process: Process) -> None:
        """For what the process keeps on its disk."""

    def _launch(self, process: Process) -> None:
        if process.name in self._processes:
            self.kill(process.name)
        self._processes[process.name] = self._sessions[process.session] = process
        self._attend(process)

    def _attend(self, process: Process) -> None:
        node = process.node
        wake_at = node.advance(self.now)
        self._flush(process)
        if isinstance(node, Agent):
            for lane in LANES:
                if wake_at > self.now:  # so no job is due
                    break
                if job := node.take_job(lane, self.now):
                    self._start(process, node, lane, job)
                    wake_at = node.advance(self.now)
                    self._flush(process)
        for stream in process.streams.values():
            stream.advance(self.now)
            wake_at = min(wake_at, stream.wake_at)
        if (wake_at := wake_at if wake_at > self.now else self.now) < process.alarm:
            process.alarm = wake_at
            self._schedule(wake_at, process, partial(_ring, process, wake_at))

    def _flush(self, process: Process) -> None:
        self._before_sending(process)
        for address, message in process.node.outbox:
            if self._links.bandwidth:
                self._stream(process, address).send(message, self.now)
            else:
                self._carry(process, address, message)
        process.node.outbox.clear()

    def _stream(self, process: Process, address: str) -> Stream:
        if address not in process.streams:
            emit = partial(self._carry, process, address)
            process.streams[address] = Stream(emit, self._links.sizes)
        return process.streams[address]

    def _carry(self, sender: Process, address: str, content: object) -> None:
        """`content` is a frame, or without any bandwidth the message itself."""
        node, size = sender.node, _size(content)
        recipient = (self._processes if isinstance(node, Agent) else self._sessions)[address]
        if isinstance(node, Agent):
            node.counters.bytes_sent += size
            neighbour = node.neighbourhood.planned.get(address)
            if neighbour and neighbour.key != recipient.key:
                return  # it has lost its state, and with that the key that this plan knows
        if self.reaches(sender.name, recipient.name):
            origin = sender.session if recipient.name == COORDINATOR else sender.name
            arrival = self._queues.arrival(sender.name, recipient.name, size, self.now)
            self._schedule(
                arrival, recipient, partial(self._take, recipient, origin, content, size)
            )

    def _take(self, process: Process, origin: str, content: object, size: int) -> None:
        if isinstance(content, bytes):
            content = self._stream(process, origin).receive(content, self.now)
        if isinstance(process.node, Agent):
            process.node.counters.bytes_received += size
        process.node.receive(origin, content, self.now)

    def _start(self, process: Process, agent: Agent, lane: Lane, job: Job) -> None:
        work = job.work if math.isfinite(job.work) else 0.0
        result = job.run(clock=lambda: 0.0)  # the real one can cost as much as a small job
        nominal = _JOB_SECONDS + _SECONDS_PER_NUMBER * work
        result.cpu_seconds = nominal * self._random.uniform(0.8, 1.2)
        done_at = self.now + result.cpu_seconds
        self._schedule(done_at, process, lambda: agent.complete(lane, result, self.now))

    def _schedule(self, at: float, process: Process | None, action: Callable[[], object]) -> None:
        heapq.heappush(self._events, (at, next(self._order), process, action))


def _ring(process: Process, moment: float) -> bool:
    """False for an alarm that an earlier one has replaced."""
    if due := process.alarm == moment:
        process.alarm = math.inf
    return due


def _size(content: object) -> int:
    if type(content) is Value or type(content) is Parcel:
        return content.nbytes
    if isinstance(content, Request | Reply):
        return sum(map(len, encode_in_parts(content)))
    return len(content) if isinstance(content, bytes) else 0
