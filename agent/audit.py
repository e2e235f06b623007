"""A site's audit log. Whatever is about to leave is written down first, or it does not leave."""

import contextlib
import json
import secrets
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from functools import cached_property
from pathlib import Path

from anylag.agent.contents import count_values
from anylag.agent.requests import in_words, options_of
from anylag.common.errors import RunError
from anylag.common.files import append_line, write_atomically
from anylag.protocol import messages as wire
from anylag.protocol.newton_messages import Answer

AUDIT_FILE = "audit.jsonl"
SECRET_FILE = "rows.key"
FORMAT = 1


class AuditLog:
    def __init__(self, folder: Path | None, say: Callable[[str], None] = lambda _: None) -> None:
        """With no folder, it only tells the site's user."""
        self._folder, self._say = folder, say
        self.begin({})

    @property
    def has_folder(self) -> bool:
        return self._folder is not None

    @cached_property
    def secret(self) -> bytes:
        """Nobody else has it. It lasts as long as the folder."""
        secret = secrets.token_bytes(32)
        with contextlib.suppress(OSError):
            if self._folder and (path := self._folder / SECRET_FILE).exists():
                return path.read_bytes()[:32] or secret
            if self._folder:
                write_atomically(path, secret, secret=True)
        return secret

    def begin(self, about: Mapping[str, object]) -> None:
        """`about` names the fit, in each entry from now on."""
        self._about, self._was_asked = about, False
        self._noted: set[object] = set()
        self._sent: Counter[tuple[str, str]] = Counter()

    def note_request(self, request: wire.Request) -> None:
        self._was_asked = True
        if (words := in_words(request)) is None:
            return
        if type(request) is not wire.Tally and not isinstance(request, wire.Plan):
            is_fit = not isinstance(request, wire.Describe) or request.selection.analysis == "fit"
            number = self._about.get("fit")
            fit = f"{'Fit' if is_fit else 'Analysis'} {number} asks" if number else "Asked"
            self._say(f"{fit} for {words}.")
        keys = request.mask_keys if isinstance(request, wire.Tally) else ()
        details = {"options": options_of(request), "mask_keys": keys not in self._noted and keys}
        self._write("asked", request=words, **{k: v for k, v in details.items() if v})
        self._noted.add(keys)

    def note_message(self, to: str, kind: str, content: object, columns: Sequence[str]) -> None:
        """A message like an earlier one of this fit is only counted."""
        to = to or "coordinator"
        if isinstance(content, Answer) and not (content.sums or content.masked):
            kind = "roll call"
        # Those that come in each round know their size, which is quicker than a count.
        likeness = getattr(content, "nbytes", None) or tuple(count_values(content).items())
        if (to, kind, likeness) not in self._noted:
            self._write("sent", to=to, kind=kind, columns=columns, values=count_values(content))
            self._noted.add((to, kind, likeness))
        self._sent[to, kind] += 1

    def note_failure(self, failure: wire.Failure) -> None:
        """It leaves even if it cannot be logged, or nobody would learn why the site has stopped."""
        if failure not in self._noted:
            self._noted.add(failure)
            event, rule = ("refused", {"rule": failure.rule}) if failure.rule else ("failed", {})
            with contextlib.suppress(RunError):
                self._write(event, to="coordinator", **rule, reason=failure.reason)

    def end(self, status: str, finish: wire.Finish | None, bytes_sent: int) -> None:
        """It has the analyst's message only, since the site's own may quote a cell."""
        sent = [{"to": to, "kind": kind, "messages": n} for (to, kind), n in self._sent.items()]
        if self._was_asked or sent:
            message = finish.message if finish else None
            with contextlib.suppress(RunError):
                self._write(
                    "ended", status=status, message=message, sent=sent, bytes_sent=bytes_sent
                )

    def _write(self, event: str, **fields: object) -> None:
        """The file is opened each time, so that it may be rotated."""
        if self._folder is None:
            return
        time = datetime.now().astimezone().isoformat(timespec="milliseconds")
        entry = {"format": FORMAT, "time": time, **self._about, "event": event, **fields}
        try:
            append_line(self._folder / AUDIT_FILE, json.dumps(entry))
        except OSError as error:
            self._say(
                f"Cannot write {self._folder / AUDIT_FILE}: {error.strerror}. So nothing may leave."
            )
            raise RunError("it cannot write its audit log") from None
