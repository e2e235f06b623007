"""A fit's table of estimates, rounded for reading."""

from collections.abc import Sequence

from anylag.runs.inference import Term
from anylag.runs.summary.contents import Contents, is_intercept
from anylag.runs.summary.document import Cell, Row, Table
from anylag.runs.summary.estimates import REFERENCE, entries, estimate_form, ratio_form
from anylag.runs.summary.rounding import CI, count, p_value, shown

INTERVAL = "95% interval"


def term_rows(contents: Contents) -> Table:
    """For a terminal: each term by its name in the CSV, and p with its digits."""
    terms = [entry.term for entry in entries(contents) if entry.term]
    columns = term_columns(contents, terms, ratio_decimals=3)
    rows = [Row(term.name, cells) for term, *cells in zip(terms, *columns.values(), strict=True)]
    return Table("Estimates", ["term", *columns], rows)


def journal_table(contents: Contents) -> Table:
    """For a page: the levels under their category and with their rows, and p at the end."""
    lines = list(entries(contents))
    terms = [entry.term or Term(entry.label) for entry in lines]
    columns = term_columns(contents, terms, ratio_decimals=2)
    if any(entry.rows is not None for entry in lines):
        columns = {"rows": [shown(entry.rows, count, absent="") for entry in lines], **columns}
    if columns.pop("p", None):
        columns[CI] = columns.pop(INTERVAL)
        columns["p-value"] = [shown(term.p_value, p_value, absent="") for term in terms]
    rows = [
        Row(entry.label, cells if entry.term else (), entry.factor is not None)
        for entry, *cells in zip(lines, *columns.values(), strict=True)
    ]
    footnotes = []
    if contents.ratio:
        footnotes.append(f"The {contents.ratio} is the exponential of the estimate.")
    if CI in columns:
        subject = contents.ratio or "estimate"
        footnotes.append(f"CI: Wald's confidence interval of the {subject}.")
    return Table("Estimates", ["term", *columns], rows, [" ".join(footnotes)] if footnotes else ())


def term_columns(
    contents: Contents, terms: Sequence[Term], ratio_decimals: int
) -> dict[str, Sequence[Cell]]:
    form, has_errors = estimate_form(contents.shown), contents.report.inference is not None
    # Without intervals, nothing says how few digits are enough.
    as_ratio = ratio_form(contents.shown, ratio_decimals if has_errors else 4)

    def ratio(term: Term) -> str:
        logarithm = 0.0 if term.note == REFERENCE else term.estimate
        return "" if logarithm is None or is_intercept(term) else as_ratio(term, logarithm)

    def interval(term: Term) -> Cell:
        if term.low is None or term.high is None or (contents.ratio and is_intercept(term)):
            return ""
        if contents.ratio:
            return as_ratio(term, term.low), f"to {as_ratio(term, term.high)}"
        return f"{term.low:{form}}", f"to {term.high:{form}}"

    columns: dict[str, Sequence[Cell]] = {
        "estimate": [term.note or _number(term.estimate, form) for term in terms]
    }
    if has_errors:
        columns["std. error"] = [_number(term.std_error, form) for term in terms]
        columns["p"] = [_full_p_value(term.p_value) for term in terms]
    if contents.ratio:
        columns[contents.ratio] = list(map(ratio, terms))
    if has_errors:
        columns[INTERVAL] = list(map(interval, terms))
    return columns


def _number(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form) if value else "0"


def _full_p_value(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:.4f}" if value >= 1e-4 else f"{value:.1e}" if value > 1e-300 else "<1e-300"
