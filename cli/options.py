"""Options that several commands share. None always means that an option was not given."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from anylag.common.errors import InputError
from anylag.runs.options import (
    CohortOptions,
    ColumnOptions,
    FileOptions,
    ImpairmentOptions,
    LiveOptions,
    MethodOptions,
    ModelOptions,
    RecordOptions,
    RunOptions,
    StatisticsOptions,
    options_of,
    signature_with,
)

if TYPE_CHECKING:
    from anylag.runs.findings import Findings
    from anylag.runs.result import Report

Command = Callable[..., None]
Options = dict[str, Any]


def _flag(kind: Any, text: str, panel: str) -> Any:
    return Annotated[
        kind | None, typer.Option(help=text, rich_help_panel=panel, show_default=False)
    ]


def _group(panel: str, group: Any) -> Options:
    flags = (option for option in options_of(group) if option.on_command_line)
    return {option.name: _flag(option.on_command_line, option.help, panel) for option in flags}


CONFIG_HELP = "A TOML file of these options, or a result.json to repeat. The command line wins."
COLUMNS = _group("The columns", ColumnOptions)
COHORT = _group("The cohort (each may be repeated)", CohortOptions)
SETTINGS = (
    _group("The model", ModelOptions)
    | _group("Errors and cross-validation", StatisticsOptions)
    | COLUMNS
    | COHORT
    | _group("The method", MethodOptions)
    | _group("The run", RunOptions)
    | {"config": _flag(Path, CONFIG_HELP, "The run")}
    | _group("Impairments", ImpairmentOptions)
)
RECORD = _group("The run", RecordOptions)
LIVE = _group("The run", LiveOptions)
FILE_FORMAT = _group("The file (detected by default)", FileOptions)

CoordinatorOption = Annotated[str, typer.Option(help="Its address, as tcp://HOST:PORT.")]
ProxyOption = Annotated[
    str | None,
    typer.Option(help="http://HOST:PORT or socks5://HOST:PORT. Default: ANYLAG_PROXY."),
]
QueryOption = Annotated[
    Path | None, typer.Option(help="For a database: a file with the query that gives the rows.")
]
TokenFileOption = Annotated[
    Path | None, typer.Option(help="The run's join.token. Default: the ANYLAG_TOKEN variable.")
]


def with_options(*groups: Options) -> Callable[[Command], Command]:
    """Shows Typer these groups in place of a command's `**options`."""

    def extend(command: Command) -> Command:
        hints = {name: kind for group in groups for name, kind in group.items()}
        command.__signature__ = signature = signature_with(command, hints)  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in signature.parameters.values()}
        return command

    return extend


def given(options: Options, command: str = "fit") -> Options:
    """The options that were given, over those in the --config file."""
    from anylag.runs.settings import read_config

    chosen = {name: value for name, value in options.items() if value not in (None, [])}
    for name in chosen.keys() & COLUMNS.keys():
        if isinstance(chosen[name], list):  # a repeated flag adds to the earlier ones
            chosen[name] = ",".join(filter(None, chosen[name]))
    if config := chosen.pop("config", None):
        stored = read_config(config, command)
        if "derive" in chosen:  # a predict() that is given again reads its fit again
            stored.pop("predictions", None)
        chosen = stored | chosen
    if isinstance(slow := chosen.get("slow"), list):
        try:
            pairs = (str(entry).rsplit("=", 1) for entry in slow)
            chosen["slow"] = {name: float(seconds) for name, seconds in pairs}
        except ValueError:
            raise InputError("--slow takes NAME=SECONDS, as in --slow agent-0=0.05.") from None
    return chosen


def repeated(options: Options) -> "Report | Findings | None":
    """The result that --config names, unless the command line chooses other rows."""
    choices = ("where", "derive", "formula", "missing", "by", "model")
    if not (config := options.get("config")) or any(map(options.get, choices)):
        return None
    from anylag.runs.repeating import is_result, read_earlier

    return read_earlier(config) if is_result(config) else None
