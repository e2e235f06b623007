"""`anylag summary`."""

from pathlib import Path
from typing import Annotated

import typer

from anylag.cli.terminal import say
from anylag.common.errors import InputError


def summary(
    run_dirs: Annotated[
        list[Path],
        typer.Argument(help="A run's folder, or an agent's --state. Several fits go side by side."),
    ],
    out: Annotated[Path | None, typer.Option(help="A .csv or .html file to write.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace --out.")] = False,
) -> None:
    """Show a fit's table, or an analysis, or save it as CSV or as a page with a figure."""
    from anylag.runs.findings import read_findings
    from anylag.runs.result import read_result, why_no_model
    from anylag.runs.summary.forms import FitSummary, SideBySide, Summary, summary_of

    if out and out.exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another --out, or add --overwrite.")
    caveat, fits = None, {}
    shown: Summary
    if len(run_dirs) == 1 and (findings := read_findings(run_dirs[0])):
        shown = summary_of(findings)
    else:
        are_distinct = len({folder.name for folder in run_dirs}) == len(run_dirs)
        for folder in run_dirs:
            report, model = read_result(folder)
            if model is None:
                raise InputError(why_no_model(report, f"The run in {folder}"))
            fits[(are_distinct and folder.name) or str(folder)] = report, model
            caveat = caveat or report.caveat
        shown = SideBySide(fits) if len(run_dirs) > 1 else FitSummary(*fits.popitem()[1])
    if out is None:
        print(shown)
        return
    shown.save(out)
    if caveat:  # a CSV file has no place for it
        say(f"note: {caveat}")
    print(f"Saved {out}")
