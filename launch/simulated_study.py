"""A study whose analyst and sites are all in this process, in virtual time."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from threadpoolctl import threadpool_limits

from anylag.agent.site.attending import SiteAgent
from anylag.agent.site.files import SiteFiles
from anylag.agent.site.serving import Site
from anylag.coordinator.study.activities import Activity
from anylag.coordinator.study.analyst import Analyst, Venue
from anylag.coordinator.study.attendance import Roll
from anylag.coordinator.study.folder import StudyFolder
from anylag.coordinator.study.hub import Hub
from anylag.launch.event_loop import EventLoop, Process
from anylag.optim.methods import METHODS
from anylag.protocol.messages import Hello
from anylag.protocol.node import COORDINATOR
from anylag.protocol.sockets import session_of


class StudySimulation(EventLoop):
    def __init__(self, folder: StudyFolder) -> None:
        super().__init__(seed=0)
        self._folder, self._sites = folder, dict[str, Site]()
        self._hub = Hub(folder.read(), Roll(), self.now)
        self._launch(Process(COORDINATOR, COORDINATOR, self._hub))

    def start_site(self, name: str, files: SiteFiles, say: Callable[[str], None]) -> None:
        """One that has this name is killed."""
        record, state = self._folder.read(), self._folder.path / "sites" / name
        state.mkdir(mode=0o700, parents=True, exist_ok=True)
        session = session_of(str(len(self._sessions)).encode(), record.sites[name])
        hello = Hello(name, session, "", host=name, cores=1)
        self._sites[name] = site = Site(hello, record.name, files, state, METHODS, say)
        self._launch(Process(name, session, site.next_agent(None, self.now), key=session))

    def clock(self) -> float:
        return self.now

    def conduct(self, activity: Activity) -> None:
        self._hub.follow(self._folder.read())
        self._hub.begin(activity)
        self._attend(self._processes[COORDINATOR])
        with threadpool_limits(1):  # threads would add in an order of their own
            while not activity.done.done():
                self.step()

    def _before_sending(self, process: Process) -> None:
        if isinstance(process.node, SiteAgent):
            self._sites[process.name].before_sending(process.node)

    def _attend(self, process: Process) -> None:
        super()._attend(process)
        if isinstance(last := process.node, SiteAgent) and last.finished and not last.dismissal:
            process.node = self._sites[process.name].next_agent(last, self.now)
            super()._attend(process)


class SimulatedAnalyst(Analyst):
    def __init__(
        self, path: Path, sites: Mapping[str, SiteFiles], say: Callable[[str], None]
    ) -> None:
        """`say` gets what the sites would print."""
        super().__init__(StudyFolder.create(path, list(sites), "tcp://localhost:7000").path)
        self._sites, self._tell = sites, say
        self._start()

    def _start(self) -> None:
        self.simulation = StudySimulation(self.folder)
        for name, files in self._sites.items():
            self.simulation.start_site(name, files, self._tell)

    @contextlib.contextmanager
    def _port(self, should_stop: Callable[[], bool] = lambda: False) -> Iterator[Venue]:
        with self._turn:
            try:
                yield self.simulation
            except KeyboardInterrupt:  # it may have cut an event short
                self._start()
                raise
