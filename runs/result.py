"""How a run ended, and `result.json`."""

import contextlib
import hashlib
import json
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import numpy as np

from anylag.common.arrays import Array
from anylag.common.errors import InputError
from anylag.common.records import from_plain, to_plain
from anylag.runs.flow import FlowStep, LevelRows
from anylag.runs.inference import CrossValidation, Inference
from anylag.runs.model import Model
from anylag.runs.setting_groups import Settings

FORMAT, DERIVING_FORMAT = 1, 2
"""A model with derived columns has the second, since an older reader would pass over them."""
RESULT_FILE = "result.json"
_PIECE_ITEMS = 1 << 14
_NO_GAP = 1e300  # what files of release 0.1 hold in place of null

Status = Literal[
    "converged", "fixed-point", "budget", "stopped", "infeasible", "diverged", "failed"
]
EXIT_CODES: dict[Status, int] = {
    "converged": 0,
    "fixed-point": 0,
    "budget": 3,
    "stopped": 3,
    "infeasible": 1,
    "diverged": 1,
    "failed": 1,
}


@dataclass(frozen=True)
class AgentReport:
    name: str
    rows: int
    updates: int
    bytes_sent: int = 0
    bytes_received: int = 0
    rejected_messages: int = 0
    rows_id: str | None = None
    """With a formula: equal in two fits that used the same rows of the same table."""


@dataclass(frozen=True)
class Delays:
    """The age of the values that updates used, when those updates finished."""

    mean_seconds: float
    max_seconds: float
    mean_updates: float
    max_updates: float
    """In updates of the whole network: the seconds times its mean rate."""
    bin_seconds: tuple[float, ...]
    """The upper edge of each bin of `counts`."""
    counts: tuple[int, ...]


@dataclass(frozen=True)
class Theory:
    spectral_gap: float
    step_limit: float | None
    """None for newton, and for a rule that has no limit."""
    rate: float | None = None
    """Theorem 2's ρ, where every cost is strongly convex."""
    fixed_point_gap: float | None = None
    fixed_point_disagreement: float | None = None
    """The bounds of Lemma 1 or 2."""
    max_delay: float | None = None
    """The τ that PG-EXTRA's relaxation was set for."""


@dataclass(frozen=True)
class TracePoint:
    seconds: float
    updates: int
    objective: float
    gap: float | None
    """None if nothing is known of it."""
    disagreement: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "gap", _known(self.gap))


@dataclass(frozen=True)
class Report:
    status: Status
    message: str
    method: str
    objective: float | None = None
    """f at the model, on all rows; None if the run ended before all agents evaluated one."""
    gap_bound: float | None = None
    gap_estimate: float | None = None
    """A cautious estimate of f − f*, given only where no bound is proven."""
    disagreement: float | None = None
    step: float | None = None
    metric: str | None = None
    refreshes: int = 0
    solve_seconds: float = 0.0
    agents: tuple[AgentReport, ...] = ()
    missing_agents: tuple[AgentReport, ...] = ()
    """Dropped agents. The objective and the model leave their rows out."""
    notes: tuple[str, ...] = ()
    delays: Delays | None = None
    theory: Theory | None = None
    settings: Settings | None = None
    rounds: int | None = None
    """newton's completed checkpoints."""
    tol: float | None = None
    """The tolerance in force: that of the settings, or the least that rounding can show."""
    provisional: bool = False
    """Whether the model is a guess that some agents have not evaluated."""
    inference: Inference | None = None
    cross_validation: CrossValidation | None = None
    version: str | None = None
    """Of anylag."""
    row_arrays: tuple[str, ...] = ()
    """Which of weights, offset and exposure came as arrays, and so are not in the settings."""
    study: str | None = None
    fit: int | None = None
    """The study's name, and this fit's number in it."""
    shared: dict[str, Array] = field(default_factory=dict)
    prices: dict[str, Array] = field(default_factory=dict)
    """What the optimal cost rises by, for each unit that a balance must exceed 0 or a limit stay
    below it."""
    violation: dict[str, float] = field(default_factory=dict)
    """By name: how far the agents' terms are from being equal, or from adding up as they should."""
    local: dict[str, dict[str, Array]] = field(default_factory=dict)
    """Each subproblem's own variables. Those of `agent start` stay in its state folder."""
    flow: tuple[FlowStep, ...] = ()
    levels: tuple[LevelRows, ...] = ()
    date: str | None = None
    """The day on which it ended, as 2024-01-31."""

    @property
    def caveat(self) -> str | None:
        """For whoever uses a model that is not the answer on all rows."""
        is_whole = self.status == "converged" and not self.missing_agents
        return None if is_whole else f"The run ended as {self.status}. {self.message}"

    @property
    def is_coupled(self) -> bool:
        """Whether the run was of subproblems, or of costs with a prox."""
        return self.status == "infeasible" or bool(self.shared or self.prices or self.local)

    @property
    def rows_id(self) -> str | None:
        """Equal for two fits with formulas that used the same rows. None if that is not known."""
        ids = {agent.rows_id or "" for agent in self.agents}
        return (
            hashlib.sha256(repr(sorted(ids)).encode()).hexdigest()[:16]
            if ids and all(ids)
            else None
        )

    @property
    def only_site(self) -> str | None:
        """An agent's own folder lists that agent alone."""
        return self.agents[0].name if len(self.agents) == 1 else None


