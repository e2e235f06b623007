"""`anylag paper`."""

import csv
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from anylag.cli.terminal import say
from anylag.common.errors import InputError
from anylag.common.figures import new_figure, save_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from anylag.launch.experiments.paper import Curve

_TITLES = {"covertype": "Covertype", "mnist": "MNIST"}
_FLOOR = 1e-16


def paper(
    data: Annotated[
        Path | None,
        typer.Option(help="A folder with covtype/ and mnist/. Default: download and cache them."),
    ] = None,
    seconds: Annotated[float, typer.Option(help="For each method.", min=0.1)] = 20,
    out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("anylag-paper"),
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace results in --out.")
    ] = False,
    transport: Annotated[str, typer.Option(help="mpi, zmq or sim.")] = "mpi",
) -> None:
    """Run the experiment of the paper's Section V, with relay as a fourth curve."""
    from anylag.launch import mpi
    from anylag.launch.experiments.paper import Experiment
    from anylag.launch.experiments.paper_data import load_paper_data
    from anylag.launch.transports import check_transport

    check_transport(transport)
    if transport == "mpi":
        mpi.mpiexec(1)
    figure = new_figure(11, 7.5)
    if (out / "curves.csv").exists() and not overwrite:
        raise InputError(f"{out} holds results already. Choose another --out, or --overwrite.")
    data_sets = load_paper_data(data)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot use {out} as a folder: {error.strerror}.") from None
    results: dict[str, dict[str, Curve]] = {}
    for name, data_set in data_sets.items():
        say(_TITLES[name])
        results[name] = Experiment(
            data_set, transport, seconds, lambda line: say(f"  {line}")
        ).run()
        _write_tables(results, out)  # after each data set, so that an interrupt loses one at most
    _draw(figure, results)
    save_figure(figure, out / "figure.png")
    print(f"Saved {out / 'figure.png'}")
    _print_table(results)


def _write_tables(results: "dict[str, dict[str, Curve]]", out: Path) -> None:
    with (out / "curves.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["data", "method", "seconds", "updates", "error"])
        for name, curves in results.items():
            for method, curve in curves.items():
                writer.writerows((name, method, *point) for point in curve.points)
    summary = {n: {m: c.error for m, c in curves.items()} for n, curves in results.items()}
    details = {n: {m: c.details for m, c in curves.items()} for n, curves in results.items()}
    (out / "summary.json").write_text(json.dumps(summary, indent=1) + "\n")
    (out / "details.json").write_text(json.dumps(details, indent=1) + "\n")


def _draw(figure: "Figure", results: "dict[str, dict[str, Curve]]") -> None:
    """Above, the paper's three methods. Below, with relay, whose range would flatten them."""
    for column, (name, curves) in zip(figure.subplots(2, 2).T, results.items(), strict=True):
        for axes, left_out in zip(column, ("relay", None), strict=True):
            for at, (method, curve) in enumerate(curves.items()):
                if method != left_out:
                    seconds, _, errors = zip(*curve.points, strict=True)
                    axes.semilogy(seconds, [max(e, _FLOOR) for e in errors], f"C{at}", label=method)
            title = _TITLES[name] + (": the paper's methods" if left_out else ": with relay")
            axes.set(title=title, xlabel="seconds", ylabel="f(x̄) − f*")
            axes.grid(alpha=0.3)
            axes.legend()


def _print_table(results: "dict[str, dict[str, Curve]]") -> None:
    print(f"\n{'data':<11}{'method':<10}{'f - f*':>10}{'updates':>10}{'largest delay':>15}")
    for name, curves in results.items():
        for method, curve in curves.items():
            updates, delay = curve.points[-1][1], curve.details["max_delay_updates"]
            print(f"{name:<11}{method:<10}{curve.error:>10.2e}{updates:>10,}{delay:>15,.0f}")
    print()
    for name, curves in results.items():
        atc, dgd, baseline = (curves[method].error for method in ("atc", "dgd", "pg-extra"))
        first, second = ("yes" if held else "NO" for held in (atc < dgd, max(atc, dgd) < baseline))
        print(f"{name}: ATC ahead of DGD: {first}. Both ahead of PG-EXTRA: {second}.")
