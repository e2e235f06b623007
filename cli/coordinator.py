"""`anylag coordinator …`."""

import asyncio
import contextlib
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from anylag.cli.options import SETTINGS, CoordinatorOption, TokenFileOption, given, with_options
from anylag.cli.terminal import plain, say, stop_requests
from anylag.common.errors import InputError

if TYPE_CHECKING:
    from anylag.protocol.messages import Progress

app = typer.Typer(no_args_is_help=True, help="Start, watch or stop a run across hosts.")

STATUS_FORMAT = 1
TimeoutOption = Annotated[float, typer.Option(help="Seconds to wait for an answer.", min=0)]


@app.command()
@with_options(SETTINGS)
def start(
    bind: Annotated[str | None, typer.Option(help="Where to listen, as tcp://HOST:PORT.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="The run's folder. The same one resumes.")
    ] = None,
    **options: Any,
) -> None:
    """Admit agents, hand out the plan, and watch until the run ends."""
    from anylag.cli.live import Lines
    from anylag.cli.report import finish
    from anylag.coordinator.standalone import start_coordinator
    from anylag.launch.task import Observer
    from anylag.protocol.addresses import Address

    options = given(options | {"bind": bind, "out": out})
    if missing := [name for name in ("bind", "out") if name not in options]:
        raise InputError(f"--{missing[0]} is needed, on the command line or in --config.")
    address = Address.parse(str(options.pop("bind")), "--bind", needs_port=False)
    out = Path(options.pop("out"))
    with stop_requests() as should_stop:
        tick = Observer(Lines(sys.stderr), should_stop).tick
        outcome = asyncio.run(start_coordinator(address, out, options, say, tick))
    finish(outcome, out)


@app.command()
def dashboard(
    coordinator: CoordinatorOption, token_file: TokenFileOption = None, timeout: TimeoutOption = 10
) -> None:
    """Watch a run. Ctrl-C leaves, and the run goes on."""
    from anylag.cli.live import live_progress, status_line

    with contextlib.suppress(KeyboardInterrupt):
        with live_progress(sys.stdout, full_screen=True) as show:
            last = _follow(coordinator, token_file, timeout, show)
        if sys.stdout.isatty():
            print(plain(status_line(last)))


@app.command()
def status(
    coordinator: CoordinatorOption,
    token_file: TokenFileOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    timeout: TimeoutOption = 10,
) -> None:
    """Print a run's state once."""
    from anylag.cli.dashboard import render
    from anylag.common.records import to_plain

    progress = _follow(coordinator, token_file, timeout, None)
    if as_json:
        fields = to_plain(progress, binary=False)
        del fields["notice_count"]
        print(json.dumps({"format": STATUS_FORMAT, **fields}))
    else:
        print(render(progress, 100, len(progress.agents) + 16).plain)


@app.command()
def stop(
    coordinator: CoordinatorOption, token_file: TokenFileOption = None, timeout: TimeoutOption = 10
) -> None:
    """End a run. The model so far is saved."""
    progress = _follow(coordinator, token_file, timeout, lambda _: None, stop=True)
    print(plain(f"{progress.status}: {progress.detail}"))


def _follow(
    coordinator: str,
    token_file: Path | None,
    timeout: float,
    show: Callable[["Progress"], None] | None,
    *,
    stop: bool = False,
) -> "Progress":
    """The last progress of the run, or with nothing to `show` it to, the first."""
    from anylag.coordinator.client import watch
    from anylag.protocol.addresses import Address
    from anylag.protocol.keys import read_token

    address, token = Address.parse(coordinator, "--coordinator"), read_token(token_file)

    async def follow() -> "Progress":
        async with contextlib.aclosing(watch(address, token, timeout, stop=stop)) as updates:
            async for progress in updates:
                if show is None:
                    break
                show(progress)
        return progress

    return asyncio.run(follow())
