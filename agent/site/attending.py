"""A site's agent for one agenda. Between fits there is one too, which only calls the analyst."""

import dataclasses
from collections.abc import Mapping

from anylag.agent.audit import AuditLog
from anylag.agent.core import Agent
from anylag.agent.ending import Ending
from anylag.agent.source import Source
from anylag.optim.methods import Method
from anylag.protocol.messages import Goodbye, Hello
from anylag.protocol.node import COORDINATOR
from anylag.protocol.study_messages import Agenda, Dismissal


class SiteAgent(Agent):
    def __init__(
        self,
        hello: Hello,
        source: Source,
        methods: Mapping[str, Method],
        now: float,
        agenda: Agenda,
        served: int,
        audit: AuditLog,
    ) -> None:
        """`served` is the last run that it has ended, which the analyst may still be closing."""
        hello = dataclasses.replace(hello, run=agenda.run)
        super().__init__(hello, source, methods, now, run=agenda.run, discreet=True, audit=audit)
        self.agenda, self._served = agenda, served
        self.next_agenda: Agenda | None = None
        self.dismissal: str | None = None

    @property
    def finished(self) -> bool:
        return bool(self.next_agenda or self.dismissal) or super().finished

    def note_unsaved(self) -> None:
        """In its Goodbye, which has not left yet."""
        if isinstance(goodbye := self._last_word.message, Goodbye):
            self._last_word.message = marked = dataclasses.replace(goodbye, is_unsaved=True)
            self.outbox[:] = [(to, marked if m is goodbye else m) for to, m in self.outbox]

    def receive(self, sender: str, message: object, now: float) -> None:
        if sender == COORDINATOR:
            self.contact.heard_at = now
        if sender == COORDINATOR and isinstance(message, Dismissal):
            self.dismissal = message.reason
            self.ending = self.ending or Ending("stopped", message.reason)
        elif sender == COORDINATOR and isinstance(message, Agenda):
            if self.next_agenda or message.run not in (self.agenda.run, self._served):
                self.next_agenda = message
                self.ending = self.ending or Ending("stopped", "The analyst has dropped it.")
        elif self.agenda.run and not self.next_agenda:
            super().receive(sender, message, now)
