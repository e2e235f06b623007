"""The `anylag` command. Commands import what they need when they run, so that help is quick."""

import gc
import io
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import anylag
from anylag.cli import (
    agent,
    check,
    claim,
    compare,
    coordinator,
    demo,
    paper,
    plot,
    predict,
    run,
    study,
    summary,
    topology,
)
from anylag.cli.terminal import say
from anylag.common.errors import MODEL_LACKS_MEMORY, InputError, RunError


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except EOFError as error:  # Typer takes it for Ctrl-D at a prompt, and says only "Aborted."
            raise RuntimeError("A file or a pipe ended too early.") from error


app = typer.Typer(
    cls=_Commands, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)
for command in (
    demo.demo,
    check.check,
    run.run,
    summary.summary,
    predict.predict,
    plot.plot,
    topology.topology,
    compare.compare,
    claim.claim,
    paper.paper,
):
    app.command()(command)
app.add_typer(study.app, name="study")
app.add_typer(coordinator.app, name="coordinator")
app.add_typer(agent.app, name="agent")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"anylag {anylag.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Solve one problem across agents that keep their own parts, and never wait for each other."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        app(prog_name="anylag")
    except (InputError, RunError) as error:
        say(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        say(f"error: Out of memory: {MODEL_LACKS_MEMORY}.")
        sys.exit(1)
    finally:
        gc.freeze()  # or Python would spend a tenth of a second on collecting before it exits
