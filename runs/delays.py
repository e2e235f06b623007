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
from anylag.shards import FileFormat, read_table

DelayFunction = Callable[[np.random.Generator, str, str], float]
"""From a generator, the sender and the receiver to seconds."""

MAX_RECORDED = 200_000  # each agent's plan holds them all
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
    """A table with a column of seconds, perhaps after a sender's and a receiver's."""
    table = read_table(path, FileFormat())
    first, count = table.layout.first, table.layout.count
    if count not in (1, 3) or table.labels is not None:
        raise InputError(
            f"{path} must have one column of seconds, or three: the sender, the receiver and the "
            "seconds."
        )
    last = first + count - 1
    if table.layout.names and _OTHER_UNITS.search(table.layout.name(last).lower()):
        raise InputError(f"{path}: {table.describe(last)} seems not to be in seconds. Convert it.")
    seconds = table.column(last)
    if not isinstance(seconds, np.ndarray):
        raise InputError(f"{path}: {table.describe(last)} must hold only numbers of seconds.")
    if (bad := ~((seconds >= 0) & np.isfinite(seconds))).any():
        raise table.bad_cell(int(bad.argmax()), last, "is no delay", "Give 0 seconds or more.")
    if count == 1:
        return as_recorded(seconds)
    ends = [table.words(number) for number in (first, first + 1)]
    by_link: dict[tuple[str, ...], list[float]] = defaultdict(list)
    for row, delay in enumerate(seconds.tolist()):
        for number, end in enumerate(ends, first):
            if end.codes[row] < 0:
                raise table.bad_cell(row, number, "is missing", "Name an agent.")
        by_link[tuple(end.words[end.codes[row]] for end in ends)].append(delay)
    return as_recorded(by_link)


def check_recorded(recorded: Sequence[RecordedDelays], agents: Collection[str]) -> None:
    for written in {end for each in recorded for end in each.link}:
        if not any(_names(written, agent) for agent in agents):
            known = list_names(list(agents))
            raise InputError(f"The recorded delays name {written}, but the agents are {known}.")
