"""`anylag agent start`."""

import asyncio
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer

from anylag.cli.log import Log, LogFormatOption, LogOption, keep_log
from anylag.cli.options import (
    COLUMNS,
    FILE_FORMAT,
    Options,
    ProxyOption,
    QueryOption,
    with_options,
)
from anylag.cli.terminal import stop_requests
from anylag.cli.waiting import WAIT_HELP, WAIT_SECONDS, await_token_file
from anylag.common.errors import InputError, RunError, as_failure
from anylag.common.escaping import plain
from anylag.runs.options import flag

if TYPE_CHECKING:
    from anylag.agent.ending import Ending
    from anylag.agent.options import AgentOptions
    from anylag.agent.process import Owner
    from anylag.agent.source import Source
    from anylag.shards.formats.database import Database

app = typer.Typer(no_args_is_help=True, help="Take part in a run, with data that stays here.")

_OF_THE_COORDINATOR = (*COLUMNS, "loss", "formula", "scale", "secure_sums")


@app.command()
@with_options(FILE_FORMAT)
def start(
    coordinator: Annotated[
        str | None, typer.Option(help="Its address, as tcp://HOST:PORT. An invitation has it.")
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="This agent's name, unique in the run. An invitation has it.")
    ] = None,
    token_file: Annotated[
        Path | None,
        typer.Option(help="A join.token, or a study's invitation. Default: ANYLAG_TOKEN."),
    ] = None,
    data: Annotated[
        str | None,
        typer.Option(help="This agent's rows: a file, - for standard input, or a database's URL."),
    ] = None,
    query: QueryOption = None,
    cost: Annotated[
        str | None,
        typer.Option(help="Instead of --data: module:factory, for a Cost or a Subproblem."),
    ] = None,
    state: Annotated[
        Path | None, typer.Option(help="A folder to resume from, which also gets the result.")
    ] = None,
    policy: Annotated[
        Path | None, typer.Option(help="A TOML file of rules on what may leave this agent.")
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
    wait: Annotated[float, typer.Option(help=WAIT_HELP, min=0)] = WAIT_SECONDS,
    outbound_only: Annotated[
        bool, typer.Option("--outbound-only", help="Open no port. Only make calls.")
    ] = False,
    proxy: ProxyOption = None,
    log: LogOption = None,
    log_format: LogFormatOption = None,
    **options: Any,
) -> None:
    """Join a run, or with an invitation serve a study's fits until stopped."""
    from anylag.agent.options import AgentOptions, known_methods, parse_listening
    from anylag.agent.watching import FileWatcher
    from anylag.common.names import check_name
    from anylag.protocol.addresses import Address
    from anylag.protocol.invitation import Invitation, read_admission
    from anylag.protocol.proxy import Proxy
    from anylag.shards.formats.database import data_source

    with keep_log(log, log_format, name or "agent") as kept:
        if name is not None:
            check_name(name)
        address = None if coordinator is None else Address.parse(coordinator, "--coordinator")
        local, public = parse_listening(bind, advertise, outbound_only=outbound_only)
        methods, way = known_methods(rule), Proxy.chosen(proxy)
        if bool(data) == bool(cost):
            raise InputError("Give either --data or --cost.")
        rows = data_source(data or "", query) if data or query else None

        def read() -> "Source":
            return _source(str(name), rows, cost, policy, state, options, kept)

        watcher = FileWatcher(rows, read, kept.say) if isinstance(rows, Path) else None
        # Before a wait for the token, so that a bad file is told at once.
        is_awaited = bool(token_file and not token_file.exists() and name and address)
        source = read() if is_awaited else None
        await_token_file(token_file, wait, kept.say)
        if isinstance(admission := read_admission(token_file), Invitation):
            if name not in (None, admission.site):
                raise InputError(f"This invitation is that of {admission.site}. Leave out --name.")
            kept.source = admission.site
            call = admission.site, address or admission.address, admission.token, local, public
            chosen = AgentOptions(*call, state, math.inf, methods, True, proxy=way, is_invited=True)
            _stand(chosen, admission.study, rows, policy, options, kept)
        if not (name and address):
            lacking = "--name" if address else "--coordinator"
            raise InputError(f"{lacking} is needed with a join token.")
        chosen = AgentOptions(
            name,
            address,
            admission,
            local,
            public,
            state,
            wait,
            methods,
            True,
            outbound_only,
            owns_loop=True,
            proxy=way,
        )
        _join(chosen, source or read(), watcher, kept)


