"""Kaplan-Meier estimates: the groups' medians, survival at given times, and the log-rank test."""

from collections.abc import Iterable, Iterator

from anylag.runs.findings import Survival
from anylag.runs.summary.document import Document, Figure, Row, Table
from anylag.runs.summary.rounding import (
    ABSENT,
    CI,
    ROUGH,
    WITHHELD,
    Form,
    bounds_note,
    count,
    decimals_for,
    fixed,
    interval,
    marks_explained,
    p_value,
    percent,
    shown,
)
from anylag.runs.summary.survival_plot import by_group, group_label, survival_figures

_NOT_REACHED = "not reached"


def survival_document(found: Survival) -> Document:
    formula = found.settings.formula
    facts = [("formula", formula)] if formula else []
    if test := _log_rank(found):
        facts.append(("log-rank", test))
    results: list[Table | Figure] = [_group_table(found), *survival_figures(found, test)]
    results += _time_table(found)
    return Document("Kaplan-Meier estimates", facts, results, list(_notes(found)))


def _log_rank(found: Survival) -> str:
    if not (test := found.log_rank):
        return ""
    statistic = shown(test.statistic, fixed(2), test.bound or 0.0)
    p = shown(test.p_value, p_value, test.p_bound)
    caveat = " (approximate)" if test.bound is None or ROUGH in statistic + p else ""
    statistic, p = statistic.removeprefix(ROUGH), p.removeprefix(ROUGH)
    kind = "stratified; " if "strata(" in (found.settings.formula or "") else ""
    relation = f"{p[0]} {p[1:]}" if p[0] in "<>" else f"= {p}"
    return f"{kind}chi-squared {statistic} on {test.df} df, p {relation}{caveat}"


def _time_form(times: Iterable[float | None], digits: int) -> Form:
    """The fewest decimals that show all exactly, or that give the least so many digits."""
    sizes = [abs(time) for time in times if time]
    most = decimals_for(min(sizes, default=1.0), digits)
    return fixed(next((d for d in range(most) if all(round(t, d) == t for t in sizes)), most))


def _group_table(found: Survival) -> Table:
    form = _time_form((t for g in found.groups for t in (g.median, g.low, g.high, g.end)), 3)
    rows = []
    for group in found.groups:
        absent = ABSENT if group.end is None else _NOT_REACHED
        cells = [
            count(group.rows),
            shown(group.events, count, absent=WITHHELD),
            shown(group.median, form, group.bound, absent),
            interval(group.low, group.high, form, absent),
            shown(group.end, form),
        ]
        rows.append(Row(group_label(group.name), cells))
    heading = ["group", "rows", "events", "median", CI, "curve ends"]
    terms = "CI: confidence interval. A curve ends where too few rows are still at risk."
    footnotes = [terms, *marks_explained(rows)]
    return Table("Events and median survival time", heading, rows, footnotes, folds=True)


def _time_table(found: Survival) -> Iterator[Table]:
    form = _time_form((record.time for record in found.risk_table), 6)
    has_groups, rows = len(found.groups) > 1, []
    for name, records in by_group(found.risk_table).items():
        if has_groups:
            rows.append(Row(group_label(name)))
        for record in records:
            cells = [
                shown(record.at_risk, count),
                shown(record.events, count),
                shown(record.survival, percent, record.bound),
                interval(record.low, record.high, percent),
            ]
            rows.append(Row(form(record.time), cells, has_groups))
    if rows:
        heading = ["group and time" if has_groups else "time", "at risk", "events so far"]
        heading += ["survival, %", CI]
        method = "CI: confidence interval, from Greenwood's variance on the logarithmic scale."
        yield Table("Survival over time", heading, rows, [method, *marks_explained(rows)], True)


def _notes(found: Survival) -> Iterator[str]:
    records = (*found.records, *found.curve, *found.risk_table)
    bounds = [
        ("the probabilities of survival", max((record.bound for record in records), default=0.0)),
        ("the medians", max((group.bound for group in found.groups), default=0.0)),
    ]
    if test := found.log_rank:
        bounds += [("the log-rank statistic", test.bound or 0.0), ("the p-value", test.p_bound)]
    yield from bounds_note(bounds)
    if test and test.bound is None:
        yield "The log-rank test is approximate, and the rows are too few to bound its error."
