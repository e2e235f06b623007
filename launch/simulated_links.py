"""The simulator's network: how long a frame takes from one host to another."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from anylag.protocol.stream import Sizes


@dataclass(frozen=True)
class Links:
    """With any `bandwidth`, messages are encoded and cut into pieces, as on a real network."""

    latency: float = 1e-4
    bandwidth: Mapping[str, float] = field(default_factory=dict)
    """By host, in bytes a second each way. The others have no limit."""
    sizes: Sizes = field(default_factory=Sizes)


class Queues:
    """Frames wait their turn to leave a host, and again to enter one. None overtakes another."""

    def __init__(self, links: Links) -> None:
        self._links = links
        self._sent_at: dict[str, float] = defaultdict(float)
        self._received_at: dict[str, float] = defaultdict(float)

    def arrival(self, sender: str, recipient: str, size: int, now: float) -> float:
        if not self._links.bandwidth:
            return now + self._links.latency
        up, down = (self._links.bandwidth.get(host, math.inf) for host in (sender, recipient))
        sent = self._sent_at[sender] = max(now, self._sent_at[sender]) + size / up
        if down < math.inf:
            # Booked when it is sent, so that a slow sender's frame holds no other's up.
            self._received_at[recipient] = max(now, self._received_at[recipient]) + size / down
        return max(sent, self._received_at[recipient]) + self._links.latency