def _join(chosen: "AgentOptions", source: "Source", owner: "Owner | None", log: Log) -> NoReturn:
    from anylag.agent.process import serve_agent
    from anylag.runs.result import EXIT_CODES

    with stop_requests() as should_stop:
        ending = asyncio.run(serve_agent(chosen, source, log.say, should_stop, owner))
    if ending.status in ("failed", "diverged"):
        elsewhere = any(flag(name) in ending.message for name in _OF_THE_COORDINATOR)
        hint = " That option goes on `anylag coordinator start`." * bool(elsewhere)
        raise (InputError if ending.bad_input else RunError)(ending.message + hint)
    _announce(ending, log)
    if ending.allocation:
        from anylag.cli.report import print_allocation

        print_allocation(ending.allocation, chosen.name, chosen.state)
    raise typer.Exit(EXIT_CODES[ending.status])


def _stand(
    chosen: "AgentOptions",
    study: str,
    data: "Path | Database | None",
    policy: Path | None,
    options: Options,
    log: Log,
) -> NoReturn:
    from anylag.agent.site.files import SiteFiles
    from anylag.agent.site.standing import serve_site
    from anylag.runs.settings import take_file_format

    if data is None:
        raise InputError("A study's site serves rows of data. Give --data, and no --cost.")
    if chosen.state is None:
        raise InputError("A study's site needs --state: a folder for its audit log and results.")
    files = SiteFiles(data, take_file_format(dict(options)), policy, log.say, isolated=True)
    with stop_requests() as should_stop:
        _announce(asyncio.run(serve_site(chosen, study, files, log.say, should_stop)), log)
    raise typer.Exit


def _announce(ending: "Ending", log: Log) -> None:
    log.record(ending.message, "ending", status=ending.status)
    print(plain(f"{ending.status}: {ending.message}"))


def _source(
    name: str,
    data: "Path | Database | None",
    cost: str | None,
    policy: Path | None,
    state: Path | None,
    options: Options,
    log: Log,
) -> "Source":
    from anylag.agent.guard import GuardedRows
    from anylag.agent.served import ServedCohorts
    from anylag.agent.source import Rows
    from anylag.runs.settings import take_file_format
    from anylag.shards import read_table
    from anylag.shards.disclosure.access import barred_columns, policy_in_words
    from anylag.shards.disclosure.policy import Policy, read_policy

    if data is None:
        if policy:
            raise InputError("A --policy is for rows of data. It cannot judge a --cost.")
        return _own_cost(name, str(cost))
    rules = read_policy(policy, Policy()) if policy else None
    table = read_table(data, take_file_format(dict(options)))
    if rules is None:
        return Rows(table, data if isinstance(data, Path) else Path(data.name))
    barred_columns(table, rules)
    log.say(policy_in_words(table, rules))
    return GuardedRows(table, rules, ServedCohorts(state))


def _own_cost(name: str, cost: str) -> "Source":
    from anylag.agent.source import source_of
    from anylag.optim.methods import import_object

    factory: Any = import_object(cost)
    try:
        made = _call_factory(factory, name)
    except BaseException as raised:  # the factory is the user's, and may raise anything
        error = as_failure(raised)
        raise InputError(f"{cost} failed: {type(error).__name__}: {error}") from None
    return source_of(made, name)


def _call_factory(factory: Any, name: str) -> object:
    """A factory that needs an argument gets the agent's name."""
    import inspect

    try:
        inspect.signature(factory).bind()
    except TypeError:
        return factory(name)
    return factory()
