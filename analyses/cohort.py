"""What each fit and analysis asks about its choice of rows."""

from collections.abc import Iterable

from anylag.runs.problem import DataSummary
from anylag.shards import FeatureSpace, Selection, name_in
from anylag.shards.disclosure.cohorts import Nearness
from anylag.stats.counts import CohortCounts
from anylag.stats.flow import Flow
from anylag.stats.statistic import Statistic


def cohort_counts(held: Iterable[DataSummary]) -> tuple[Statistic, ...]:
    """None, unless some site's own rows are too few to pass the cohort. They must come first."""
    nearness = Nearness.union(site.nearness for site in held)
    return (CohortCounts(nearness),) if nearness else ()


def flow_of(selection: Selection, space: FeatureSpace, held: Iterable[DataSummary]) -> Flow:
    columns: list[str | None] = []
    if any(site.summary and site.summary.dropped_rows for site in held):
        formula, layout = selection.formula, space.layout
        named = [
            *(formula.label_columns[1:] if formula else ()),
            selection.event,
            *selection.strata,
        ]
        named += [selection.weights, selection.offset, selection.exposure, selection.fold]
        columns = [space.label, *(name_in(layout, n) for n in (*named, *selection.needed) if n)]
        if selection.missing == "drop":
            terms = [step.column for _, step in formula.each_step()] if formula else []
            columns += [name_in(layout, name) for name in (*terms, *(selection.columns or ()))]
            columns += layout.feature_columns()
    criteria = tuple(criterion.name for criterion in selection.cohort.criteria)
    return Flow(criteria, tuple(dict.fromkeys(filter(None, columns))))
