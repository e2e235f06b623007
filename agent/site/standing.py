"""The site as a program. Its connections last, and each fit gets an agent of its own."""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from itertools import count

from anylag.agent.audit import AuditLog
from anylag.agent.commentary import Commentary
from anylag.agent.ending import Ending, own_report
from anylag.agent.network import Network
from anylag.agent.options import AgentOptions
from anylag.agent.process import connect, drive, hang_up, limit_threads
from anylag.agent.site.attending import SiteAgent
from anylag.agent.site.files import SiteFiles, StandingRows
from anylag.common.errors import InputError
from anylag.protocol.keys import KeyPair
from anylag.protocol.messages import Hello
from anylag.protocol.sockets import Switchboard
from anylag.protocol.study_messages import Agenda
from anylag.runs.folder import Folder, rescue_result
from anylag.runs.model import Model
from anylag.runs.result import AgentReport

FITS_FOLDER = "fits"
_AWAY_SECONDS = 3.0


async def serve_site(
    options: AgentOptions,
    study: str,
    files: SiteFiles,
    say: Callable[[str], None],
    should_stop: Callable[[], bool],
) -> Ending:
    """Until it is stopped. Raises InputError if the study dismisses it."""
    assert options.state is not None
    with contextlib.closing(Folder(options.state)), contextlib.closing(Switchboard()) as board:
        if connected := await connect(board, options, KeyPair.generate(), 0, say, should_stop):
            site = _Site(options, study, files, *connected, say)
            try:
                await site.stand(board, should_stop)
            finally:
                hang_up(site.network)
    return Ending("stopped", f"{options.name} was stopped.")


class _Site:
    def __init__(
        self,
        options: AgentOptions,
        study: str,
        files: SiteFiles,
        network: Network,
        hello: Hello,
        say: Callable[[str], None],
    ) -> None:
        self._options, self._study, self._files, self._say = options, study, files, say
        self.network, self._hello = network, hello
        self._audit = AuditLog(options.state, say)
        self._is_away: bool | None = None

    async def stand(self, board: Switchboard, should_stop: Callable[[], bool]) -> None:
        self._say(f"{self._hello.name} stands by for the study {self._study}.")
        agenda, served = Agenda(), 0
        while not should_stop():
            agent = await self._attend(board, agenda, served, should_stop)
            if agent.dismissal:
                raise InputError(agent.dismissal)
            agenda = agent.next_agenda or Agenda()
            served = agent.agenda.run if agent.agenda.run and not agent.next_agenda else 0

    async def _attend(
        self, board: Switchboard, agenda: Agenda, served: int, should_stop: Callable[[], bool]
    ) -> SiteAgent:
        source, now = StandingRows(self._files), time.monotonic()
        self._is_away = False if agenda.run else self._is_away
        agent = SiteAgent(self._hello, source, self._options.methods, now, agenda, served)
        agent.on_cores = limit_threads
        self._audit.begin({"study": self._study, "fit": agenda.fit or None})
        commentary = Commentary(agent, self.network, self._say)
        is_concluded = False

        def before_sending() -> None:
            nonlocal is_concluded
            self._audit.review(agent)
            if agent.ending and agenda.run and not is_concluded:
                is_concluded = True
                commentary.tick(time.monotonic())
                self._conclude(agent, agent.ending)

        tick = commentary.tick if agenda.fit else lambda now: self._mind_the_analyst(agent, now)
        await drive(agent, board, self.network, [tick], should_stop, before_sending)
        return agent

    def _mind_the_analyst(self, agent: SiteAgent, now: float) -> None:
        is_away = now - agent.contact.heard_at > _AWAY_SECONDS
        if (is_away or self.network.line.answered) and is_away != self._is_away:
            self._is_away = is_away
            away = f"The analyst is away{agent.contact.cause}. Still calling."
            self._say(away if is_away else "The analyst is connected.")

    def _conclude(self, agent: SiteAgent, ending: Ending) -> None:
        """Before its Goodbye, so that the analyst's result comes after this site's copy."""
        if number := agent.agenda.fit:
            place = self._save(agent, ending) if ending.has_run_model else ""
            self._audit.end(agent, ending)
            self._say(f"Fit {number}: {ending.status}. {ending.message}{place}")
        elif ending.status == "failed":
            self._say(ending.message)

    def _save(self, agent: SiteAgent, ending: Ending) -> str:
        plan, finish, agenda = agent.saved_plan, ending.finish, agent.agenda
        assert plan and finish and finish.x is not None and self._options.state
        own = AgentReport(self._hello.name, plan.rows, agent.counters.updates)
        report = dataclasses.replace(
            own_report(ending, own, plan.method, agent.source.notes),
            settings=agenda.settings,
            study=self._study,
            fit=agenda.fit,
        )
        model, first = Model.at(plan.define.problem, finish.x), f"{agenda.fit:04}"
        names = (f"{first}-{n}" if n > 1 else first for n in count(1))
        places = (self._options.state / FITS_FOLDER / name for name in names)
        try:
            path = next(place for place in places if not place.exists())
            with contextlib.closing(Folder(path)) as folder:
                folder.write_result(report, model)
        except (OSError, InputError) as error:
            return f" Cannot save this site's copy: {error}.{rescue_result(report, model)}"
        return f" This site's copy is in {path}."
