"""The set-up under secure sums: the coordinator learns only totals."""

from dataclasses import dataclass, field
from typing import Literal

from anylag.common.arrays import Vector
from anylag.protocol.messages import Reply, Request
from anylag.shards import FeatureSpace

Stage = Literal[
    "counts",
    "totals",
    "term counts",
    "means",
    "squares",
    "gram",
    "leverage",
    "profile",
    "null loss",
]


@dataclass(frozen=True)
class Tally(Request):
    stage: Stage
    space: FeatureSpace
    mask_keys: tuple[str, ...]
    known: dict[str, Vector] = field(default_factory=dict)
    """The totals of the stage before, which a site checks or builds on."""


@dataclass(frozen=True)
class Tallied(Reply):
    sizes: dict[str, int]
    """The name and the length of each vector in `masked`."""
    masked: bytes
