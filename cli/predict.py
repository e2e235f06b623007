"""`anylag predict`."""

import csv
import io
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from anylag.cli.options import FILE_FORMAT, with_options
from anylag.cli.terminal import say
from anylag.common.errors import InputError
from anylag.common.escaping import plain, spreadsheet_text

if TYPE_CHECKING:
    from anylag.common.arrays import Vector
    from anylag.runs.model import Model


@with_options(FILE_FORMAT)
def predict(
    run_dir: Annotated[Path, typer.Argument(help="A run's folder, or an agent's --state.")],
    data: Annotated[Path, typer.Argument(help="Rows with the columns of the training data.")],
    out: Annotated[Path | None, typer.Option(help="The CSV file. Default: stdout.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace --out.")] = False,
    missing: Annotated[
        str | None, typer.Option(help="error, drop or fill. Default: as in training.")
    ] = None,
    site: Annotated[
        str | None, typer.Option(help="The rows' site, for a formula with site().")
    ] = None,
    **options: Any,
) -> None:
    """Apply a model to rows, and score it if they have labels."""
    from anylag.common.files import write_atomically
    from anylag.runs.result import offset_warning, read_result, untrained_warning, why_no_model
    from anylag.runs.settings import make_settings, take_file_format
    from anylag.shards import encode_for_prediction, no_rows_note, read_table

    if out and out.exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another --out, or add --overwrite.")
    report, model = read_result(run_dir)
    if model is None and report.is_coupled:
        raise InputError(why_no_model(report, f"The run in {run_dir}"))
    if model is None or model.space is None:
        raise InputError(f"The run in {run_dir} fitted no model to rows. {report.message}")
    if report.caveat:
        say(f"note: {report.caveat}")
    for warning in filter(None, [untrained_warning(report, model), offset_warning(report)]):
        say(f"warning: {warning}")
    trained = report.settings.missing if report.settings else None
    policy = "fill" if model.space.fill_values is not None else trained
    policy = make_settings({"missing": missing or policy}).missing
    table = read_table(data, take_file_format(options))
    rows = encode_for_prediction(table, model.space, policy, site=site or report.only_site)
    if not len(rows.kept):
        raise InputError(no_rows_note(table))
    for note in rows.notes:
        say(f"note: {note}")
    margins = model.margins(rows)
    text = _as_csv(model, (rows.kept + 1).tolist(), margins)
    if out is None:
        sys.stdout.write(text)
    else:
        try:
            write_atomically(out, text.encode())
        except OSError as error:
            raise InputError(f"Cannot write {out}: {error.strerror}.") from None
    labels, family = rows.labels, model.family
    if labels is not None and family and (score := family.score(model.space, margins, labels)):
        (print if out else say)(f"{len(labels):,} rows: {score}")


def _as_csv(model: "Model", numbers: list[int], margins: "Vector") -> str:
    file = io.StringIO()
    writer = csv.writer(file, lineterminator="\n")
    if not model.classes:
        writer.writerows(
            [("row", "prediction"), *zip(numbers, model.predict(margins).tolist(), strict=True)]
        )
        return file.getvalue()
    chances = model.predict(margins)
    outcomes = [str(model.as_given(name)) for name in model.outcomes]
    names = [spreadsheet_text(name) for name in outcomes]
    writer.writerow(["row", "prediction", *(f"p({plain(name)})" for name in outcomes)])
    for number, best, row in zip(numbers, chances.argmax(axis=1), chances.tolist(), strict=True):
        writer.writerow([number, names[best], *row])
    return file.getvalue()
