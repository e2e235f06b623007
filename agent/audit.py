"""A site's audit log. Whatever is about to leave is written down first, or it does not leave."""

import json
from collections import Counter
from collections.abc import Callable, Mapping
from datetime import datetime
from pathlib import Path

from anylag.agent.contents import count_values, kind_of
from anylag.agent.core import Agent
from anylag.agent.ending import Ending
from anylag.agent.requests import in_words, options_of
from anylag.common.errors import RunError
from anylag.common.files import append_line
from anylag.protocol import messages as wire
from anylag.protocol.admm_messages import Offer
from anylag.protocol.newton_messages import Answer, Question
from anylag.protocol.node import COORDINATOR
from anylag.protocol.secure.messages import Tally

AUDIT_FILE = "audit.jsonl"
FORMAT = 1

# These hold nothing of the rows.
_SIGNALS = (
    *(wire.Hello, wire.Heartbeat, wire.RequestState, wire.Ready, wire.Goodbye, wire.Leaving),
    *(wire.Ack, wire.LinkCheck),
)


class AuditLog:
    def __init__(self, folder: Path | None, say: Callable[[str], None]) -> None:
        """With no folder, it only tells the site's user."""
        self._path, self._say = folder / AUDIT_FILE if folder else None, say
        self.begin({})

    def begin(self, about: Mapping[str, object]) -> None:
        """`about` names the fit, in each entry from now on."""
        self._about, self._was_asked = about, False
        self._noted: set[object] = set()
        self._sent: Counter[tuple[str, str]] = Counter()

    def review(self, agent: Agent) -> None:
        """Call this before each emptying of the agent's outbox."""
        try:
            while agent.requests:
                self._was_asked = True
                self._note_request(agent.requests.pop(0))
            for recipient, message in agent.outbox:
                if not isinstance(message, _SIGNALS):
                    self._note_message(agent, recipient or "coordinator", message)
        except OSError as error:
            self._say(f"Cannot write {self._path}: {error.strerror}. So nothing may leave.")
            agent.fail(RunError("it cannot write its audit log"))
            agent.outbox[:] = [
                (to, message)
                for to, message in agent.outbox
                if to == COORDINATOR and isinstance(message, (wire.Failure, *_SIGNALS))
            ]

    def end(self, agent: Agent, ending: Ending) -> None:
        if not (self._was_asked or self._sent):
            return
        sent = [{"to": to, "kind": kind, "messages": n} for (to, kind), n in self._sent.items()]
        try:
            # The site's own message about a bad cell quotes it, and a log may be shown around.
            message = ending.message if ending.finish else None
            size = agent.counters.bytes_sent
            self.write("ended", status=ending.status, message=message, sent=sent, bytes_sent=size)
        except OSError as error:
            self._say(f"Cannot write {self._path}: {error.strerror}.")

    def write(self, event: str, **fields: object) -> None:
        """Raises OSError. The file is opened each time, so that it may be rotated."""
        if self._path is None:
            return
        time = datetime.now().astimezone().isoformat(timespec="milliseconds")
        entry = {"format": FORMAT, "time": time, **self._about, "event": event, **fields}
        append_line(self._path, json.dumps(entry))

    def _note_request(self, request: wire.Request) -> None:
        """The set-up's masked sums come in several requests, so each set of keys is noted once."""
        keys = request.mask_keys if isinstance(request, wire.Define | Tally) else ()
        if isinstance(request, Tally) and keys in self._noted:
            return
        if words := in_words(request):
            if not isinstance(request, Tally | wire.Plan):
                fit = f"Fit {self._about['fit']} asks" if self._about.get("fit") else "Asked"
                self._say(f"{fit} for {words}.")
            details = {"options": options_of(request), "mask_keys": keys}
            self.write("asked", request=words, **{k: v for k, v in details.items() if v})
            self._noted.add(keys)

    def _note_message(self, agent: Agent, recipient: str, message: object) -> None:
        """A message like an earlier one of this fit is only counted."""
        content = message.content if isinstance(message, wire.Parcel) else message
        if isinstance(content, wire.Failure):
            if content not in self._noted:
                self._noted.add(content)
                rule = {"rule": content.rule} if content.rule else {}
                event = "refused" if content.rule else "failed"
                self.write(event, to=recipient, **rule, reason=content.reason)
            return
        kind = kind_of(content)
        if isinstance(content, wire.Value | Offer | Answer | Question):  # these come in each round
            values = None
            likeness: object = content.nbytes
        else:
            likeness = tuple((values := count_values(content)).items())
        if (recipient, kind, likeness) not in self._noted:
            columns, values = agent.source.columns, values or count_values(content)
            self.write("sent", to=recipient, kind=kind, columns=columns, values=values)
            self._noted.add((recipient, kind, likeness))
        self._sent[recipient, kind] += 1
