"""An agent's own view of the answer, and its file."""

import json
from dataclasses import dataclass
from datetime import datetime

from anylag.common.arrays import Array, Vector
from anylag.common.records import to_plain

ESTIMATE_FILE = "estimate.json"
ESTIMATE_FORMAT = 1


@dataclass(frozen=True, eq=False)
class Estimate:
    """What one agent takes the answer to be, at one moment."""

    x: Vector | None
    """For costs, x. For rows, the coefficients and then any intercept. None for a subproblem."""
    shared: dict[str, Array]
    prices: dict[str, Array]
    local: dict[str, Array]
    """Its subproblem's own variables."""
    neighbours: tuple[str, ...]
    """Those whose values it rests on."""
    settled: bool
    """Whether all the agents that it is connected to had met the tolerance, as far as it knows."""
    diverged: bool = False
    """Whether their prices or values grew without bound, as they do when there is no solution."""


def estimate_to_json(estimate: Estimate, name: str, *, is_running: bool) -> bytes:
    time = datetime.now().astimezone().isoformat(timespec="milliseconds")
    head = {"format": ESTIMATE_FORMAT, "name": name, "time": time, "running": is_running}
    return json.dumps(head | to_plain(estimate, binary=False)).encode() + b"\n"
