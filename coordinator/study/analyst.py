"""An analyst's work in a study, for the commands and for Python alike."""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any, Protocol

from anylag.analyses.design import Design
from anylag.common.errors import InputError
from anylag.common.names import list_names
from anylag.common.version import VERSION
from anylag.coordinator.core import Coordinator
from anylag.coordinator.outcome import Outcome
from anylag.coordinator.saving import RunWriter
from anylag.coordinator.spec import RunSpec, graph_for
from anylag.coordinator.study.activities import Activity, Fit, Listed, Listing, RollCall
from anylag.coordinator.study.analysing import Analysing
from anylag.coordinator.study.attendance import SILENT_SECONDS
from anylag.coordinator.study.folder import StudyFolder
from anylag.coordinator.study.listening import Listening
from anylag.coordinator.study.port import PortLock
from anylag.runs.findings import Findings
from anylag.runs.folder import RunFolder
from anylag.runs.repeating import changes_since
from anylag.runs.result import AgentReport
from anylag.runs.settings import choose_method, make_settings, refuse_delay_function, refuse_live

JOIN_SECONDS = 60.0
ROLL_CALL_SECONDS = 5.0
_LAUNCHES = 1 << 14  # an epoch holds this, a serial and its regroupings in 63 bits


class Venue(Protocol):
    """Where the analyst meets the sites."""

    def clock(self) -> float: ...

    def conduct(self, activity: Activity) -> None:
        """Afterwards, its `done` may be waited for."""


