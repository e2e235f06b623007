"""A site's audit log. Whatever is about to leave is written down first, or it does not leave."""

import dataclasses
import json
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from pathlib import Path

import numpy as np

from anylag.agent.core import Agent
from anylag.agent.requests import in_words
from anylag.common.errors import RunError
from anylag.common.files import append_line
from anylag.protocol import messages as wire
from anylag.protocol.newton_messages import Answer, Question
from anylag.protocol.node import COORDINATOR
from anylag.protocol.secure import fixed_point
from anylag.protocol.secure.messages import Tallied

AUDIT_FILE = "audit.jsonl"
FORMAT = 1

# These hold nothing of the rows.
_SIGNALS = (
    *(wire.Hello, wire.Heartbeat, wire.RequestState, wire.Ready, wire.Goodbye, wire.Leaving),
    *(wire.Ack, wire.LinkCheck),
)
_KINDS = {
    "Description": "summary",
    "Examined": "summary of terms",
    "Defined": "summary of the label",
    "Tallied": "masked summary",
    "ColumnList": "description of columns",
    "Question": "point",
    "Answer": "sums",
    "Standing": "model",
    "Value": "iterate",
}
_FIELDS = {
    **dict.fromkeys(("value", "rounding", "total", "held_out", "objective", "gap"), "loss"),
    **dict.fromkeys(("triangles", "rough_triangles", "diagonal", "factor"), "curvature"),
    **dict.fromkeys(("lower_quartile", "upper_quartile"), "quartiles"),
    **dict.fromkeys(("rows", "dropped_rows", "entries", "squared_lengths"), "counts of rows"),
    "counts": "class counts",
    "location": "mean",
    "pull": "weight",
    "names": "column names",
    "masked": "masked sums",
    "x": "coefficients",
}
_SINGLE_COUNTS = ("rows", "dropped_rows", "entries", "events", "missing")
_NOT_OF_THE_ROWS = (
    *("slowest", "late", "silent", "born", "seconds", "tol"),
    *("site", "kind", "unit", "mask_key", "skipped", "ranges"),
)


class AuditLog:
    def __init__(self, folder: Path | None, say: Callable[[str], None]) -> None:
        """With no folder, it only tells the site's user."""
        self._path, self._say = folder / AUDIT_FILE if folder else None, say
        self.begin({})

    def begin(self, about: Mapping[str, object]) -> None:
        """`about` names the fit, in each entry from now on."""
        self._about, self._asked = about, 0
        self._noted: set[object] = set()
        self._sent: Counter[tuple[str, str]] = Counter()

    def review(self, agent: Agent) -> None:
        """Call this before each emptying of the agent's outbox."""
        try:
            for request in agent.requests[self._asked :]:
                self._asked += 1
                self._note_request(request)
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

    def end(self, agent: Agent, status: str) -> None:
        if not (self._asked or self._sent):
            return
        sent = [{"to": to, "kind": kind, "messages": n} for (to, kind), n in self._sent.items()]
        try:
            self.write("ended", status=status, sent=sent, bytes_sent=agent.counters.bytes_sent)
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
        if words := in_words(request):
            fit = f"Fit {self._about['fit']} asks" if self._about.get("fit") else "Asked"
            self._say(f"{fit} for {words}.")
            keys = request.mask_keys if isinstance(request, wire.Define) else ()
            self.write("asked", request=words, **({"mask_keys": keys} if keys else {}))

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
        kind = _KINDS.get(name := type(content).__name__, name.lower())
        if isinstance(content, Answer) and not (content.sums or content.masked):
            kind = "roll call"
        if isinstance(content, wire.Value | Answer | Question):  # these come in each round
            likeness: object = content.nbytes
        else:
            likeness = tuple(count_values(content).items())
        if (recipient, kind, likeness) not in self._noted:
            columns, values = agent.source.columns, count_values(content)
            self.write("sent", to=recipient, kind=kind, columns=columns, values=values)
            self._noted.add((recipient, kind, likeness))
        self._sent[recipient, kind] += 1


def count_values(message: object) -> dict[str, int]:
    """How many numbers or words it holds, by their kind."""
    if isinstance(message, Tallied):
        return {f"masked {name}": size for name, size in message.sizes.items() if size}
    counts: Counter[str] = Counter()
    for name, size in _leaves("", message):
        counts[_FIELDS.get(name, name).replace("_", " ")] += size
    if isinstance(message, wire.Description | wire.Examined):
        summary = message.features if isinstance(message, wire.Examined) else message.data.summary
        if summary and summary.survey.ranges != "exact":
            ends = counts.pop("minimum", 0) + counts.pop("maximum", 0)
            if summary.survey.ranges == "rough":
                counts["mean and spread"] = ends
            else:  # placeholders
                counts -= Counter({name: counts[name] for name in ("count", "mean", "squares")})
    return dict(+counts)


def _leaves(name: str, value: object) -> Iterator[tuple[str, int]]:
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            own = getattr(value, field.name)
            is_unset = isinstance(own, float) and own == field.default
            if not (is_unset or field.name in _NOT_OF_THE_ROWS):
                yield from _leaves(field.name, own)
    elif isinstance(value, np.ndarray):
        yield name, value.size
    elif isinstance(value, bytes):
        yield name, len(value) // fixed_point.BYTES
    elif isinstance(value, dict | tuple | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from [(name, 1)] if isinstance(item, int) else _leaves(name, item)
    elif isinstance(value, float | str) or (name in _SINGLE_COUNTS and value):
        yield name, 1
