"""Table 1: the rows' characteristics, with a column for each group."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from anylag.runs.findings import ALL, TableOne, TableRecord
from anylag.runs.summary.document import Cell, Document, Row, Table
from anylag.runs.summary.rounding import (
    ABSENT,
    ROUGH,
    WITHHELD,
    Form,
    bounds_note,
    count,
    decimals_for,
    fixed,
    marks_explained,
    p_value,
    percent,
    shown,
)

_TESTS = {
    "chi-squared": "Pearson's chi-squared test",
    "fisher": "Fisher's exact test",
    "welch": "Welch's t-test",
    "anova": "one-way analysis of variance",
    "mann-whitney": "the Mann-Whitney test",
    "kruskal-wallis": "the Kruskal-Wallis test",
    "log-rank": "the log-rank test",
}


@dataclass(frozen=True)
class _Column:
    """One of the data's columns, which takes several rows of the table."""

    name: str
    levels: dict[str | None, list[TableRecord]]
    """A record for each group. A numeric column has the one level None."""

    @property
    def first(self) -> list[TableRecord]:
        return next(iter(self.levels.values()))

    @property
    def comparison(self) -> TableRecord:
        """Each record holds the whole column's SMD and test."""
        return self.first[0]


def table_one_document(found: TableOne) -> Document:
    columns = _columns(found)
    has_smd = any(column.comparison.smd is not None for column in columns)
    has_p = any(column.comparison.p_value is not None for column in columns)
    heading: list[Cell] = ["characteristic"]
    heading += [("All" if g.name == ALL else g.name, f"(n = {g.rows:,})") for g in found.groups]
    heading += ["SMD"] * has_smd + ["p-value"] * has_p
    rows, weights = [], found.settings.weights
    if weights:
        form = fixed(max(1, decimals_for(found.groups[-1].weight or 1, 4)))
        rows.append(Row("sum of weights", [(shown(g.weight, form), "") for g in found.groups]))
    for column in columns:
        whole = column.comparison
        cells = [shown(whole.smd, fixed(3))] * has_smd
        cells += [shown(whole.p_value, p_value, whole.p_bound)] * has_p
        label = column.name if None in column.levels else f"{column.name}, n (%)"
        label = label.replace(", n (%)", ", %") if weights else label
        rows += [
            Row(label, [""] * len(found.groups) + cells if cells else ()),
            *_rows(column, is_weighted=bool(weights)),
        ]
    footnotes = [*_definitions(columns, has_smd, weights), *_tests(columns), *marks_explained(rows)]
    by = found.settings.by
    caption = f"Characteristics by {by}" if by else "Characteristics"
    facts = [("rows", count(found.groups[-1].rows)), *([("groups", f"by {by}")] if by else [])]
    facts += [("weights", f"each row by {weights}")] if weights else []
    table = Table(caption, heading, rows, footnotes, folds=True)
    return Document("Table 1", facts, [table], list(bounds_note(_bounds(columns))))


def _columns(found: TableOne) -> list[_Column]:
    nested: dict[str, dict[str | None, dict[str, TableRecord]]] = defaultdict(dict)
    for record in found.records:
        nested[record.column].setdefault(record.level, {})[record.group] = record

    def in_order(name: str, level: str | None) -> list[TableRecord]:
        records, lacking = nested[name][level], TableRecord(name, level, "", None, None)
        return [records.get(group.name, lacking) for group in found.groups]

    return [_Column(n, {level: in_order(n, level) for level in nested[n]}) for n in nested]


def _rows(column: _Column, *, is_weighted: bool) -> Iterator[Row]:
    for level, records in column.levels.items():
        if level is None:
            form = _form(records)
            yield Row("mean (SD)", [_mean(record, form) for record in records], True)
            form = fixed(0) if _are_whole(records) else form
            if not is_weighted:
                yield Row("median [Q1, Q3]", [_median(record, form) for record in records], True)
        elif is_weighted:
            yield Row(
                level, [(shown(r.share, percent, absent=_mark(r)), "") for r in records], True
            )
        else:
            yield Row(level, [_share(record) for record in records], True)
    if any(r.missing or (r.missing is None and r.withheld) for r in column.first):
        cells = [(shown(r.missing, count, absent=_mark(r)), "") for r in column.first]
        yield Row("missing, n", cells, True)


def _form(records: Sequence[TableRecord]) -> Form:
    """The same for all of a column's figures. It gives their spread two digits or more."""
    spreads = [record.deviation for record in records if record.deviation]
    sizes = [abs(value) for r in records for value in (r.mean, r.median) if value]
    spread = (spreads or sizes or [1.0])[-1]
    return fixed(max(decimals_for(spread, 2), int(spread < 100)))


def _are_whole(records: Sequence[TableRecord]) -> bool:
    """The quartiles of ages, scores and the like need no decimals."""
    values = (v for r in records for v in (r.median, r.lower_quartile, r.upper_quartile) if v)
    return all(value % 1 == 0 for value in values)


def _mark(record: TableRecord) -> str:
    return WITHHELD if record.withheld else ABSENT


def _mean(record: TableRecord, form: Form) -> Cell:
    mean, deviation = (
        shown(v, form, absent=_mark(record)) for v in (record.mean, record.deviation)
    )
    return mean, "" if record.mean is None and record.deviation is None else f"({deviation})"


def _median(record: TableRecord, form: Form) -> Cell:
    values = record.median, record.lower_quartile, record.upper_quartile
    texts = [shown(value, form, record.bound, _mark(record)) for value in values]
    median, lower, upper = (text.removeprefix(ROUGH) for text in texts)
    if any(text.startswith(ROUGH) for text in texts):
        median = ROUGH + median  # one mark for the cell, which keeps the table narrow
    return median, "" if values == (None, None, None) else f"[{lower}, {upper}]"


def _share(record: TableRecord) -> Cell:
    share = "" if record.share is None else f"({percent(record.share)})"
    return shown(record.count, count, absent=_mark(record)), share


def _definitions(columns: Sequence[_Column], has_smd: bool, weights: str | None) -> Iterator[str]:
    sentences = ["All figures are weighted, but for the counts of rows."] if weights else []
    if any(None in column.levels for column in columns):
        sentences.append("SD: standard deviation." + ("" if weights else " Q1, Q3: the quartiles."))
    if has_smd:
        sentences.append("SMD: standardised mean difference.")
    if any(None not in column.levels for column in columns):
        sentences.append("Percentages are of the group's rows that have a value.")
    if sentences:
        yield " ".join(sentences)


def _tests(columns: Sequence[_Column]) -> Iterator[str]:
    tested = defaultdict(list)
    for column in columns:
        if column.comparison.test and column.comparison.p_value is not None:
            tested[_TESTS[column.comparison.test]].append(column.name)
    if tested:
        parts = (f"{test} for {', '.join(names)}" for test, names in tested.items())
        yield f"The p-values are from {'; '.join(parts)}."


def _bounds(columns: Sequence[_Column]) -> list[tuple[str, float]]:
    bounds = []
    for column in columns:
        largest = max(record.bound for record in column.first)
        bounds.append((f"the medians and quartiles of {column.name}", largest))
        bounds.append((f"the p-value of {column.name}", column.comparison.p_bound))
    return bounds
