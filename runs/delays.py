"""Delays of the user's own: a function of the link, or recorded ones to replay."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from anylag.common.errors import InputError
from anylag.common.names import list_names
from anylag.shards import FileFormat, Table, read_table

DelayFunction = Callable[[np.random.Generator, str, str], float]
"""From a generator, the sender and the receiver to seconds."""

MAX_RECORDED = 200_000  # each agent's plan holds them all
_HEADINGS = [
    re.compile(f"({names})(?![a-z])", re.IGNORECASE)
    for names in (
        "sender|source|src|from",
        "receiver|target|dst|destination|to",
        "seconds|delay|latency",
    )
]
_OTHER_UNITS = re.compile(r"(?<![a-z])([muµn]s(ec)?|(milli|micro|nano)s?(ec(ond)?s?)?)(?![a-z])")


@dataclass(frozen=True)
class RecordedDelays:
    link: tuple[str, ...]
    """The sender and the receiver. Empty for every link."""
    seconds: tuple[float, ...] = field(repr=False)

    def is_for(self, sender: str, receiver: str) -> bool:
        return all(map(_names, self.link, (sender, receiver)))


def _names(written: str, agent: str) -> bool:
    """Agents take a graph's numbered nodes as agent-0 and so on."""
    return agent in (written, f"agent-{written}")


def as_recorded(given: Any) -> tuple[RecordedDelays, ...]:
    """From one list for all links, or from a dict of lists by (sender, receiver)."""
    lists = given if isinstance(given, Mapping) else {(): given}
    if not lists:
        raise InputError("The dict of delays is empty.")
    recorded = []
    for link, listed in lists.items():
        if lists is given and not (isinstance(link, tuple) and len(link) == 2):
            raise InputError(f"A dict of delays has keys such as (sender, receiver), not {link!r}.")
        seconds = np.atleast_1d(np.asarray(listed))
        if seconds.dtype.kind not in "fiu" or seconds.ndim > 1 or not len(seconds):
            raise InputError("Recorded delays are a list of seconds, with at least one entry.")
        if len(bad := seconds[~((seconds >= 0) & np.isfinite(seconds))]):
            raise InputError(f"A recorded delay is 0 seconds or more, and finite, not {bad[0]}.")
        recorded.append(RecordedDelays(tuple(map(str, link)), tuple(map(float, seconds))))
    if (count := sum(len(each.seconds) for each in recorded)) > MAX_RECORDED:
        raise InputError(f"There are {count:,} recorded delays, and the limit is {MAX_RECORDED:,}.")
    return tuple(recorded)


def read_delays(path: Path) -> tuple[RecordedDelays, ...]:
    """A table with a column of seconds, and perhaps a sender's and a receiver's."""
    table = read_table(path, FileFormat())
    *ends, last = _columns(table)
    if not table.rows:
        raise InputError(f"{path} has no delays. Write one on each line.")
    if table.layout.names and _OTHER_UNITS.search(table.layout.name(last).lower()):
        raise InputError(f"{path}: {table.describe(last)} seems not to be in seconds. Convert it.")
    seconds = table.column(last)
    if not isinstance(seconds, np.ndarray):
        raise InputError(f"{path}: {table.describe(last)} must hold only numbers of seconds.")
    if (bad := ~((seconds >= 0) & np.isfinite(seconds))).any():
        raise table.bad_cell(int(bad.argmax()), last, "is no delay", "Give 0 seconds or more.")
    if not ends:
        return as_recorded(seconds)
    names = {number: table.words(number) for number in ends}
    for number, column in names.items():
        if (gaps := column.codes < 0).any():
            raise table.bad_cell(int(gaps.argmax()), number, "is missing", "Name an agent.")
    by_link: dict[tuple[str, ...], list[float]] = defaultdict(list)
    for row, delay in enumerate(seconds.tolist()):
        by_link[tuple(end.words[end.codes[row]] for end in names.values())].append(delay)
    return as_recorded(by_link)


def _columns(table: Table) -> list[int]:
    """Of any sender and receiver, and then of the seconds: by the header, or else in order."""
    layout = table.layout
    numbers = range(layout.first, layout.first + layout.count) if table.labels is None else range(0)
    senders, receivers, delays = (
        [number for number in numbers if layout.names and heading.match(layout.name(number))]
        for heading in _HEADINGS
    )
    if len(delays) == 1 and len(senders) == len(receivers) <= 1 and (senders or len(numbers) != 3):
        return [*senders, *receivers, *delays]
    if len(numbers) in (1, 3) and set(delays) <= {numbers[-1]} and numbers[0] not in receivers:
        return list(numbers)
    raise InputError(
        f"{table.name} must have a column named seconds, and for delays by link also two named "
        "sender and receiver."
    )


def unknown_agent_in(recorded: Sequence[RecordedDelays], agents: Collection[str]) -> str | None:
    """In words."""
    for written in sorted({end for each in recorded for end in each.link}):
        if not any(_names(written, agent) for agent in agents):
            known = list_names(list(agents))
            return f"The recorded delays name {written}, but the agents are {known}."
    return None
