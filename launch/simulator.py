"""All agents and the coordinator in one process, in virtual time. A seed fixes the whole run."""

import dataclasses
import heapq
import math
import random
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count

from threadpoolctl import threadpool_limits

from anylag.agent.core import Agent
from anylag.agent.recorder import Recorder
from anylag.agent.saving import SAVE_SECONDS
from anylag.agent.setup import SavedPlan
from anylag.agent.source import Source
from anylag.agent.storage import SavedIterate
from anylag.coordinator.core import Coordinator
from anylag.coordinator.live.core import LiveCoordinator
from anylag.coordinator.outcome import Outcome
from anylag.coordinator.saving import RunWriter
from anylag.launch.simulated_links import Links, Queues
from anylag.launch.task import Observer, Task
from anylag.protocol.codec import encode_in_parts
from anylag.protocol.messages import Hello, Parcel, Reply, Request, Value
from anylag.protocol.node import COORDINATOR, LANES, Job, Lane
from anylag.protocol.stream import Stream
from anylag.runs.history import History
from anylag.runs.result import EXIT_CODES

_JOB_SECONDS = 1e-3
_SECONDS_PER_NUMBER = 5e-10
_TICK_SECONDS = 0.1


@dataclass(eq=False)
class _Process:
    name: str
    session: str
    node: Agent | Coordinator
    key: str = ""
    incarnation: int = 0
    alive: bool = True
    frozen_until: float = 0.0
    alarm: float = math.inf
    streams: dict[str, Stream] = field(default_factory=dict)
    saved: tuple[SavedPlan, SavedIterate] | None = None
    save_at: float = 0.0
    """What is on an agent's disk, and when that is next renewed."""


