"""`anylag coordinator …`."""

import asyncio
import contextlib
import json
import signal
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from anylag.cli.log import Log, LogFormatOption, LogOption, keep_log
from anylag.cli.options import (
    LIVE,
    RECORD,
    SETTINGS,
    CoordinatorOption,
    Options,
    ProxyOption,
    TokenFileOption,
    given,
    repeated,
    with_options,
)
from anylag.cli.terminal import caught_signals, say
from anylag.cli.waiting import WAIT_HELP, WAIT_SECONDS, await_token_file, waiting_line
from anylag.common.errors import InputError
from anylag.common.escaping import plain

if TYPE_CHECKING:
    from anylag.cli.live import Show
    from anylag.coordinator.core import Coordinator
    from anylag.coordinator.outcome import Outcome
    from anylag.protocol.addresses import Address
    from anylag.protocol.watch_messages import Progress
    from anylag.runs.result import AgentReport

app = typer.Typer(no_args_is_help=True, help="Start, watch or stop a run across hosts.")

STATUS_FORMAT = 1
LEFT = 75  # EX_TEMPFAIL, which asks a supervisor to try again
_STALE_SECONDS = 2.0
_TIMEOUT_SECONDS = 10
_STATUS_ROWS = 64  # besides one for each agent
TimeoutOption = Annotated[float, typer.Option(help="Seconds to wait for an answer.", min=0)]


