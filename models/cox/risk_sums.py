"""Sums by event time, which add up over agents that share a baseline hazard."""

from dataclasses import dataclass

from anylag.common.arrays import Vector
from anylag.common.terms import LARGEST, Sizes, Terms

RISK, WHOLE_RISK = "risk", "whole risk"
"""Among the parts of Sums: without a fold's rows, and with them."""
NO_ROW = -1e300
"""The maximum over no rows. The wire takes no infinity."""


@dataclass(frozen=True)
class RiskSums:
    """A row's moments are weight·e^margin times 1, its features, and then their products."""

    events: Vector
    event_weight: Vector
    leaving: Vector
    """For each event time, the moments of the rows that are at risk then and at no later one."""
    dying: Vector
    """Those of the rows whose event it is."""
    entering: Vector
    """The risk of the rows that enter after each event time, and so are taken out of `leaving`."""
    extremes: Vector | None = None
    """Along a ray, the largest move and −move of the leaving rows, and −move of the dying."""

    def as_terms(self, prefix: str) -> Terms:
        parts = zip(_names(prefix), vars(self).values(), strict=True)
        return {name: values for name, values in parts if values is not None}

    @classmethod
    def among(cls, terms: Terms, prefix: str) -> "RiskSums | None":
        found = [terms[name] for name in _names(prefix) if name in terms]
        return cls(*found) if found else None


def risk_sizes(prefix: str, times: int, moments: int, has_ray: bool) -> Sizes:
    sizes = [
        times,
        times,
        times * moments,
        times * moments,
        times,
        *([3 * times] if has_ray else []),
    ]
    return dict(zip(_names(prefix), sizes, strict=False))


def _names(prefix: str) -> list[str]:
    names = [
        f"{prefix} {name}" for name in ("events", "event weight", "leaving", "dying", "entering")
    ]
    return [*names, f"{LARGEST}{prefix} move"]


def moment_count(width: int, order: int) -> int:
    return (1, 1 + width, (1 + width) * (2 + width) // 2)[order]
