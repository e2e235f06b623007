"""A fit as a document."""

from collections.abc import Iterator, Sequence

from anylag.runs.flow import LevelRows
from anylag.runs.result import Report
from anylag.runs.summary.cells import journal_table, term_rows
from anylag.runs.summary.contents import Contents
from anylag.runs.summary.document import Document, Figure, Recipe, Row, Table
from anylag.runs.summary.estimates import entries
from anylag.runs.summary.fit_plots import forest_plots, validation_curve
from anylag.runs.summary.options import repeating_options, sites_option
from anylag.runs.summary.random_effects import random_table
from anylag.runs.summary.rounding import count
from anylag.runs.summary.sources import flow_table, site_table


def fit_document(contents: Contents, *, on_page: bool) -> Document:
    report = contents.report
    levels = list(report.levels)
    results: list[Table | Figure]
    if on_page:
        results = [
            journal_table(contents),
            *random_table(report.inference),
            *forest_plots(contents),
        ]
        results += validation_curve(report.cross_validation) if report.cross_validation else ()
        # A category that is only in interactions has no line for its counts.
        counted = {entry.factor for entry in entries(contents)}
        levels = [level for level in levels if level.factor not in counted]
    else:
        results = [term_rows(contents), *random_table(report.inference)]
    sources = [*_level_table(levels), *flow_table(report.flow)]
    sources += [site_table(report.inference.sites)] if report.inference else []
    return Document(
        contents.title, contents.facts, results, contents.remarks, sources, _recipe(report)
    )


def _level_table(levels: Sequence[LevelRows]) -> Iterator[Table]:
    if levels:
        rows = [Row(f"{level.factor}={level.level}", [count(level.rows)]) for level in levels]
        yield Table("Rows at each level", ["level", "rows"], rows)


def _recipe(report: Report) -> Recipe:
    title = "To repeat the fit"
    version = f"anylag {report.version}" if report.version else "not recorded"
    facts = [("version", version), ("method", report.method)]
    facts += [("rounds", f"{report.rounds:,}")] if report.rounds else []
    if report.settings is None:
        lead = "This is one site's copy. The coordinator's folder has the options."
        return Recipe(title, facts, lead)
    facts.append(("sites", ", ".join(agent.name for agent in report.agents)))
    facts += [("as arrays", ", ".join(report.row_arrays))] if report.row_arrays else []
    lines = list(repeating_options(report.settings))
    lead = "The options for anylag run or the coordinator:"
    if report.study is not None:
        lead = "With the study's folder as FOLDER:"
        lines = ["anylag study fit FOLDER", *lines, *sites_option(report.agents)]
        lines += ["--secure-sums"] if report.settings.secure_sums else []
    return Recipe(title, facts, lead, lines, "Or give its result.json to --config.")
