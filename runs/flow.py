"""How a fit or an analysis came to its rows."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FlowStep:
    step: str
    """The first is "all rows". Then come the criteria as written, and then "bmi is missing"."""
    removed: int
    rows: int
    """Those that are left after it."""


@dataclass(frozen=True)
class LevelRows:
    """The used rows that hold one level of a formula's category, or of a true/false term."""

    factor: str
    level: str
    rows: int
