"""The site as a program. Its connections last, and each fit gets an agent of its own."""

import contextlib
import time
from collections.abc import Callable
from functools import partial

from anylag.agent.commentary import Commentary
from anylag.agent.ending import Ending
from anylag.agent.network import Network
from anylag.agent.options import AgentOptions
from anylag.agent.process import connect, drive, hang_up, limit_threads
from anylag.agent.site.attending import SiteAgent
from anylag.agent.site.files import SiteFiles
from anylag.agent.site.serving import Site
from anylag.common.errors import InputError
from anylag.protocol.keys import KeyPair
from anylag.protocol.sockets import Switchboard
from anylag.runs.folder import Folder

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
            network, hello = connected
            site = Site(hello, study, files, options.state, options.methods, say)
            try:
                await _Line(site, board, network, say).stand(should_stop)
            finally:
                hang_up(network)
    return Ending("stopped", f"{options.name} was stopped.")


class _Line:
    def __init__(
        self, site: Site, board: Switchboard, network: Network, say: Callable[[str], None]
    ) -> None:
        self._site, self._board, self.network, self._say = site, board, network, say
        self._is_away: bool | None = None
        self._causes: set[str] = set()
        """Those that have been told during this absence."""

    async def stand(self, should_stop: Callable[[], bool]) -> None:
        agent = None
        while not should_stop():
            agent = self._site.next_agent(agent, time.monotonic())
            await self._attend(agent, should_stop)
            if agent.dismissal:
                raise InputError(agent.dismissal)

    async def _attend(self, agent: SiteAgent, should_stop: Callable[[], bool]) -> None:
        self._is_away = False if agent.agenda.run else self._is_away
        agent.on_cores, commentary = limit_threads, Commentary(agent, self.network, self._say)

        def before_sending() -> None:
            if agent.ending and agent.agenda.fit:  # a short fit may end between two ticks
                commentary.tick(time.monotonic())
            self._site.before_sending(agent)

        tick = commentary.tick if agent.agenda.fit else partial(self._mind_the_analyst, agent)
        await drive(agent, self._board, self.network, [tick], should_stop, before_sending)

    def _mind_the_analyst(self, agent: SiteAgent, now: float) -> None:
        is_away = now - agent.contact.heard_at > _AWAY_SECONDS
        if not is_away:
            self._causes.clear()
            if self.network.line.answered and self._is_away is not False:
                self._is_away = False
                self._say("The analyst is connected.")
        elif (cause := agent.contact.cause) not in self._causes:
            self._is_away, self._causes = True, self._causes | {cause, ""}
            self._say(f"The analyst is away{cause}. Still calling.")
