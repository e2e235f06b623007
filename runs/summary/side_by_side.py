"""Several fits in one table, as a paper sets a crude model beside the adjusted ones."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import astuple, fields

from anylag.runs.inference import Inference, Term
from anylag.runs.summary.cells import term_columns
from anylag.runs.summary.contents import Contents, is_intercept
from anylag.runs.summary.document import Cell, Document, Row, Table
from anylag.runs.summary.estimates import Entry, entries
from anylag.runs.summary.random_effects import in_four_digits, random_figures
from anylag.runs.summary.rounding import count, fixed, shown
from anylag.runs.summary.spreadsheet import csv_text

_MEASURES: dict[str, tuple[str, Callable[[float], str]]] = {
    "rows": ("Rows", count),
    "events": ("Events", count),
    "clusters": ("Clusters", count),
    "log_likelihood": ("Log-likelihood", fixed(2)),
    "aic": ("AIC", fixed(2)),
}


def side_by_side_document(fits: Mapping[str, Contents]) -> Document:
    heading: list[Cell] = ["term"]
    heading += [(name, f"{contents.ratio or 'estimate'}") for name, contents in fits.items()]
    lines: dict[str, dict[str, Entry]] = {}
    """By category or term, and then by level."""
    columns = [dict(_cells(contents, lines)) for contents in fits.values()]
    rows = [
        Row(
            entry.label, [c.get(key, "") for c in columns] if entry.term else (), bool(entry.factor)
        )
        for group in lines.values()
        for key, entry in group.items()
        if not entry.term or any(key in column for column in columns)
    ]
    rows += _measures([contents.report.inference for contents in fits.values()])
    facts = [(name, _described(contents)) for name, contents in fits.items()]
    footnote = "In brackets: Wald's 95% confidence interval."
    table = Table("Estimates", heading, rows, [footnote], folds=True)
    return Document("Models side by side", facts, [table], list(_notes(fits)))


def side_by_side_csv(fits: Mapping[str, Contents]) -> str:
    """A line for each fit and term. The estimates are no ratios."""
    figures = [field.name for field in fields(Term)][1:-1]
    lines = []
    for name, contents in fits.items():
        random = (Term(*pair, note="random") for pair in random_figures(contents.report.inference))
        lines += [[name, *astuple(term)[:-1]] for term in (*contents.terms(), *random)]
    return csv_text(["model", "term", *figures], lines)


def _cells(contents: Contents, lines: dict[str, dict[str, Entry]]) -> Iterator[tuple[str, Cell]]:
    """By the name of each term. It adds to the `lines` those that are new."""
    own, group = list(entries(contents)), ""
    for entry in own:
        group = group if entry.factor else entry.label + ("" if entry.term else "=")
        lines.setdefault(group, {}).setdefault(entry.term.name if entry.term else group, entry)
    terms = [entry.term for entry in own if entry.term]
    columns = term_columns(contents, terms, ratio_decimals=2)
    for at, term in enumerate(terms):
        reach = columns.get("95% interval", [""] * len(terms))[at]
        if not (contents.ratio and is_intercept(term)):
            value = term.note or str(columns[contents.ratio or "estimate"][at])
            yield term.name, (value, f"({' '.join(reach)})" if reach else "")


def _measures(inferences: list[Inference | None]) -> Iterator[Row]:
    random = [dict(random_figures(inference)) for inference in inferences]
    for name in dict.fromkeys(name for figures in random for name in figures):
        yield Row(name, [(shown(each.get(name), in_four_digits, absent=""), "") for each in random])
    for field, (label, form) in _MEASURES.items():
        values = [getattr(inference, field, None) for inference in inferences]
        if any(value is not None for value in values):
            yield Row(label, [(shown(value, form, absent=""), "") for value in values])


def _described(contents: Contents) -> str:
    facts = dict(contents.facts)
    parts = [contents.title, facts.get("formula"), facts.get("fitted by")]
    parts += [f"weights: {facts['weights']}"] if "weights" in facts else []
    parts += [f"errors: {facts['errors'].partition(';')[0]}"] if "errors" in facts else []
    return "; ".join(filter(None, parts))


def _notes(fits: Mapping[str, Contents]) -> Iterator[str]:
    reports = {name: contents.report for name, contents in fits.items()}
    if len({report.rows_id for report in reports.values()}) > 1:
        yield "The fits did not all have the same rows, so their likelihoods cannot be compared."
    if any(report.inference and report.inference.reml for report in reports.values()):
        yield "A likelihood by REML compares only with others by REML, with the same fixed terms."
    owners: dict[str, list[str]] = {}
    for name, contents in fits.items():
        for remark in filter(None, (contents.report.caveat, *contents.remarks)):
            owners.setdefault(remark, []).append(name)
    for remark, names in owners.items():
        yield remark if len(names) == len(fits) else f"{', '.join(names)}: {remark}"
