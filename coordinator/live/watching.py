"""The agents' estimates, and how far they are apart, from their heartbeats."""

from collections import defaultdict, deque
from collections.abc import Iterable
from itertools import islice

import numpy as np

from anylag.common.arrays import Vector
from anylag.coordinator.roster import Member
from anylag.protocol.watch_messages import AgentEstimate, Spread

_RECENT_BEATS = 240
_NAMES_SHOWN, _ENTRIES_SHOWN = 4, 4


class EstimateWatch:
    def __init__(self) -> None:
        self.estimates: tuple[AgentEstimate, ...] = ()
        self.recent: deque[Spread] = deque(maxlen=_RECENT_BEATS)
        self.disagreement: float | None = None
        """The most that two agents differ in one entry."""

    def look(self, members: Iterable[Member], seconds: float) -> None:
        told = {m.name: m.standing for m in members if m.standing and not m.lost}
        alike: dict[tuple[str, int], list[Vector]] = defaultdict(list)
        for standing in told.values():
            for name, values in standing.values.items():
                alike[name, len(values)].append(values)
        spreads = (np.ptp(table, axis=0).max(initial=0.0) for table in alike.values())
        self.disagreement = float(min(max(spreads, default=0.0), 1e300)) if told else None
        if self.disagreement is not None:
            self.recent.append(Spread(seconds, self.disagreement))
        self.estimates = tuple(
            AgentEstimate(name, its.settled, its.diverged, its.neighbours, _first_few(its.values))
            for name, its in told.items()
        )


def _first_few(values: dict[str, Vector]) -> dict[str, tuple[float, ...]]:
    shown = islice(values.items(), _NAMES_SHOWN)
    return {name: tuple(entries[:_ENTRIES_SHOWN].tolist()) for name, entries in shown}
