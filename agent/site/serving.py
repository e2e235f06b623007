"""A site's part in one fit after another. It knows no socket or clock."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from itertools import count
from pathlib import Path

from anylag.agent.audit import AuditLog
from anylag.agent.ending import Ending, own_report
from anylag.agent.served import ServedCohorts
from anylag.agent.site.attending import SiteAgent
from anylag.agent.site.files import SiteFiles, StandingRows
from anylag.common.errors import InputError
from anylag.optim.methods import Method
from anylag.protocol.messages import Hello
from anylag.protocol.study_messages import Agenda
from anylag.runs.folder import Folder, rescue_result
from anylag.runs.model import Model
from anylag.runs.result import AgentReport

FITS_FOLDER = "fits"


class Site:
    def __init__(
        self,
        hello: Hello,
        study: str,
        files: SiteFiles,
        state: Path,
        methods: Mapping[str, Method],
        say: Callable[[str], None],
    ) -> None:
        self._hello, self._study, self._files, self._state = hello, study, files, state
        self._methods, self._say, self._audit = methods, say, AuditLog(state, say)
        self._is_concluded, self._served = False, ServedCohorts(state)
        say(f"{hello.name} stands by for the study {study}.")

    def next_agent(self, last: SiteAgent | None, now: float) -> SiteAgent:
        agenda = (last.next_agenda if last else None) or Agenda()
        served = last.agenda.run if last and not last.next_agenda else 0
        self._audit.begin({"study": self._study, "fit": agenda.fit or None})
        self._is_concluded, source = False, StandingRows(self._files, self._served)
        return SiteAgent(self._hello, source, self._methods, now, agenda, served, self._audit)

    def before_sending(self, agent: SiteAgent) -> None:
        if agent.ending and agent.agenda.run and not self._is_concluded:
            self._is_concluded = True
            self._conclude(agent, agent.ending)

    def _conclude(self, agent: SiteAgent, ending: Ending) -> None:
        """Before its Goodbye, so that the analyst's result comes after this site's copy."""
        if (number := agent.agenda.fit) and agent.agenda.analysis != "fit":
            finish = ending.finish
            status, message = (
                (finish.status, finish.message) if finish else (ending.status, ending.message)
            )
            self._audit.end(
                word := "done" if status == "converged" else status,
                finish,
                agent.counters.bytes_sent,
            )
            self._say(f"Analysis {number}: {word}. {message}")
        elif number:
            place = self._save(agent, ending) if ending.has_run_model else ""
            self._audit.end(ending.status, ending.finish, agent.counters.bytes_sent)
            self._say(f"Fit {number}: {ending.status}. {ending.message}{place}")
        elif ending.status == "failed":
            self._say(ending.message)

    def _save(self, agent: SiteAgent, ending: Ending) -> str:
        plan, finish, agenda = agent.saved_plan, ending.finish, agent.agenda
        assert plan and finish and finish.x is not None
        counts = AgentReport(
            self._hello.name, plan.rows, agent.counters.updates, rows_id=agent.gate.rows_id
        )
        report = dataclasses.replace(
            own_report(ending, counts, plan.method, agent.source.notes),
            settings=agenda.settings,
            study=self._study,
            fit=agenda.fit,
        )
        model, first = (
            Model.at(plan.define.problem, finish.x, finish.parameters),
            f"{agenda.fit:04}",
        )
        names = (f"{first}-{n}" if n > 1 else first for n in count(1))
        places = (self._state / FITS_FOLDER / name for name in names)
        try:
            path = next(place for place in places if not place.exists())
            with contextlib.closing(Folder(path)) as folder:
                folder.write_result(report, model)
        except (OSError, InputError) as error:
            agent.note_unsaved()
            return f" Cannot save this site's copy: {error}.{rescue_result(report, model)}"
        return f" This site's copy is in {path}."
