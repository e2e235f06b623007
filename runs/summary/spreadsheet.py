"""A summary as CSV, with all digits."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, fields
from itertools import chain

from anylag.common.escaping import spreadsheet_text
from anylag.runs.findings import (
    Evaluation,
    Findings,
    HazardRecord,
    Hazards,
    Survival,
    SurvivalRecord,
    TableOne,
    TableRecord,
)
from anylag.runs.summary.contents import Contents
from anylag.runs.summary.estimates import exp
from anylag.runs.summary.evaluation import MEASURES
from anylag.runs.summary.hazards import with_all_terms
from anylag.runs.summary.random_effects import random_figures


def fit_csv(contents: Contents) -> str:
    figures = ["estimate", "std_error", "statistic", "p_value", "low", "high"]
    ratio = (contents.ratio or "").replace(" ", "_")
    ratios = [ratio, f"{ratio}_low", f"{ratio}_high"] if ratio else []
    lines = (
        [
            term.name,
            *(getattr(term, figure) for figure in figures),
            *(map(exp, (term.estimate, term.low, term.high)) if ratio else ()),
            term.note,
        ]
        for term in contents.terms()
    )
    blank, inference = [None] * (len(figures) + len(ratios) - 1), contents.report.inference
    variances = ([name, value, *blank, "random"] for name, value in random_figures(inference))
    return csv_text(["term", *figures, *ratios, "note"], chain(lines, variances))


def analysis_csv(findings: Findings) -> str:
    if isinstance(findings, Evaluation):
        return csv_text(["measure", "bin", "value", "low", "high", "bound"], _measures(findings))
    if isinstance(findings, Hazards):
        return csv_text(
            [f.name for f in fields(HazardRecord)], map(astuple, with_all_terms(findings))
        )
    assert isinstance(findings, TableOne | Survival)
    kind = TableRecord if isinstance(findings, TableOne) else SurvivalRecord
    names = [field.name for field in fields(kind)]
    return csv_text(
        names, ([getattr(record, name) for name in names] for record in findings.records)
    )


def _measures(found: Evaluation) -> Iterator[list[object]]:
    for name in ("rows", "events", *MEASURES):
        if (value := getattr(found, name)) is not None:
            beside = (found.auc_low, found.auc_high, found.auc_bound)
            yield [name, None, value, *(beside if name == "auc" else [None] * 3)]
    for number, record in enumerate(found.records, 1):
        yield ["bin_rows", number, record.rows, None, None, None]
        yield ["bin_predicted", number, record.predicted, None, None, None]
        yield ["bin_observed", number, record.observed, record.low, record.high, None]


def csv_text(heading: Sequence[str], lines: Iterable[Sequence[object]]) -> str:
    writer = csv.writer(file := io.StringIO(), lineterminator="\n")
    writer.writerow(heading)
    for line in lines:
        writer.writerow(spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in line)
    return file.getvalue()