class Analyst:
    def __init__(self, path: Path, say: Callable[[str], None] = lambda _: None) -> None:
        self.folder, self._say = StudyFolder(path), say
        self._listening: Listening | None = None
        self._turn = threading.Lock()

    def fit(
        self,
        options: Mapping[str, Any],
        sites: Sequence[str] | None,
        out: Path | None,
        *,
        overwrite: bool = False,
        wait: float = JOIN_SECONDS,
        tick: Callable[[Coordinator], None] = lambda _: None,
        should_stop: Callable[[], bool] = lambda: False,
        earlier: Sequence[AgentReport] = (),
    ) -> tuple[Outcome, Path]:
        """With the run's folder. `tick` is called on another thread."""
        record = self.folder.read()
        spec, wait = _specify(options, record.choose(sites)), _seconds(wait)

        def watch(coordinator: Coordinator) -> None:
            if should_stop():
                coordinator.stop()
            tick(coordinator)

        with self._numbered(spec.graph.names, out, overwrite, should_stop) as (
            venue,
            number,
            folder,
        ):
            writer, now = RunWriter(folder, earlier), venue.clock()
            launch, invited = 1 + number % _LAUNCHES, tuple(record.sites)
            spec = dataclasses.replace(spec, launch=launch, invited=invited)
            fit = Fit(Coordinator(spec, now, writer.trace), number, now + wait, watch)
            venue.conduct(fit)
            outcome = fit.done.result()
            report = dataclasses.replace(outcome.report, study=record.name, fit=number)
            return writer.save(dataclasses.replace(outcome, report=report)), folder.path

    def analyse(
        self,
        design: Design,
        sites: Sequence[str] | None,
        out: Path | None,
        *,
        overwrite: bool = False,
        wait: float = JOIN_SECONDS,
        should_stop: Callable[[], bool] = lambda: False,
        earlier: Sequence[AgentReport] = (),
    ) -> tuple[Findings, Path]:
        """With its folder. `earlier` are the sites of a result that it repeats."""
        record, wait = self.folder.read(), _seconds(wait)
        chosen, settings = record.choose(sites or design.sites or None), design.settings
        # A stored model's columns may name the sites of another study.
        cohort = settings.cohort_with() if design.space else design.selection.cohort
        if mistake := cohort.unknown_site(record.sites):
            raise InputError(mistake)
        with self._numbered(chosen, out, overwrite, should_stop) as (venue, number, folder):
            analysing = Analysing(design, chosen, number, venue.clock(), wait, should_stop)
            venue.conduct(analysing)
            findings: Findings = analysing.done.result()
            notes = (
                *findings.notes,
                *([changes_since(earlier, findings.agents)] if earlier else []),
            )
            findings = dataclasses.replace(
                findings,
                notes=notes,
                study=record.name,
                fit=number,
                date=date.today().isoformat(),
                version=VERSION,
            )
            try:
                folder.write_findings(findings)
            except OSError as error:
                note = f"This result could not be saved in {folder.path}: {error.strerror}."
                findings = dataclasses.replace(findings, notes=(*notes, note))
            return findings, folder.path

    def describe(self, sites: Sequence[str] | None, wait: float = ROLL_CALL_SECONDS) -> Listed:
        chosen, wait = self.folder.read().choose(sites), _seconds(wait)
        with self._port() as venue:
            venue.conduct(listing := Listing(chosen, venue.clock() + wait))
            listed: Listed = listing.done.result()
        return listed

    def online(self, wait: float = ROLL_CALL_SECONDS) -> dict[str, bool]:
        """For each invited site. It does not wait for another process's fit."""
        record, until = self.folder.read(), time.monotonic() + _seconds(wait)
        invited = record.choose(None) if record.sites else []
        with contextlib.closing(PortLock(self.folder.path)) as lock:
            while not lock.try_acquire():
                online, is_late = set(lock.published().online), time.monotonic() >= until
                if lock.silence < SILENT_SECONDS and (is_late or online.issuperset(invited)):
                    return {name: name in online for name in invited}
                if is_late:
                    raise lock.frozen()
                time.sleep(0.05)
        with self._port() as venue:
            venue.conduct(roll_call := RollCall(invited, venue.clock() + until - time.monotonic()))
            return {name: name in roll_call.done.result() for name in invited}

    def close(self) -> None:
        if self._listening:
            self._listening.close()
            self._listening = None

    @contextlib.contextmanager
    def _numbered(
        self,
        sites: Sequence[str],
        out: Path | None,
        overwrite: bool,
        should_stop: Callable[[], bool],
    ) -> Iterator[tuple[Venue, int, RunFolder]]:
        with self._port(should_stop) as venue:
            number = self.folder.next_fit()
            path = out or self.folder.folder_of(number)
            with contextlib.closing(RunFolder.fresh(path, overwrite=overwrite)) as folder:
                self.folder.note_fit(number, sites, path.absolute())
                yield venue, number, folder

    @contextlib.contextmanager
    def _port(self, should_stop: Callable[[], bool] = lambda: False) -> Iterator[Venue]:
        with self._turn:
            if not (self._listening and self._listening.reserve()):
                self.close()
                lock = PortLock(self.folder.path)
                try:
                    lock.acquire(self._say, should_stop)
                except BaseException:
                    lock.close()
                    raise
                self._listening = Listening(self.folder, lock)
            listening = self._listening
            try:
                yield listening
            except KeyboardInterrupt:
                self.close()  # or the next activity would meet this one
                raise
            finally:
                listening.release()


def _seconds(wait: object) -> float:
    if not (isinstance(wait, int | float) and wait >= 0):
        raise InputError(f"--wait must be a number of seconds, 0 or more, not {wait!r}.")
    return wait


def _specify(options: Mapping[str, Any], sites: Sequence[str]) -> RunSpec:
    """A star by default, since each hop through the analyst's port costs a round trip."""
    if options.get("agents") not in (None, len(sites)):
        raise InputError("A study's fit has an agent at each site. Choose them with --sites.")
    method, topology = choose_method(options), options.get("topology") or "star"
    own = {"method": method.name, "agents": len(sites), "topology": topology}
    refuse_live(options)
    settings = make_settings({**options, **own})
    refuse_delay_function(settings)
    if settings.record:
        raise InputError("A study keeps no history of its sites, so it has no record=.")
    graph = graph_for(settings, method, len(sites))
    if set(graph.names) != set(sites):
        if not all(name.isdecimal() for name in graph.names):
            raise InputError(f"The graph's nodes must be the sites: {list_names(list(sites))}.")
        graph = graph.renamed(sites)
    if unknown := [name for name in settings.slow if name not in sites]:
        raise InputError(f"--slow names {unknown[0]}, but the sites are {list_names(list(sites))}.")
    return RunSpec(settings, method, graph, expects_forwarding=True)
