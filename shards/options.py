"""What a user can say about a file and its columns."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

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
