"""`anylag summary`."""

from pathlib import Path
from typing import Annotated

import typer

from anylag.cli.terminal import say
from anylag.common.errors import InputError


def summary(
    run_dir: Annotated[Path, typer.Argument(help="A run's folder, or an agent's --state.")],
    out: Annotated[Path | None, typer.Option(help="A .csv or .html file to write.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace --out.")] = False,
) -> None:
    """Show a fit's table, or an analysis, or save it as CSV or as a page with a figure."""
    from anylag.runs.findings import read_findings
    from anylag.runs.result import read_result, why_no_model
    from anylag.runs.summary.forms import FitSummary, summary_of

    if out and out.exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another --out, or add --overwrite.")
    caveat = None
    if findings := read_findings(run_dir):
        shown = summary_of(findings)
    else:
        report, model = read_result(run_dir)
        if model is None:
            raise InputError(why_no_model(report, f"The run in {run_dir}"))
        shown, caveat = FitSummary(report, model), report.caveat
    if out is None:
        print(shown)
        return
    shown.save(out)
    if caveat:  # a CSV file has no place for it
        say(f"note: {caveat}")
    print(f"Saved {out}")
