"""All agents and the coordinator in one process, in virtual time. A seed fixes the whole run."""

import dataclasses
import math
import time
from collections.abc import Callable
from functools import partial

from threadpoolctl import threadpool_limits

from anylag.agent.core import Agent
from anylag.agent.recorder import Recorder
from anylag.agent.saving import SAVE_SECONDS
from anylag.agent.source import Source
from anylag.agent.storage import SavedIterate
from anylag.coordinator.core import Coordinator
from anylag.coordinator.live.core import LiveCoordinator
from anylag.coordinator.outcome import Outcome
from anylag.coordinator.saving import RunWriter
from anylag.launch.event_loop import EventLoop, Process
from anylag.launch.simulated_links import Links
from anylag.launch.task import Observer, Task
from anylag.protocol.messages import Hello
from anylag.protocol.node import COORDINATOR
from anylag.runs.history import History
from anylag.runs.result import EXIT_CODES

_TICK_SECONDS = 0.1


class Simulation(EventLoop):
    coordinator: Coordinator

    def __init__(
        self,
        task: Task,
        writer: RunWriter | None = None,
        links: Links | None = None,
        wait: float = math.inf,
    ) -> None:
        """`wait` is the agents' --wait."""
        super().__init__(task.spec.settings.seed, links)
        self._spec = dataclasses.replace(task.spec, is_simulated=True)
        self._writer, self._wait = writer or RunWriter(None), wait
        self._recorders: dict[str, Recorder] = {}
        self.agents: dict[str, Agent] = {}
        self.start_coordinator()
        for name, source in task.sources.items():
            self.start_agent(name, source)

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
        self._launch(Process(COORDINATOR, COORDINATOR, self.coordinator))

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
        process = Process(name, session, agent, key, incarnation, saved=old.saved if old else None)
        if process.saved:
            plan, iterate = process.saved
            agent.restore(iterate.x, iterate.memory, iterate.updates)
            agent.resume(plan, iterate.x, iterate.seconds_left, self.now)
        self.agents[name] = agent
        self._launch(process)

    def change(
        self, name: str, source: Source, done: Callable[[Exception | None], None] = lambda _: None
    ) -> None:
        """An agent's problem, in a live run."""
        change = partial(self.agents[name].change, lambda: source, done)
        self._schedule(self.now, self._processes[name], change)

    def _tracks(self) -> History:
        """On the coordinator's clock, as agents would send them."""
        offset = -self._coordinator_born
        return {n: track for n, each in self._recorders.items() if (track := each.track(offset))}

    def _before_sending(self, process: Process) -> None:
        if self.now < process.save_at or not isinstance(agent := process.node, Agent):
            return
        if (iteration := agent.iteration) and agent.saved_plan:
            left = iteration.deadline - self.now
            process.saved = (
                agent.saved_plan,
                SavedIterate(iteration.x, agent.counters.updates, left, iteration.memory),
            )
            process.save_at = self.now + SAVE_SECONDS


def run_simulation(task: Task, observer: Observer, writer: RunWriter) -> Outcome:
    with threadpool_limits(1):  # threads would add in an order of their own
        simulation, tick_at = Simulation(task, writer), 0.0
        while simulation.coordinator.outcome is None:
            simulation.step()
            if time.monotonic() >= tick_at:
                observer.tick(simulation.coordinator)
                tick_at = time.monotonic() + _TICK_SECONDS
    return writer.save(simulation.coordinator.outcome)
