"""What a table, a curve or an evaluation gives to whoever conducts it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from anylag.analyses.cohort import cohort_counts, flow_of
from anylag.common.errors import InputError
from anylag.common.terms import Terms
from anylag.common.text import quote
from anylag.runs.findings import AnalysisSettings, Findings
from anylag.runs.problem import DataSummary
from anylag.runs.setting_groups import Settings
from anylag.shards import FeatureSpace, Selection, Summary, merge_summaries, name_in, parse_formula
from anylag.stats.flow import Flow
from anylag.stats.statistic import Analysis, Statistic


@dataclass(frozen=True)
class Outlines:
    """What the sites have told of their columns, before any figure."""

    settings: AnalysisSettings
    selection: Selection
    held_by: Mapping[str, DataSummary]
    space: FeatureSpace
    notes: tuple[str, ...]

    @classmethod
    def of(cls, design: "Design", held_by: Mapping[str, DataSummary]) -> "Outlines":
        summaries = {name: held.summary for name, held in held_by.items() if held.summary}
        if not (rows := sum(summary.rows for summary in summaries.values())):
            raise InputError("No site has a usable row. Check --where, and the columns' gaps.")
        space, notes = design.space and replace(design.space, rows=rows), tuple[str, ...]()
        for column in (design.selection.columns or ()) if space is None else ():
            if all(_lacks(summary, column) for summary in summaries.values() if summary.rows):
                raise InputError(f"Column {quote(column)} has no value at any site. Leave it out.")
        if space is None:
            space, _, notes = merge_summaries(summaries, has_formula=True)
        return cls(design.settings, design.selection, held_by, space, notes)

    @property
    def summaries(self) -> list[Summary]:
        return [held.summary for held in self.held_by.values() if held.summary and held.rows]

    @property
    def min_count(self) -> int:
        return max(held.min_count for held in self.held_by.values())

    @property
    def opening(self) -> tuple[Statistic, ...]:
        """To go first in the first round."""
        return *cohort_counts(self.held_by.values()), self._flow

    def basics(self, first: Terms, notes: list[str]) -> dict[str, Any]:
        """The fields that all findings have, from the terms of the first round."""
        flow = self._flow.read(first)
        return {"settings": self.settings, "flow": flow, "notes": (*self.notes, *notes)}

    @property
    def _flow(self) -> Flow:
        return flow_of(self.selection, self.space, self.held_by.values())


class Design(NamedTuple):
    settings: AnalysisSettings
    selection: Selection
    analyse: Callable[[Outlines], Analysis[Findings]]
    space: FeatureSpace | None = None
    """A stored model's. Otherwise the sites agree on one."""
    sites: tuple[str, ...] = ()
    """Those that take part, unless the user names some. By default all."""


def _lacks(summary: Summary, column: str) -> bool:
    name = name_in(summary.layout, column)
    return name in summary.numeric_columns and summary.is_blank(name)


def selection_of(fitted: Settings, space: FeatureSpace, settings: AnalysisSettings) -> Selection:
    """That of a stored model: exactly its columns, whatever else a new site's file has."""
    columns = tuple(space.layout.feature_columns())
    criteria = replace(settings, where=(*fitted.where, *settings.where))
    return replace(
        fitted.selection,
        formula=parse_formula(fitted.formula, columns) if fitted.formula else None,
        label=None if fitted.formula else space.label,
        columns=None if fitted.formula else columns,
        missing="drop" if space.fill_values is None else "fill",
        categorical=tuple(name for name in fitted.categorical if name not in fitted.ignore),
        ignore=(),
        fold=None,
        folds=0,
        seed=0,
        cohort=criteria.cohort_with(space.derived),
    )
