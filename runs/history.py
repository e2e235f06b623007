"""Every agent's iterate and counts over time, and `history.npz`."""

import io
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from anylag.common.arrays import Vector
from anylag.common.errors import InputError

FORMAT = 1
HISTORY_FILE = "history.npz"
SIMULATED_SAMPLES, SENT_SAMPLES = 200_000, 20_000
"""Of all agents together. On a real transport they reach the coordinator at the end."""
NUMBERS_PER_SAMPLE = 100
"""Samples of a longer x are fewer in proportion."""
_COUNTS = ("updates", "gradients", "bytes_sent")


class Sample(NamedTuple):
    """One agent, as an update has just ended. The counts are its totals up to then."""

    seconds: float
    agent: str
    updates: int
    gradients: int
    bytes_sent: int
    x: Vector


@dataclass(frozen=True)
class Track:
    """One agent's samples, in columns."""

    seconds: Vector
    updates: Vector
    gradients: Vector
    bytes_sent: Vector
    entries: Vector
    """Each x in turn."""
    is_thinned: bool = False

    def __post_init__(self) -> None:
        lengths = {len(column) for column in (self.updates, self.gradients, self.bytes_sent)}
        if not (count := len(self.seconds)) or lengths != {count} or len(self.entries) % count:
            raise ValueError("the columns differ in length")

    @property
    def x(self) -> Vector:
        return self.entries.reshape(len(self.seconds), -1)


History = Mapping[str, Track]


class Moment(NamedTuple):
    """The whole network. The counts are sums over the agents."""

    seconds: float
    updates: int
    gradients: int
    bytes_sent: int
    x: Vector
    """A row for each agent."""


def moments_of(history: History, times: Iterable[float]) -> Iterator[Moment]:
    """From each agent's last sample by then, or else its first."""
    tracks = [
        (track.seconds, np.column_stack([getattr(track, c) for c in _COUNTS]), track.x)
        for track in history.values()
    ]
    for time in times:
        totals, iterates = np.zeros(len(_COUNTS)), []
        for seconds, counts, x in tracks:
            at = max(int(seconds.searchsorted(time, side="right")) - 1, 0)
            totals += counts[at]
            iterates.append(x[at])
        updates, gradients, sent = map(int, totals)
        yield Moment(float(time), updates, gradients, sent, np.array(iterates))


def samples_of(history: History) -> tuple[Sample, ...]:
    """In the order of time."""
    samples: list[Sample] = []
    for name, track in history.items():
        counts = (getattr(track, column).astype(np.int64).tolist() for column in _COUNTS)
        names = [name] * len(track.seconds)
        samples += map(Sample, track.seconds.tolist(), names, *counts, np.array(track.x))
    return tuple(sorted(samples, key=lambda sample: sample.seconds))


def history_to_npz(history: History) -> bytes:
    tracks, file = history.values(), io.BytesIO()
    columns: dict[str, Any] = {
        "format": FORMAT,
        "seconds": np.concatenate([track.seconds for track in tracks]),
        "agent": np.repeat(list(history), [len(track.seconds) for track in tracks]),
        **{c: np.concatenate([getattr(t, c) for t in tracks]).astype(np.int64) for c in _COUNTS},
        "x": np.concatenate([track.x for track in tracks]),
    }
    np.savez(file, **columns)
    return file.getvalue()


def read_history(folder: Path) -> History:
    """Empty for a run that was not recorded."""
    if not (path := folder / HISTORY_FILE).exists():
        return {}
    try:
        with path.open("rb") as file, np.load(file) as stored:
            if (version := int(stored["format"])) > FORMAT:
                raise InputError(f"{path} has format {version}. Upgrade anylag to read it.")
            agents, x = stored["agent"], stored["x"]
            seconds, updates, gradients, sent = (stored[c] for c in ("seconds", *_COUNTS))
        rows = {str(name): agents == name for name in dict.fromkeys(agents)}
        return {
            name: Track(seconds[at], updates[at], gradients[at], sent[at], x[at].ravel())
            for name, at in rows.items()
        }
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged ({error}). Move it away to read the rest.") from None
