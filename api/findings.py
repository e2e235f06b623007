"""What a study's analyses return, and `load` reads back."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

from anylag.runs import findings as stored
from anylag.runs.summary.forms import Summary, summary_of


@dataclass(frozen=True, kw_only=True, repr=False)
class Records(stored.Findings, Sequence[Any]):
    """A sequence of its records, which `pandas.DataFrame` takes. It prints as a table."""

    records: tuple[Any, ...] = ()

    def __getitem__(self, index: Any) -> Any:
        return self.records[index]

    def __len__(self) -> int:
        return len(self.records)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def summary(self) -> Summary:
        """As that of a fit, with `as_csv` and `as_html`."""
        return summary_of(self)

    def save(self, path: str | PathLike[str]) -> None:
        """As CSV or HTML, by the name's ending."""
        self.summary().save(path)


@dataclass(frozen=True, kw_only=True, repr=False)
class TableOne(Records, stored.TableOne):
    pass


@dataclass(frozen=True, kw_only=True, repr=False)
class Survival(Records, stored.Survival):
    pass


@dataclass(frozen=True, kw_only=True, repr=False)
class Evaluation(Records, stored.Evaluation):
    pass


@dataclass(frozen=True, kw_only=True, repr=False)
class Hazards(Records, stored.Hazards):
    pass


def as_records(findings: stored.Findings) -> Any:
    kinds = {kind.name: kind for kind in (TableOne, Survival, Evaluation, Hazards)}
    return kinds[findings.name](**vars(findings))
