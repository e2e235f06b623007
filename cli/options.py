"""Options that several commands share. None always means that an option was not given."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from anylag.common.errors import InputError

if TYPE_CHECKING:
    from anylag.shards import FileFormat

Command = Callable[..., None]
Options = dict[str, Any]


def _group(panel: str, **options: tuple[Any, str]) -> Options:
    """Each option is its type, and its help."""
    annotated = {}
    for name, (kind, text) in options.items():
        settings = typer.Option(help=text, rich_help_panel=panel, show_default=False)
        annotated[name] = Annotated[kind | None, settings]
    return annotated


SETTINGS = (
    _group(
        "The model",
        loss=(str, "logistic, softmax, squared or huber. By default it follows the classes."),
        l2=(float, "The ridge penalty. Default: 1e-3."),
        l1=(float, "The lasso penalty. Default: 0."),
        lower=(float, "A lower bound on every coefficient."),
        upper=(float, "An upper bound on every coefficient."),
        huber_delta=(float, "Where the Huber loss turns linear. Default: 1."),
        intercept=(bool, "Fit an unpenalised intercept. Default: on."),
        scale=(str, "none (the default), maxabs or standard."),
    )
    | _group(
        "The columns",
        label=(str, "The label's name, or its number from 1. Default: the last column."),
        positive=(str, "The classes that count as +1, with commas. Default: the larger of two."),
        ignore=(str, "Columns to leave out, with commas."),
        categorical=(str, "Columns to read as categories, with commas."),
        missing=(str, "error (the default), drop or fill."),
    )
    | _group(
        "The method",
        method=(
            str,
            "auto (the default), newton, relay, atc, dgd, pg-extra, or module:Class. "
            "auto is newton, or relay if you give --step, --metric or a refresh flag.",
        ),
        sync=(bool, "Run the synchronous counterpart."),
        agents=(int, "Default: 4, or the graph's size."),
        topology=(
            str,
            "ring (the default), path, star, grid, complete, exponential, random, paper, "
            "or a graph file.",
        ),
        step=(float, "Default: from the theorems. For relay, in units of 1/L_i."),
        force_step=(bool, "Allow a step outside the proven range."),
        metric=(str, "auto (the default), dense, diagonal or identity."),
        refresh=(bool, "Let relay refresh its metric when that pays. Default: on."),
        max_delay=(float, "pg-extra's delay bound, in updates of the network. Default: measured."),
        seed=(int, "Seeds the shuffle, random graphs, impairments and the simulator. Default: 0."),
    )
    | _group(
        "The run",
        tol=(float, "Stop when f − f* is at most this. Default: 1e-8, or less in small units."),
        max_seconds=(float, "The budget, from the first update. Default: 600."),
        on_loss=(str, "wait (the default) for a lost agent, or drop it."),
        lost_after=(float, "Seconds of silence that make an agent or a link lost. Default: 10."),
        config=(Path, "A TOML file of these options. The command line wins."),
    )
    | _group(
        "Impairments",
        slow=(list[str], "NAME=SECONDS to add to each update of that agent. May be repeated."),
        stall_chance=(float, "The chance that an update stalls."),
        stall_seconds=(float, "How long a stall lasts. Default: 0.2."),
        delay=(float, "Seconds that each message between agents takes."),
        jitter=(float, "The mean of a random extra delay, which reorders messages."),
        delay_growth=(float, "Seconds of delay gained for each second of the run."),
        message_loss=(float, "The chance that a message between agents is lost."),
        duplication=(float, "The chance that it is sent twice."),
    )
)

FILE_FORMAT = _group(
    "The file (detected by default)",
    separator=(str, "The character between cells."),
    decimal=(str, "The decimal mark."),
    header=(bool, "Whether the table has a row of names."),
    encoding=(str, "Such as utf-8, utf-16 or cp1252."),
)

CoordinatorOption = Annotated[str, typer.Option(help="Its address, as tcp://HOST:PORT.")]
TokenFileOption = Annotated[
    Path | None, typer.Option(help="The run's join.token. Default: the ANYLAG_TOKEN variable.")
]


def with_options(*groups: Options) -> Callable[[Command], Command]:
    """Shows Typer these groups in place of a command's `**options`."""

    def extend(command: Command) -> Command:
        own = inspect.signature(command).parameters.values()
        shared = (
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
            for group in groups
            for name, kind in group.items()
        )
        parameters = [*(p for p in own if p.kind != p.VAR_KEYWORD), *shared]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in parameters}
        return command

    return extend


def given(options: Options) -> Options:
    """The options that were given, over those in the --config file."""
    from anylag.runs.settings import read_config

    chosen = {name: value for name, value in options.items() if value not in (None, [])}
    if config := chosen.pop("config", None):
        chosen = read_config(config) | chosen
    if isinstance(slow := chosen.get("slow"), list):
        try:
            pairs = (str(entry).rsplit("=", 1) for entry in slow)
            chosen["slow"] = {name: float(seconds) for name, seconds in pairs}
        except ValueError:
            raise InputError("--slow takes NAME=SECONDS, as in --slow agent-0=0.05.") from None
    return chosen


def take_file_format(options: Options) -> "FileFormat":
    from anylag.shards import FileFormat

    return FileFormat(**{name: options.pop(name, None) for name in FILE_FORMAT})