class Simulation:
    """Each agent has a core of its own. A job takes about a millisecond, more on large shards."""

    coordinator: Coordinator

    def __init__(
        self,
        task: Task,
        writer: RunWriter | None = None,
        links: Links | None = None,
        wait: float = math.inf,
    ) -> None:
        """`wait` is the agents' --wait."""
        self.now, self._wait = 0.0, wait
        self.reaches: Callable[[str, str], bool] = lambda sender, recipient: True
        """Replace this to cut links."""
        self._spec = dataclasses.replace(task.spec, is_simulated=True)
        self._writer, self._links = writer or RunWriter(None), links or Links()
        self._recorders: dict[str, Recorder] = {}
        self._queues = Queues(self._links)
        self._random = random.Random(task.spec.settings.seed)
        self._order = count()
        self._events: list[tuple[float, int, _Process | None, Callable[[], object]]] = []
        self.agents: dict[str, Agent] = {}
        self._processes: dict[str, _Process] = {}
        self._sessions: dict[str, _Process] = {}
        self.start_coordinator()
        for name, source in task.sources.items():
            self.start_agent(name, source)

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

    def start_coordinator(self) -> None:
        """One that is running is killed. The new one knows what that had on its disk."""
        definition = None
        if COORDINATOR in self._processes:
            old, spec = self.coordinator, self._spec
            definition = old.definition if isinstance(old, LiveCoordinator) else None
            if old.verdict and EXIT_CODES[old.verdict.status] == 0:
                self.kill(COORDINATOR)  # its result is saved, so its folder does not resume
                old.outcome = old.outcome or old.outcome_so_far()
                return
            members = {name: m.rows for name, m in old.roster.members.items() if old.roster.closed}
            seconds = max([spec.earlier_seconds, *(point.seconds for point in old.log.curve)])
            self._spec = dataclasses.replace(
                spec, launch=spec.launch + 1, members=members, earlier_seconds=seconds
            )
        self.coordinator = (
            LiveCoordinator(self._spec, self.now, definition)
            if self._spec.settings.live
            else Coordinator(self._spec, self.now, self._writer.trace)
        )
        self.coordinator.tracks = self._tracks
        self._coordinator_born = self.now
        self._launch(_Process(COORDINATOR, COORDINATOR, self.coordinator))

    def start_agent(self, name: str, source: Source, *, with_state: bool = False) -> None:
        """One that has this name is killed. `with_state` resumes what that had on its disk."""
        session = f"{name}/{len(self._sessions)}"
        old = self._processes.get(name) if with_state else None
        key, incarnation = (old.key, old.incarnation + 1) if old else (session, 0)
        hello, methods = Hello(name, key, "", host=name, cores=1), self._spec.methods
        agent = Agent(
            hello,
            source,
            methods,
            self.now,
            incarnation=incarnation,
            wait=self._wait,
            delay_function=self._spec.delay_function,
        )
        if samples := self._spec.samples_per_agent:
            agent.recorder = self._recorders.setdefault(name, Recorder(samples))
        process = _Process(name, session, agent, key, incarnation, saved=old.saved if old else None)
        if process.saved:
            plan, iterate = process.saved
            agent.restore(iterate.x, iterate.memory, iterate.updates)
            agent.resume(plan, iterate.x, iterate.seconds_left, self.now)
        self.agents[name], self._sessions[session] = agent, process
        self._launch(process)

    def change(
        self, name: str, source: Source, done: Callable[[Exception | None], None] = lambda _: None
    ) -> None:
        """An agent's problem, in a live run."""
        change = partial(self.agents[name].change, lambda: source, done)
        self._schedule(self.now, self._processes[name], change)

    def step(self) -> None:
        """Handle the next event: a message, a finished job, an alarm or a fault."""
        self.now, _, process, action = heapq.heappop(self._events)
        if process is None:
            action()
        elif self.now < process.frozen_until:
            self._schedule(process.frozen_until, process, action)
        elif process.alive and not process.node.finished and action() is not False:
            self._attend(process)

    def _tracks(self) -> History:
        """On the coordinator's clock, as agents would send them."""
        offset = -self._coordinator_born
        return {n: track for n, each in self._recorders.items() if (track := each.track(offset))}

    def _launch(self, process: _Process) -> None:
        if process.name in self._processes:
            self.kill(process.name)
        self._processes[process.name] = process
        self._attend(process)

    def _attend(self, process: _Process) -> None:
        node = process.node
        wake_at = node.advance(self.now)
        if node.outbox:
            self._flush(process)
        if isinstance(node, Agent):
            for lane in LANES:
                if wake_at > self.now:  # so no job is due
                    break
                if job := node.take_job(lane, self.now):
                    self._start(process, node, lane, job)
                    wake_at = node.advance(self.now)
                    self._flush(process)
            if self.now >= process.save_at:
                self._save(process, node)
        for stream in process.streams.values():
            stream.advance(self.now)
            wake_at = min(wake_at, stream.wake_at)
        if (wake_at := wake_at if wake_at > self.now else self.now) < process.alarm:
            process.alarm = wake_at
            self._schedule(wake_at, process, partial(_ring, process, wake_at))

    def _flush(self, process: _Process) -> None:
        for address, message in process.node.outbox:
            if self._links.bandwidth:
                self._stream(process, address).send(message, self.now)
            else:
                self._carry(process, address, message)
        process.node.outbox.clear()

    def _stream(self, process: _Process, address: str) -> Stream:
        if address not in process.streams:
            emit = partial(self._carry, process, address)
            process.streams[address] = Stream(emit, self._links.sizes)
        return process.streams[address]

    def _carry(self, sender: _Process, address: str, content: object) -> None:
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

    def _take(self, process: _Process, origin: str, content: object, size: int) -> None:
        if isinstance(content, bytes):
            content = self._stream(process, origin).receive(content, self.now)
        if isinstance(process.node, Agent):
            process.node.counters.bytes_received += size
        process.node.receive(origin, content, self.now)

    def _start(self, process: _Process, agent: Agent, lane: Lane, job: Job) -> None:
        work = job.work if math.isfinite(job.work) else 0.0
        result = job.run(clock=lambda: 0.0)  # the real one can cost as much as a small job
        nominal = _JOB_SECONDS + _SECONDS_PER_NUMBER * work
        result.cpu_seconds = nominal * self._random.uniform(0.8, 1.2)
        done_at = self.now + result.cpu_seconds
        self._schedule(done_at, process, lambda: agent.complete(lane, result, self.now))

    def _save(self, process: _Process, agent: Agent) -> None:
        if (iteration := agent.iteration) and agent.saved_plan:
            left = iteration.deadline - self.now
            process.saved = (
                agent.saved_plan,
                SavedIterate(iteration.x, agent.counters.updates, left, iteration.memory),
            )
            process.save_at = self.now + SAVE_SECONDS

    def _schedule(self, at: float, process: _Process | None, action: Callable[[], object]) -> None:
        heapq.heappush(self._events, (at, next(self._order), process, action))


def _ring(process: _Process, moment: float) -> bool:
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


def run_simulation(task: Task, observer: Observer, writer: RunWriter) -> Outcome:
    with threadpool_limits(1):  # threads would add in an order of their own
        simulation, tick_at = Simulation(task, writer), 0.0
        while simulation.coordinator.outcome is None:
            simulation.step()
            if time.monotonic() >= tick_at:
                observer.tick(simulation.coordinator)
                tick_at = time.monotonic() + _TICK_SECONDS
    return writer.save(simulation.coordinator.outcome)