def _known(gap: float | None) -> float | None:
    return gap if gap is not None and gap < _NO_GAP else None


def why_no_model(report: Report, subject: str) -> str:
    if report.status == "infeasible":
        return f"{subject} is infeasible, so it has no model. {report.message}"
    if report.is_coupled:
        return (
            f"{subject} is of subproblems, which have no model. Read shared, prices and local in "
            "its result instead."
        )
    return f"{subject} ended before it had a model. {report.message}"


def untrained_warning(report: Report, model: Model) -> str | None:
    if EXIT_CODES[report.status] == 0 or model.coef.any():
        return None
    return (
        f"The run ended as {report.status} before any step, so every coefficient is 0 and "
        "these predictions ignore the rows."
    )


def offset_warning(report: Report, given: Collection[str] = ()) -> str | None:
    lacking = [role for role in report.row_arrays if role != "weights" and role not in given]
    if not lacking:
        return None
    return f"The model was fitted with an array as {lacking[0]}=, and these predictions have none."


def result_to_json(report: Report, model: Model | None) -> Iterator[bytes]:
    """One line for each key: readable, and far quicker to write than json's own indenting."""
    derives = model and model.space and model.space.derived
    stored = {"format": DERIVING_FORMAT if derives else FORMAT, **to_plain(report, binary=False)}
    stored |= model.to_json() if model else dict.fromkeys(("coef", "intercept", "features"))
    stored.setdefault("classes", None)
    for at, (key, value) in enumerate(stored.items()):
        yield f'{"," if at else "{"}\n "{key}": '.encode()
        yield from _in_pieces(value)
    yield b"\n}\n"


def _in_pieces(value: object) -> Iterator[bytes]:
    """A million coefficients or names take over 100 MB as Python's objects."""
    if isinstance(value, np.ndarray) and value.ndim > 1:
        for at, row in enumerate(value):
            yield b", " if at else b"["
            yield from _in_pieces(row)
        yield b"]"
    elif isinstance(value, np.ndarray | Iterator):
        items, opening = iter(value.data if isinstance(value, np.ndarray) else value), "["
        while piece := list(islice(items, _PIECE_ITEMS)):
            yield (opening + json.dumps(piece, allow_nan=False)[1:-1]).encode()
            opening = ", "
        yield b"[]" if opening == "[" else b"]"
    else:
        yield json.dumps(value, allow_nan=False).encode()


def read_result(folder: Path) -> tuple[Report, Model | None]:
    with stored_result(folder) as stored:
        if analysis := stored.get("analysis"):
            raise InputError(
                f"{folder} is the result of anylag study {analysis}, and has no model."
            )
        model = None if stored["coef"] is None else Model.from_json(stored)
        stored["gap_estimate"] = _known(stored.get("gap_estimate"))
        return from_plain(Report, stored), model


@contextlib.contextmanager
def stored_result(folder: Path) -> Iterator[dict[str, Any]]:
    """Whatever goes wrong in reading it counts as damage."""
    path = folder if folder.is_file() else folder / RESULT_FILE
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] > DERIVING_FORMAT:
            raise InputError(f"{path} has format {stored['format']}. Upgrade anylag to read it.")
        yield stored
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Give the folder of a run that has ended."
        ) from None
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or not a result of anylag ({error}).") from None
