"""A summary for a terminal, and as CSV."""

import csv
import io

from anylag.common.columns import in_columns
from anylag.common.escaping import plain, spreadsheet_text
from anylag.runs.summary.cells import exp, site_rows, term_rows
from anylag.runs.summary.contents import Contents


def as_text(contents: Contents) -> str:
    blocks = [
        [contents.title, *(f"{name:<10} {plain(text)}" for name, text in contents.facts)],
        table_lines(term_rows(contents)),
        table_lines(site_rows(contents)),
        [f"note: {plain(remark)}" for remark in contents.remarks],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def table_lines(rows: list[list[str]]) -> list[str]:
    return list(in_columns(rows, "<" + ">" * (len(rows[0]) - 1))) if rows else []


def as_csv(contents: Contents) -> str:
    file = io.StringIO()
    writer = csv.writer(file, lineterminator="\n")
    figures = ["estimate", "std_error", "statistic", "p_value", "low", "high"]
    ratio = (contents.ratio or "").replace(" ", "_")
    ratios = [ratio, f"{ratio}_low", f"{ratio}_high"] if ratio else []
    writer.writerow(["term", *figures, *ratios, "note"])
    for term in contents.terms():
        own = [getattr(term, figure) for figure in figures]
        own += map(exp, (term.estimate, term.low, term.high)) if ratio else []
        writer.writerow([spreadsheet_text(term.name), *own, term.note])
    return file.getvalue()
