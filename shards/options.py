"""What a user can say about a file and its columns."""

from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

from anylag.common.arrays import LabelDomain
from anylag.shards.formula.cohort import Cohort
from anylag.shards.formula.terms import Formula

Missing: TypeAlias = Literal["error", "drop", "fill"]
AnalysisName: TypeAlias = Literal["fit", "describe", "table", "survival", "evaluate"]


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
    cluster: str | None = None
    fold: str | None = None
    folds: int = 0
    """Of a cross-validation. Without a `fold` column, they are drawn with the `seed`."""
    seed: int = 0
    weighs_classes: bool = False
    baseline: Literal["site", "shared"] | None = None
    """None is one for each site, and so a shared one for the parts of one table."""
    cohort: Cohort = field(default_factory=Cohort)
    analysis: AnalysisName = "fit"
    columns: tuple[str, ...] | None = None
    """In place of a formula: the only columns to use. Then a label must be named."""
    needed: tuple[str, ...] = ()
    """Those of them without which a row is dropped, whatever `missing` says."""
    site: str = ""
    """Each fills in its own name, if there is a cohort."""

    @property
    def groupings(self) -> tuple[tuple[str, ...], ...]:
        """The columns of each way in which rows belong together. One without any is the site."""
        if self.cluster:
            return ((self.cluster,),)
        return self.formula.groupings if self.formula else ()

    def at_site(self, site: str) -> "Selection":
        return replace(self, site=site) if self.cohort else self
