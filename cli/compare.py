"""`anylag compare`."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

import typer

from anylag.cli.options import FILE_FORMAT, SETTINGS, given, with_options
from anylag.common.errors import InputError
from anylag.common.figures import new_figure

_NOT_HERE = ("method", "topology", "seed", "errors", "cv", "fold", "tol", "max_updates")
_FIGURE_FILE = "figure.png"


@with_options({name: kind for name, kind in SETTINGS.items() if name not in _NOT_HERE}, FILE_FORMAT)
def compare(
    data: Annotated[Path, typer.Argument(help="A data file, which is split among the agents.")],
    methods: Annotated[
        list[str] | None,
        typer.Option(
            help="With commas, such as 'dgd,dgd --sync,my_rules:Diffusion'. Default: admm, dgd, "
            "atc, pg-extra and gradient-tracking."
        ),
    ] = None,
    topologies: Annotated[
        list[str] | None, typer.Option(help="Families or graph files, with commas. Default: ring.")
    ] = None,
    seeds: Annotated[int | None, typer.Option(help="How many. Default: 5.")] = None,
    with_sync: Annotated[
        bool | None, typer.Option("--with-sync", help="Add each method's synchronous counterpart.")
    ] = None,
    tol: Annotated[
        float | None, typer.Option(help="On f(x̄) − f*. Default: about 1e-4 of that at the start.")
    ] = None,
    optimum: Annotated[float | None, typer.Option(help="f*. Default: from newton.")] = None,
    max_updates: Annotated[
        int | None,
        typer.Option(help="Of any agent in one run. Default: 2,000, unless --max-seconds."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="For the figure and the tables. Default: anylag-compare.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace those in --out.")] = False,
    partition: Annotated[
        str | None, typer.Option(help="shuffle (the default), contiguous or by-label.")
    ] = None,
    transport: Annotated[str | None, typer.Option(help="sim (the default), zmq or mpi.")] = None,
    jobs: Annotated[int | None, typer.Option(help="Processes. Default: one for each core.")] = None,
    **options: Any,
) -> None:
    """Run methods × graphs × seeds, and show the time, gradients and bytes to a tolerance."""
    from anylag import comparing
    from anylag.launch.experiments.comparison import TABLE_FILES
    from anylag.runs.folder import Folder

    options |= {
        "methods": methods,
        "topologies": topologies,
        "seeds": seeds,
        "with_sync": with_sync,
    }
    options |= {"tol": tol, "optimum": optimum, "max_updates": max_updates, "out": out}
    options = given(options | {"partition": partition, "transport": transport, "jobs": jobs})
    for name in options.keys() & {"methods", "topologies"}:
        entries = options[name] if isinstance(options[name], list) else [options[name]]
        options[name] = [part for entry in entries for part in _split(entry)]
    out = Path(options.pop("out", "anylag-compare"))
    if not overwrite and any((out / name).exists() for name in (*TABLE_FILES, _FIGURE_FILE)):
        raise InputError(f"{out} holds results already. Choose another --out, or --overwrite.")
    new_figure(1, 1)  # so that a missing extra is told before the runs
    with contextlib.closing(Folder(out)):
        comparison = comparing.compare(data, **options)
        print(comparison)
        comparison.save(out)
        comparison.plot(out / _FIGURE_FILE)
    print(f"Saved {_FIGURE_FILE}, {', '.join(TABLE_FILES)} in {out}")
    if all(row.failed == row.runs for row in comparison.table):
        raise typer.Exit(1)


def _split(entry: object) -> list[object]:
    """A config file may give a method as a table of options, and a file's name may hold a comma."""
    if not isinstance(entry, str) or Path(entry).is_file():
        return [entry]
    return [part.strip() for part in entry.split(",") if part.strip()]
