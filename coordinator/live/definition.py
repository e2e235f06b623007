"""What a live run learns from its first agents, and keeps for all that come later."""

import json
from dataclasses import dataclass
from pathlib import Path

from anylag.common.arrays import Vector
from anylag.common.errors import InputError
from anylag.common.files import write_atomically
from anylag.common.records import from_plain, to_plain
from anylag.optim.metric import MetricKind
from anylag.runs.older_problems import migrate_problem
from anylag.runs.problem import Problem

DEFINITION_FILE = "definition.json"
DEFINITION_FORMAT = 2


@dataclass(frozen=True, eq=False)
class Definition:
    problem: Problem
    metric: MetricKind = "identity"
    entries: Vector | None = None
    origin: Vector | None = None
    step: float | None = None
    """A rule's. It is the one part that may change later."""


def write_definition(folder: Path, definition: Definition) -> None:
    stored = {"format": DEFINITION_FORMAT, **to_plain(definition, binary=False)}
    write_atomically(folder / DEFINITION_FILE, json.dumps(stored).encode(), secret=True)


def read_definition(folder: Path) -> Definition | None:
    if not (path := folder / DEFINITION_FILE).exists():
        return None
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] == 1:
            stored["problem"] = migrate_problem(stored["problem"])
        if stored["format"] <= DEFINITION_FORMAT:
            return from_plain(Definition, stored)
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error}). Choose another --out.") from None
    raise InputError(f"{path} has format {stored['format']}. Upgrade anylag to read it.")
