"""What a user can say about a file and its columns."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from anylag.common.arrays import LabelDomain
from anylag.shards.formula.terms import Formula

Missing: TypeAlias = Literal["error", "drop", "fill"]


@dataclass(frozen=True)
class FileFormat:
    """How a table is written. None means: detect it."""

    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    encoding: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Selection:
    """Which columns play which part. A column is given by its name, or its number from 1."""

    label: str | None = None
    ignore: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    missing: Missing = "error"
    classify: bool = True
    label_domain: LabelDomain = "any"
    formula: Formula | None = None
    weights: str | None = None
    offset: str | None = None
    exposure: str | None = None
    event: str | None = None
    strata: tuple[str, ...] = ()
    fold: str | None = None
    folds: int = 0
    """Of a cross-validation. Without a `fold` column, they are drawn with the `seed`."""
    seed: int = 0
    weighs_classes: bool = False
    baseline: Literal["site", "shared"] | None = None
    """None is one for each site, and so a shared one for the parts of one table."""