@app.command()
@with_options(SETTINGS, RECORD, LIVE)
def start(
    bind: Annotated[str | None, typer.Option(help="Where to listen, as tcp://HOST:PORT.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="The run's folder. The same one resumes.")
    ] = None,
    on_sigterm: Annotated[
        str | None,
        typer.Option(
            help="stop the run, or leave it to be resumed, exiting with 75. Default: stop, or "
            "leave with --live."
        ),
    ] = None,
    log: LogOption = None,
    log_format: LogFormatOption = None,
    **options: Any,
) -> None:
    """Admit agents, hand out the plan, and watch until the run ends."""
    from anylag.cli.report import finish
    from anylag.protocol.addresses import Address

    own = {"bind": bind, "out": out, "on_sigterm": on_sigterm, "log": log, "log_format": log_format}
    earlier, options = repeated(options), given(options | own)
    with keep_log(options.pop("log", None), options.pop("log_format", None), "coordinator") as kept:
        if missing := [name for name in ("bind", "out") if name not in options]:
            raise InputError(f"--{missing[0]} is needed, on the command line or in --config.")
        if (on_sigterm := options.pop("on_sigterm", None)) not in (None, "stop", "leave"):
            raise InputError(f"--on-sigterm is stop or leave, not {on_sigterm!r}.")
        address = Address.parse(str(options.pop("bind")), "--bind", needs_port=False)
        out = Path(options.pop("out"))
        outcome = _serve(address, out, options, kept, on_sigterm, earlier.agents if earlier else ())
        report = outcome.report
        kept.record(report.message, "ending", status=report.status, objective=report.objective)
        finish(outcome, out, kept.say)


def _serve(
    address: "Address",
    out: Path,
    options: Options,
    log: Log,
    on_sigterm: str | None,
    repeats: "tuple[AgentReport, ...]",
) -> "Outcome":
    from anylag.cli.live import logging_progress
    from anylag.coordinator.standalone import start_coordinator

    show = logging_progress(log)

    def tick(coordinator: "Coordinator") -> None:
        may_leave = on_sigterm == "leave" if on_sigterm else coordinator.spec.settings.live
        if signal.SIGINT in caught or (caught and (coordinator.verdict or not may_leave)):
            coordinator.stop()
        elif caught:
            words = f"Leaving. The agents go on, and the same command resumes the run in {out}."
            log.say(words, "ending", status="left")
            raise typer.Exit(LEFT)
        show(coordinator.progress())

    with caught_signals() as caught:
        return asyncio.run(start_coordinator(address, out, options, log.say, tick, repeats=repeats))


@app.command()
def dashboard(
    coordinator: CoordinatorOption,
    token_file: TokenFileOption = None,
    wait: Annotated[
        float | None,
        typer.Option(help=f"{WAIT_HELP} Default: --timeout if given, or {WAIT_SECONDS}.", min=0),
    ] = None,
    timeout: Annotated[
        float | None,
        typer.Option(help=f"Seconds to wait for an answer. Default: {_TIMEOUT_SECONDS}.", min=0),
    ] = None,
    proxy: ProxyOption = None,
) -> None:
    """Watch a run. Ctrl-C leaves, and the run goes on."""
    from anylag.cli.live import live_progress

    if wait is None:
        wait = WAIT_SECONDS if timeout is None else timeout
    timeout = _TIMEOUT_SECONDS if timeout is None else timeout
    with (
        contextlib.suppress(KeyboardInterrupt),
        live_progress(sys.stdout, full_screen=True) as show,
    ):
        _follow(coordinator, token_file, proxy, timeout, show, wait=wait)


@app.command()
def status(
    coordinator: CoordinatorOption,
    token_file: TokenFileOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    timeout: TimeoutOption = _TIMEOUT_SECONDS,
    proxy: ProxyOption = None,
) -> None:
    """Print a run's state once."""
    from anylag.cli.dashboard import render
    from anylag.common.records import to_plain

    progress = _follow(coordinator, token_file, proxy, timeout, None)
    if as_json:
        fields = to_plain(progress, binary=False)
        del fields["notice_count"], fields["is_coupled"]
        print(json.dumps({"format": STATUS_FORMAT, **fields}))
    else:
        print(render(progress, 100, len(progress.agents) + _STATUS_ROWS).plain)


@app.command()
def stop(
    coordinator: CoordinatorOption,
    token_file: TokenFileOption = None,
    timeout: TimeoutOption = _TIMEOUT_SECONDS,
    proxy: ProxyOption = None,
) -> None:
    """End a run. The model so far is saved."""
    progress = _follow(coordinator, token_file, proxy, timeout, lambda *_, **__: None, stop=True)
    print(plain(f"{progress.status}: {progress.detail}"))


def _follow(
    coordinator: str,
    token_file: Path | None,
    proxy: str | None,
    timeout: float,
    show: "Show | None",
    *,
    stop: bool = False,
    wait: float | None = None,
) -> "Progress":
    """The last progress of the run, or with nothing to `show` it to, the first.

    With `wait`, the token file and the coordinator may each take that long to appear.
    """
    from anylag.coordinator.client import watch
    from anylag.protocol.addresses import Address
    from anylag.protocol.keys import read_token
    from anylag.protocol.proxy import Proxy

    address, way = Address.parse(coordinator, "--coordinator"), Proxy.chosen(proxy)
    if wait:
        await_token_file(token_file, wait, say)
    token = read_token(token_file)

    async def follow() -> "Progress":
        updates = watch(address, token, timeout, stop=stop, wait=wait or None, proxy=way)
        async with contextlib.aclosing(updates):
            if show is None:
                return await anext(updates)
            async for progress in updates:
                show(progress)
                latest[:] = [(progress, time.monotonic())]
        return progress

    async def mind_the_age() -> None:
        await asyncio.sleep(_STALE_SECONDS / 2)
        if wait and not latest:
            say(waiting_line(f"the coordinator at {address}", wait))
        while show:
            await asyncio.sleep(_STALE_SECONDS / 4)
            if latest and (age := time.monotonic() - latest[0][1]) > _STALE_SECONDS:
                show(latest[0][0], age)

    async def both() -> "Progress":
        minding = asyncio.create_task(mind_the_age())
        try:
            return await follow()
        finally:
            minding.cancel()

    latest: list[tuple[Progress, float]] = []
    return asyncio.run(both())
