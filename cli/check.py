"""`anylag check`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from anylag.cli.options import (
    COHORT,
    COLUMNS,
    FILE_FORMAT,
    SETTINGS,
    QueryOption,
    given,
    with_options,
)
from anylag.common.columns import in_columns
from anylag.common.errors import InputError
from anylag.common.escaping import plain
from anylag.common.names import counted

if TYPE_CHECKING:
    from anylag.shards import ColumnFacts, Selection, Shard, Table

_MOST_COLUMNS = 200
_WIDEST_NAME = 32


@with_options(
    {name: SETTINGS[name] for name in ("loss", "formula", "cv", "config")},
    COLUMNS,
    COHORT,
    FILE_FORMAT,
)
def check(
    files: Annotated[
        list[str], typer.Argument(help="A data file or a database, or several to compare as sites.")
    ],
    query: QueryOption = None,
    **options: Any,
) -> None:
    """Show how a file is read: its columns, their types, missing values and warnings."""
    from anylag.runs.settings import OPTION_NAMES, make_settings, take_file_format
    from anylag.shards import inspect_columns, merge_summaries, read_table, select, summarise
    from anylag.shards.formats.database import data_source

    options = given(options)
    file_format = take_file_format(options)
    # A coordinator's config file has more, such as where it listens.
    settings = make_settings({n: options[n] for n in OPTION_NAMES if n in options and n != "slow"})
    may_drop, checked = "missing" not in options, []
    selection = replace(settings.selection, missing="drop") if may_drop else settings.selection
    has_url = any("://" in text for text in files)
    for text in files:
        table = read_table(
            data_source(text, query if "://" in text or not has_url else None), file_format
        )
        size = f"{counted(table.rows, 'row')}, {counted(table.layout.count, 'column')}"
        print(plain(f"{table.name}: {size}"))
        columns = list(inspect_columns(table, selection, _MOST_COLUMNS))
        _print_columns(columns)
        if table.layout.count > _MOST_COLUMNS:
            print(f"Of the features, only the first {_MOST_COLUMNS} are listed.")
        shard, selection = _select(table, selection, may_regress=settings.loss is None)
        if not table.rows:
            raise InputError(shard.warnings[-1])
        if (cohort := shard.attrition.left[-1]) < table.rows:
            _print_notes(f"{cohort:,} of {table.rows:,} rows meet the criteria.")
        if gaps := shard.dropped_rows:
            unlabelled = any(column.missing for column in columns if column.role == "label")
            needed = "--missing drop" if unlabelled else "--missing drop or --missing fill"
            fate = f"so the run needs {needed}" if may_drop else "and are dropped"
            _print_notes(f"{gaps:,} of {cohort:,} rows have a missing value, {fate}.")
        _print_notes(*shard.warnings)
        checked.append(table)
        print()
    if len(checked) > 1:  # a later file may have changed the selection
        summaries = {t.name: summarise(select(t, selection), moments=False) for t in checked}
        _print_notes(*merge_summaries(summaries, has_formula=bool(settings.formula)).warnings)
        print(f"The columns of the {len(checked)} files match.")


def _select(
    table: "Table", selection: "Selection", *, may_regress: bool
) -> tuple["Shard", "Selection"]:
    """A site may not know the run's loss yet, so it is told if its label needs one."""
    from anylag.shards import select

    try:
        return select(table, selection), selection
    except InputError as refusal:
        if not may_regress:
            raise
        try:
            shard = select(table, selection := replace(selection, classify=False))
        except InputError:
            raise refusal from None
    _print_notes("The label is a quantity, so the run needs --loss squared or the like.")
    return shard, selection


def _print_notes(*notes: str) -> None:
    for note in notes:
        print(plain(f"note: {note}"))


def _print_columns(columns: "list[ColumnFacts]") -> None:
    def short(name: str) -> str:
        return name if len(name) <= _WIDEST_NAME else name[: _WIDEST_NAME - 1] + "…"

    rows = [("#", "name", "use", "type", "missing", "values")] + [
        (
            "" if c.number is None else str(c.number),
            short(plain(c.name)),
            c.role,
            c.kind,
            f"{c.missing:,}",
            plain(c.values),
        )
        for c in columns
    ]
    print(*in_columns(rows, "><<<><"), sep="\n")
