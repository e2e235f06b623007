"""`anylag agent start`."""

import asyncio
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from anylag.cli.log import Log, LogFormatOption, LogOption, keep_log
from anylag.cli.options import (
    COLUMNS,
    FILE_FORMAT,
    CoordinatorOption,
    Options,
    TokenFileOption,
    with_options,
)
from anylag.cli.terminal import stop_requests
from anylag.common.errors import InputError, RunError, as_failure
from anylag.common.escaping import plain
from anylag.runs.options import flag

if TYPE_CHECKING:
    from anylag.agent.source import Source

app = typer.Typer(no_args_is_help=True, help="Take part in a run, with data that stays here.")


@app.command()
@with_options(FILE_FORMAT)
def start(
    coordinator: CoordinatorOption,
    name: Annotated[str, typer.Option(help="This agent's name, unique in the run.")],
    token_file: TokenFileOption = None,
    data: Annotated[
        Path | None, typer.Option(help="This agent's rows, or - for standard input.")
    ] = None,
    cost: Annotated[
        str | None, typer.Option(help="Instead of --data: module:factory, which returns a Cost.")
    ] = None,
    state: Annotated[
        Path | None, typer.Option(help="A folder to resume from, which also gets the model.")
    ] = None,
    rule: Annotated[
        str | None, typer.Option(help="module:Class, if the run uses a rule of your own.")
    ] = None,
    bind: Annotated[
        str | None, typer.Option(help="Where to listen for neighbours. Default: a free port.")
    ] = None,
    advertise: Annotated[
        str | None, typer.Option(help="Where neighbours reach this agent, if not at --bind.")
    ] = None,
    wait: Annotated[
        float, typer.Option(help="Seconds to wait for the token file and the coordinator.", min=0)
    ] = 600,
    outbound_only: Annotated[
        bool, typer.Option("--outbound-only", help="Open no port. Only make calls.")
    ] = False,
    log: LogOption = None,
    log_format: LogFormatOption = None,
    **options: Any,
) -> None:
    """Join a run, and optimise with the neighbours that the coordinator names."""
    from anylag.agent.process import AgentOptions, serve_agent
    from anylag.common.names import check_name
    from anylag.optim.methods import METHODS, find_method
    from anylag.protocol.addresses import Address
    from anylag.protocol.keys import read_token
    from anylag.runs.result import EXIT_CODES

    with keep_log(log, log_format, name) as kept:
        check_name(name)
        address = Address.parse(coordinator, "--coordinator")
        if outbound_only and (bind or advertise):
            raise InputError("--outbound-only opens no port, so leave out --bind and --advertise.")
        local = Address.parse(bind, "--bind", needs_port=False) if bind else None
        public = Address.parse(advertise, "--advertise", needs_port=False) if advertise else None
        if public and public.is_wildcard:
            raise InputError(
                f"--advertise needs an address that others can call, not {public.host}."
            )
        methods = METHODS | {own.name: own for own in map(find_method, [rule] if rule else [])}
        source = _source(name, data, cost, options)
        _await_file(token_file, wait, kept)
        token = read_token(token_file)
        chosen = AgentOptions(
            name, address, token, local, public, state, wait, methods, True, outbound_only
        )
        with stop_requests() as should_stop:
            ending = asyncio.run(serve_agent(chosen, source, kept.say, should_stop))
        if ending.status in ("failed", "diverged"):
            elsewhere = any(flag(name) in ending.message for name in (*COLUMNS, "loss", "formula"))
            hint = " That option goes on `anylag coordinator start`." * bool(elsewhere)
            raise (InputError if ending.bad_input else RunError)(ending.message + hint)
        kept.record(ending.message, "ending", status=ending.status)
    print(plain(f"{ending.status}: {ending.message}"))
    raise typer.Exit(EXIT_CODES[ending.status])


def _source(name: str, data: Path | None, cost: str | None, options: Options) -> "Source":
    from anylag.agent.source import OwnCost, Rows
    from anylag.optim.cost import check_cost
    from anylag.optim.methods import import_object
    from anylag.runs.settings import take_file_format
    from anylag.shards import read_table

    if data and not cost:
        return Rows(read_table(data, take_file_format(options)), data)
    if data or not cost:
        raise InputError("Give either --data or --cost.")
    factory: Any = import_object(cost)
    try:
        made = _call_factory(factory, name)
    except BaseException as raised:  # the factory is the user's, and may raise anything
        error = as_failure(raised)
        raise InputError(f"{cost} failed: {type(error).__name__}: {error}") from None
    return OwnCost(check_cost(made, name))


def _call_factory(factory: Any, name: str) -> object:
    """A factory that needs an argument gets the agent's name."""
    import inspect

    try:
        inspect.signature(factory).bind()
    except TypeError:
        return factory(name)
    return factory()


def _await_file(path: Path | None, seconds: float, log: Log) -> None:
    """Commands may start in any order, so the coordinator may not have written the token yet."""
    if path is None or path.exists():
        return
    log.say(f"Waiting up to {seconds:g} s for the token file {path} (--wait).")
    give_up_at = time.monotonic() + seconds
    while not path.exists() and time.monotonic() < give_up_at:
        time.sleep(0.1)
